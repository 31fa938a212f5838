//! Running kubectl, Helm and other programs against the cluster under test.

use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// The kubectl context of the cluster under test.
pub fn context() -> Result<String> {
    std::env::var("HITLANE_E2E_CONTEXT").context("no cluster was named: run the tests with e2e/run")
}

/// A path in the checkout.
pub fn checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// Runs a program with `input` as its standard input, and returns its standard output. If it fails,
/// the error holds all that it printed.
pub fn run(command: &mut Command, input: &str) -> Result<String> {
    let mut file = tempfile::tempfile()?;
    file.write_all(input.as_bytes())?;
    file.rewind()?;
    let output = command
        .stdin(file)
        .output()
        .with_context(|| format!("starting {command:?}"))?;
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "{command:?} failed: {stdout}{stderr}"
    );
    Ok(stdout)
}

/// Runs kubectl in a namespace, from the root of the checkout.
pub fn kubectl(namespace: &str, args: &[&str], input: &str) -> Result<String> {
    let mut command = Command::new("kubectl");
    command.args(["--context", &context()?, "--namespace", namespace]);
    run(command.args(args).current_dir(checkout("")), input)
}

/// Runs Helm in a namespace, from the root of the checkout.
pub fn helm(namespace: &str, args: &[&str]) -> Result<String> {
    let mut command = Command::new("helm");
    command.args(["--kube-context", &context()?, "--namespace", namespace]);
    run(command.args(args).current_dir(checkout("")), "")
}

/// A crashed API server. It starts again when this is dropped, even if the test fails.
#[derive(Debug)]
pub struct ApiServerOutage(());

impl ApiServerOutage {
    /// Kills the API server. Only for a test with both `exclusive` and `own_node` in its name. Until
    /// the outage ends nothing in this crate works, but loads that were started run on.
    pub fn begin() -> Result<Self> {
        api_server("stop").map(Self)
    }
}

impl Drop for ApiServerOutage {
    fn drop(&mut self) {
        if let Err(error) = api_server("start") {
            eprintln!("{error:#}");
        }
    }
}

fn api_server(action: &str) -> Result<()> {
    run(
        Command::new(checkout("e2e/node/api-server")).arg(action),
        "",
    )
    .map(drop)
}

/// A program on the node that is ended when this is dropped.
pub struct Daemon(pub std::process::Child);

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Runs a program to its end. The words of `line` are split at spaces.
pub fn output(line: &str) -> Result<String> {
    run(&mut command(line), "")
}

/// A command that runs from the root of the checkout. The words of `line` are split at spaces.
pub fn command(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap_or_default());
    command.args(words).current_dir(checkout(""));
    command
}
