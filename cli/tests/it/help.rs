//! Help and completions.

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
        assert!(stdout(&mut hitlane(&["completion", shell])).contains("completion"));
    }
    assert!(failure(&mut hitlane(&["completion", "dos"])).contains("bash"));
}
