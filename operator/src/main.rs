//! `hitlane-operator`.

use clap::Parser;

fn main() -> anyhow::Result<()> {
    hitlane_operator::run(hitlane_operator::Config::parse())
}
