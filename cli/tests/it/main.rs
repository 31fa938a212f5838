//! Tests of the `hitlane` command, run as a user runs it.

// Tells clippy that helpers are test code too.
#![cfg(test)]

mod cache_config;
mod commands;
mod connect;
mod demo;
mod harness;
mod help;
mod inject;
mod local;
mod manual;
mod replay;

use std::process::{Command, Output};

/// The built `hitlane` command with `args`.
fn hitlane(args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_hitlane"));
    command.args(args);
    command
}

/// What a command that must succeed prints.
fn stdout(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", stderr(&output));
    String::from_utf8(output.stdout).unwrap()
}

/// The message of a command that must fail, and must not panic.
fn failure(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let message = stderr(&output);
    assert!(matches!(output.status.code(), Some(1 | 2)), "{output:?}");
    message
}

fn stderr(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}
