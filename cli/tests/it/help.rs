//! Help and completions.

use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::{failure, hitlane, stdout};

#[test]
fn the_plugin_calls_itself_kubectl_hitlane() {
    let help = stdout(Command::new(env!("CARGO_BIN_EXE_kubectl-hitlane")).arg("--help"));
    assert!(help.contains("Usage: kubectl hitlane"), "{help}");
}

#[test]
fn completions_name_the_subcommands() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(stdout(&mut hitlane(&["completion", shell])).contains("replay"));
    }
    assert!(failure(&mut hitlane(&["completion", "dos"])).contains("bash"));
}

#[test]
fn kubectl_gets_completions_from_a_link() {
    let complete = |words: &[&str]| stdout(hitlane(words).arg0("/bin/kubectl_complete-hitlane"));
    assert_eq!(complete(&["sta"]), "status\n:4\n");
    assert_eq!(complete(&["status", "--w"]), "--watch\n:4\n");
    assert_eq!(complete(&["check", "-o", ""]), "text\njson\nyaml\n:4\n");
    assert_eq!(complete(&["replay", ""]), ":0\n");
}

#[test]
fn cluster_flags_may_precede_the_subcommand() {
    let args = [
        "-n",
        "check",
        "--kubeconfig=/no/such/file",
        "-A",
        "status",
        "--watch",
    ];
    let message = failure(&mut hitlane(&args));
    assert!(
        message.contains("cannot read the kubeconfig") && message.contains("/no/such/file"),
        "{message}"
    );
}
