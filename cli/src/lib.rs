//! The `hitlane` command, also installed as `kubectl hitlane`.
//!
//! Each subcommand is a module with an `Args` type and a `run` function.

mod await_sidecar;
mod cache_config;
mod demo;
pub mod harness;
mod kubectl;
pub mod local;
pub mod output;
mod plan;
mod plugin;
mod replay;
mod simulate;
mod train;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

const COMPLETION_HELP: &str = "\
Example:
  source <(hitlane completion bash)

For `kubectl hitlane`, put a link named kubectl_complete-hitlane on your PATH:
  ln -s kubectl-hitlane ~/.cargo/bin/kubectl_complete-hitlane";

/// Make a set of HTTP caches behave as one large cache that can be scaled under load
#[derive(Parser)]
#[command(name = "hitlane", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Watch a scale-out and a rolling restart under load, beside round robin and hashing; needs no cluster
    Demo(demo::Args),
    /// Compare policies on your own access log: is Hitlane worth it, and with how many caches?
    Replay(replay::Args),
    /// Run pools from their manifests with no cluster, on a laptop or on VMs
    Local(local::Args),
    /// Show a cluster's pools: members, phases, shares, hit ratios and the interval line
    Status(plugin::status::Args),
    /// Show where a pool sends a URL, and why
    Route(plugin::route::Args),
    /// Find the usual mistakes in a namespace, and say how to mend each
    Check(plugin::check::Args),
    /// List, live, the URLs and prefixes that cost the origin most, and why
    Top(plugin::top::Args),
    /// Remove URLs, a prefix or tags from every member of a pool
    Purge(plugin::purge::Args),
    /// Write the sidecar into a manifest, for pods that must not depend on a webhook
    Inject(plugin::inject::Args),
    /// Print what Varnish or nginx needs in order to fill from other members
    CacheConfig(cache_config::Args),
    /// Size a pool: its queue limit, blocking, delay and the cheapest number of servers
    Plan(plan::Args),
    /// Run a seeded experiment from the papers on Hitlane's routing code
    Simulate(simulate::Args),
    /// Make a rule base for fuzzy selection
    Train(train::Args),
    /// Wait until a sidecar is ready, as an init container of its pod
    #[command(hide = true)]
    AwaitSidecar(await_sidecar::Args),
    /// Print a shell completion script
    #[command(after_help = COMPLETION_HELP)]
    #[command(alias = "completions")]
    Completion {
        /// The shell to complete for
        shell: clap_complete::Shell,
    },
}

/// The command line, with all its help.
pub fn command() -> clap::Command {
    Cli::command()
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Demo(args) => block_on(demo::run(args)),
            Self::Replay(args) => replay::run(args),
            Self::Local(args) => block_on(local::run(args)),
            Self::Status(args) => block_on(plugin::status::run(args)),
            Self::Route(args) => block_on(plugin::route::run(args)),
            Self::Check(args) => block_on(plugin::check::run(args)),
            Self::Top(args) => block_on(plugin::top::run(args)),
            Self::Purge(args) => block_on(plugin::purge::run(args)),
            Self::Inject(args) => block_on(plugin::inject::run(args)),
            Self::CacheConfig(args) => cache_config::run(args),
            Self::Plan(args) => plan::run(args),
            Self::Simulate(args) => simulate::run(args),
            Self::Train(args) => train::run(args),
            Self::AwaitSidecar(args) => block_on(await_sidecar::run(args)),
            Self::Completion { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "hitlane", &mut script);
                Ok(io::stdout().write_all(&script)?)
            }
        }
    }
}

/// Runs the command line of this process. `name` is how the user typed the program, for help texts.
pub fn main(name: &'static str) -> ExitCode {
    match dispatch(name, std::env::args_os().collect()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if reader_has_gone(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn dispatch(name: &'static str, mut args: Vec<OsString>) -> anyhow::Result<()> {
    let command = Cli::command().bin_name(name);
    if let [program, words @ ..] = args.as_slice()
        && Path::new(program).ends_with(kubectl::COMPLETER)
    {
        let words: Vec<_> = words
            .iter()
            .map(|word| word.display().to_string())
            .collect();
        return output::print(kubectl::complete(&command, &words));
    }
    kubectl::subcommand_first(&command, &mut args);
    Cli::from_arg_matches(&command.get_matches_from(args))?
        .command
        .run()
}

/// Only a bare I/O error counts: a broken connection carries context, and is a failure.
fn reader_has_gone(error: &anyhow::Error) -> bool {
    let kind = error.downcast_ref::<io::Error>().map(io::Error::kind);
    error.chain().count() == 1 && kind == Some(io::ErrorKind::BrokenPipe)
}

/// Runs an asynchronous subcommand to its end.
pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    hitlane_daemon::raise_file_limit();
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(work);
    // A name lookup cannot be cancelled, and must not hold up the exit.
    runtime.shutdown_background();
    result
}
