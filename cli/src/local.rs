//! `hitlane local`: the manifests of a cluster, with no cluster.
//!
//! ```text
//! files ─► Source ─► Manifests ─► Plane ─► xDS server ─► proxies here, sidecars, Envoy, DNS
//!                       health ────┘ │ ▲                     │
//!                        state ◄─────┘ └────── reports ──────┘
//! ```

mod documents;
mod health;
mod manifests;
mod plane;
mod reload;
mod state;

use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use hitlane_operator::dns::{self, Dns};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

pub use self::documents::Source;
pub use self::manifests::{Manifests, Pool, Pools};
pub use self::plane::Plane;
use self::state::State;
use crate::output;

const EXAMPLES: &str = "\
Examples:
  hitlane local -f pool.yaml --listen 127.0.0.1:15080
  hitlane local -f pools/ --listen assets=127.0.0.1:15080 --listen video=127.0.0.1:15081
  hitlane local -f pool.yaml --xds 127.0.0.1:18000 --dns 127.0.0.1:5353
  hitlane local -f pool.yaml --check";

/// The command line of `hitlane local`.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A manifest, a folder of them, or - for standard input; may be repeated
    #[arg(short = 'f', long = "filename", value_name = "FILE", required = true, num_args = 1..)]
    files: Vec<PathBuf>,
    /// Serve xDS here to separate sidecars and Envoy, in plain text; loopback only
    #[arg(long, value_name = "ADDR", value_parser = address)]
    xds: Option<SocketAddr>,
    /// Serve Polaris DNS here, over UDP and TCP
    #[arg(long, value_name = "ADDR", value_parser = address)]
    dns: Option<SocketAddr>,
    /// The domain under which DNS answers CONTENT-ID.POOL.NAMESPACE
    #[arg(long, value_name = "DOMAIN", default_value = dns::DEFAULT_SUFFIX, requires = "dns")]
    dns_suffix: String,
    /// Where to keep the interval tables over restarts [default: under ~/.local/state/hitlane]
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    /// Only check the manifests, and list the members
    #[arg(long)]
    check: bool,
}

/// `IP:PORT`, or `localhost:PORT`.
fn address(text: &str) -> Result<SocketAddr, String> {
    let text = text
        .strip_prefix("localhost:")
        .map_or(text.to_owned(), |port| format!("127.0.0.1:{port}"));
    text.parse()
        .map_err(|_| "expected IP:PORT, such as 127.0.0.1:15080 or [::1]:15080".to_owned())
}

/// Serves until the process is told to stop.
pub async fn run(args: Args) -> anyhow::Result<()> {
    let terminal = io::stderr().is_terminal();
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_ansi(terminal)
        .with_target(false)
        .init();
    if let Some(xds) = args.xds {
        ensure!(
            xds.ip().is_loopback(),
            "--xds {xds}: xDS is served here in plain text and to anyone, so only on a loopback address"
        );
    }
    let from_stdin = args.files.iter().any(|file| file == Path::new("-"));
    ensure!(
        !from_stdin || args.files.len() == 1,
        "-f - cannot be combined with files"
    );
    let sources = if from_stdin {
        vec![Source::read("standard input", io::stdin())?]
    } else {
        Source::read_all(&args.files)?
    };
    let manifests = Manifests::parse(&sources)?;
    let served = Vec::new();
    let pools = reload::load(&manifests, &served)?;
    if args.check {
        return output::print(listing(&pools));
    }

    let path = args
        .state
        .clone()
        .or_else(|| State::default_path(&args.files).filter(|_| !from_stdin));
    let state = path.map(State::open).transpose()?;
    let plans = state
        .as_ref()
        .map(|state| state.plans(&pools))
        .unwrap_or_default();
    let plane = Plane::resume(pools, plans);

    let stop = CancellationToken::new();
    let mut background = JoinSet::new();
    if let Some(xds) = args.xds {
        let (listener, server, stop) = (
            bind("xDS", xds).await?,
            plane.server().clone(),
            stop.clone(),
        );
        background.spawn(async move { server.serve_tcp(listener, stop).await });
    }
    if let Some(address) = args.dns {
        let dns = Dns::bind(address, &args.dns_suffix, plane.server().clone())
            .await
            .context("--dns")?;
        info!("serving DNS on {}", dns.local_addr());
        background.spawn(dns.run(stop.clone()));
    }
    background.spawn(plane.clone().run());
    background.spawn(watch_health(plane.clone()));
    if !from_stdin {
        background.spawn(reload::follow(args.files, sources, served, plane.clone()));
    }
    keep(state, &plane, async {
        tokio::signal::ctrl_c().await.unwrap_or_default()
    })
    .await;
    stop.cancel();
    Ok(())
}

async fn bind(what: &str, address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listener = TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot serve {what} on {address}"))?;
    info!("serving {what} on {}", listener.local_addr()?);
    Ok(listener)
}

async fn watch_health(plane: Plane) {
    loop {
        sleep(health::INTERVAL).await;
        plane.check_health().await;
    }
}

/// Stores the plans as they change, and once more at the `end`.
async fn keep(state: Option<State>, plane: &Plane, end: impl Future<Output = ()>) {
    let Some(mut state) = state else {
        return end.await;
    };
    let mut end = std::pin::pin!(end);
    let mut failing = false;
    loop {
        let ended = tokio::time::timeout(Duration::from_millis(500), &mut end)
            .await
            .is_ok();
        let saved = state.save(plane.plans());
        if let (Err(error), false) = (&saved, failing) {
            warn!("a restart may move keys: {error:#}; name another file with --state");
        }
        failing = saved.is_err();
        if ended {
            return;
        }
    }
}

fn listing(pools: &Pools) -> String {
    let rows = pools.iter().flat_map(|(name, pool)| {
        pool.members.iter().map(move |member| {
            [
                name.to_string(),
                member.name.clone(),
                member
                    .address
                    .as_ref()
                    .map(ToString::to_string)
                    .unwrap_or_default(),
                member.weight.to_string(),
                member
                    .zone
                    .as_deref()
                    .unwrap_or("-")
                    .escape_debug()
                    .to_string(),
                member.drain.to_string(),
            ]
        })
    });
    output::table(
        &["POOL", "MEMBER", "ADDRESS", "WEIGHT", "ZONE", "DRAIN"],
        rows,
    )
}
