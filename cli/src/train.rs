//! `hitlane train`: makes a rule base for fuzzy selection.

use std::{fs, path::PathBuf};

use anyhow::Context;
use hitlane_sim::train::Training;
use humantime::Duration;

use crate::{output::print, simulate::progress_bar};

#[derive(clap::Args)]
#[command(
    after_help = "With no options it makes the rule base that Hitlane ships.

Example:
  hitlane train --service-time 5ms --far-rtt 20ms --output rules.json"
)]
pub struct Args {
    /// The mean time that a server spends on a request
    #[arg(long, value_name = "DURATION", default_value_t = Training::default().service_time.into())]
    service_time: Duration,
    /// The mean round trip to the farthest zone
    #[arg(long, value_name = "DURATION", default_value_t = Training::default().far_rtt.into())]
    far_rtt: Duration,
    /// The most requests that a server holds
    #[arg(long, value_name = "N", default_value_t = Training::default().queue_limit)]
    queue_limit: u32,
    /// How many requests to generate
    #[arg(long, value_name = "N", default_value_t = Training::default().requests)]
    requests: u32,
    /// How many passes of gradient descent to make
    #[arg(long, value_name = "N", default_value_t = Training::default().epochs)]
    epochs: u32,
    /// The seed; the same options give the same bytes
    #[arg(long, default_value_t = Training::default().seed)]
    seed: u64,
    /// Write to this file, and not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let training = Training {
        seed: args.seed,
        requests: args.requests,
        epochs: args.epochs,
        service_time: args.service_time.into(),
        far_rtt: args.far_rtt.into(),
        queue_limit: args.queue_limit,
    };
    let bar = progress_bar("training", args.epochs.into())?;
    let trained = training.run(move || bar.inc(1))?;
    eprintln!(
        "RMS error on unseen requests: {:.4} after table lookup, {:.4} after training",
        trained.error_before, trained.error_after
    );
    match args.output {
        Some(file) => fs::write(&file, format!("{}\n", trained.rules))
            .with_context(|| format!("cannot write {}", file.display())),
        None => print(trained.rules),
    }
}
