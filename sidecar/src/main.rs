//! The `hitlane-sidecar` program.

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    match hitlane_sidecar::run::main(hitlane_sidecar::args::Args::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("hitlane-sidecar: {error:#}");
            ExitCode::FAILURE
        }
    }
}
