//! The `hitlane-sidecar` program.

use std::process::ExitCode;

use clap::Parser;
use hitlane_sidecar::{args::Args, relay, run};

fn main() -> ExitCode {
    let mut words = std::env::args_os().skip(1).peekable();
    let result = match words.peek().is_some_and(|it| it == "relay") {
        true => relay::main(relay::Args::parse_from(words)),
        false => run::main(Args::parse()),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("hitlane-sidecar: {error:#}");
            ExitCode::FAILURE
        }
    }
}
