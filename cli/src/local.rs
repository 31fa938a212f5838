//! `hitlane local`: the manifests of a cluster, with no cluster.
//!
//! ```text
//! files ─► Source ─► Manifests ─► Plane ─► xDS server ─► proxies here, sidecars, Envoy, DNS
//!                       health ────┘ │ ▲                     │
//!                        state ◄─────┘ └────── reports ──────┘
//! ```

mod changes;
mod documents;
mod health;
mod journal;
mod listen;
mod manifests;
mod plane;
mod reload;
mod state;

use std::collections::BTreeMap;
use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use hitlane_crds::conditions::HIT_SIGNAL_ADVICE;
use hitlane_operator::dns::{self, Dns};
use hitlane_routing::PoolName;
use hitlane_sidecar::{Agent, AgentOptions, Options, Proxy, admin, signals};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

pub(crate) use self::documents::Dialect;
pub use self::documents::Source;
pub(crate) use self::listen::address;
use self::listen::{Listen, bind};
pub use self::manifests::{Manifests, Pool, Pools};
pub use self::plane::Plane;
use self::state::StateFile;
use crate::output;

/// As long as a sidecar waits.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(25);

/// How often a busy pool's figures are logged.
const TRAFFIC_INTERVAL: Duration = Duration::from_secs(60);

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
    /// Run a proxy here, for the first pool or the named one; may be repeated [default: 127.0.0.1:15080, unless --xds or --dns is given]
    #[arg(long, value_name = "[POOL=]ADDR", value_parser = Listen::parse)]
    listen: Vec<Listen>,
    /// Serve /status here, and /readyz, /livez and /metrics of those proxies
    #[arg(long, value_name = "ADDR", value_parser = address)]
    admin: Option<SocketAddr>,
    /// The zone that those proxies are in
    #[arg(long)]
    zone: Option<String>,
    /// Log every request of those proxies
    #[arg(long)]
    access_log: bool,
    /// Run one agent here, for all members on this machine
    #[arg(long, value_name = "ADDR", value_parser = address)]
    fill: Option<SocketAddr>,
    /// Serve xDS here to separate sidecars and Envoy, in plain text; loopback only
    #[arg(long, value_name = "ADDR", value_parser = address)]
    xds: Option<SocketAddr>,
    /// Serve Polaris DNS here, over UDP and TCP
    #[arg(long, value_name = "ADDR", value_parser = address)]
    dns: Option<SocketAddr>,
    /// The domain under which DNS answers CONTENT-ID.POOL.NAMESPACE
    #[arg(long, value_name = "DOMAIN", default_value = dns::DEFAULT_SUFFIX, requires = "dns")]
    dns_suffix: String,
    /// Where to keep the interval tables over restarts; queued purges go in FILE.purges, and indexes in FILE.index [default: under ~/.local/state/hitlane]
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    /// Only check the manifests, and list the members
    #[arg(long)]
    check: bool,
}

/// Serves until the process is told to stop, and then drains.
pub async fn run(args: Args) -> anyhow::Result<()> {
    let logs = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_target(false);
    logs.with_ansi(io::stderr().is_terminal()).init();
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
    let listens = args.listens(&manifests)?;
    let served: Vec<_> = listens.iter().map(|(pool, _)| pool.clone()).collect();
    let pools = reload::load(&manifests, &served)?;
    if args.check {
        return output::print(listing(&pools));
    }

    let terminated = signals::terminated();
    let path = args
        .state
        .clone()
        .or_else(|| StateFile::default_path(&args.files).filter(|_| !from_stdin));
    let journals = path.as_ref().map(|it| it.with_added_extension("purges"));
    let index = path.as_ref().map(|it| it.with_added_extension("index"));
    let state = path.map(StateFile::open).transpose()?;
    let plans = state
        .as_ref()
        .map(|state| state.plans(&pools))
        .unwrap_or_default();
    let plane = Plane::resume(pools, plans, journals)?;
    plane.set_objects(manifests.objects());
    let mut background = JoinSet::new();
    background.spawn(plane.clone().run());
    background.spawn(watch_health(plane.clone()));
    background.spawn(log_traffic(plane.clone()));
    if !from_stdin {
        background.spawn(reload::follow(
            args.files.clone(),
            sources,
            served,
            plane.clone(),
        ));
    }
    let stop = CancellationToken::new();
    let servers = args.serve(listens, &plane, index, &stop).await?;
    info!("every listener is ready");

    keep(state, &plane, terminated).await;
    stop.cancel();
    if tokio::time::timeout(DRAIN_TIMEOUT, servers.join_all())
        .await
        .is_err()
    {
        warn!("cutting off the requests that remain");
    }
    Ok(())
}

impl Args {
    /// The pools that get a proxy in this process, and where.
    fn listens(&self, manifests: &Manifests) -> anyhow::Result<Vec<(PoolName, SocketAddr)>> {
        let idle = self.listen.is_empty() && self.xds.is_none() && self.dns.is_none();
        let listens = if idle {
            &[Listen::DEFAULT]
        } else {
            self.listen.as_slice()
        };
        let for_proxies = self.zone.is_some() || self.access_log;
        ensure!(
            !(for_proxies && listens.is_empty()),
            "--zone and --access-log are for the proxies of --listen"
        );
        let named = |listen: &Listen| {
            Some((
                listen.pool.clone().or_else(|| manifests.first())?,
                listen.address,
            ))
        };
        Ok(listens.iter().filter_map(named).collect())
    }

    /// Starts every listener. Each ends after `stop`, once it has drained.
    async fn serve(
        &self,
        listens: Vec<(PoolName, SocketAddr)>,
        plane: &Plane,
        index: Option<PathBuf>,
        stop: &CancellationToken,
    ) -> anyhow::Result<JoinSet<()>> {
        let options = Options {
            zone: self.zone.clone(),
            access_log: self.access_log,
            ..Options::default()
        };
        let mut servers = JoinSet::new();
        let mut proxies = BTreeMap::new();
        for (pool, address) in listens {
            if !address.ip().is_loopback() {
                warn!(
                    "whoever reaches {address} can purge; hitlane-sidecar --gateway refuses that"
                );
            }
            let proxy = proxies.entry(pool.clone()).or_insert_with(|| {
                let proxy = Proxy::new(pool.clone(), options.clone());
                plane.attach(&proxy);
                proxy
            });
            servers.spawn(proxy.serve(
                bind("--listen", &format!("pool {pool}"), address)?,
                stop.clone(),
            ));
        }
        let agent = Agent::new(AgentOptions {
            index,
            ..AgentOptions::default()
        });
        if let Some(address) = self.fill {
            let listener = bind("--fill", "fills", address)?;
            plane
                .attach_agent(agent.clone(), listener.local_addr()?)
                .context("--fill")?;
            servers.spawn(agent.clone().serve(listener, stop.clone()));
        } else if plane
            .plans()
            .values()
            .any(|(pool, _)| pool.settings.fill.is_some())
        {
            warn!("a pool has spec.fill, which needs an agent: add --fill ADDR");
        }
        if let Some(address) = self.admin {
            let plane = plane.clone();
            servers.spawn(admin::serve(
                bind("--admin", "admin", address)?,
                proxies.into_values().collect(),
                agent,
                Some(Arc::new(move || plane.status())),
                stop.clone(),
            ));
        }
        if let Some(address) = self.xds {
            let listener = bind("--xds", "xDS", address)?;
            let server = plane.server().clone();
            let stop = stop.clone();
            servers.spawn(async move { server.serve_tcp(listener, stop).await });
        }
        if let Some(address) = self.dns {
            let dns = Dns::bind(address, &self.dns_suffix, plane.server().clone())
                .await
                .context("--dns")?;
            info!("serving DNS on {}", dns.local_addr());
            servers.spawn(dns.run(stop.clone()));
        }
        Ok(servers)
    }
}

async fn watch_health(plane: Plane) {
    loop {
        sleep(health::INTERVAL).await;
        plane.check_health().await;
    }
}

/// Says what a ContentPool's status would: when clients come or go, and regularly under traffic.
async fn log_traffic(plane: Plane) {
    let mut said = BTreeMap::<PoolName, (usize, Instant)>::new();
    loop {
        sleep(Duration::from_secs(1)).await;
        let stats = plane.all_stats();
        said.retain(|pool, _| stats.contains_key(pool));
        for (pool, stats) in stats
            .into_iter()
            .filter(|(_, stats)| stats.pool.request_rate > 0.0)
        {
            let is_news = |(clients, when): &(usize, Instant)| {
                *clients != stats.clients || when.elapsed() > TRAFFIC_INTERVAL
            };
            if !said.get(&pool).is_none_or(is_news) {
                continue;
            }
            let ratio = stats
                .pool
                .hit_ratio()
                .map_or("unknown".into(), output::percent);
            let fills = (stats.pool.counts.fill_ratio().filter(|&ratio| ratio > 0.0))
                .map_or(String::new(), |ratio| {
                    format!(", fills {}", output::percent(ratio))
                });
            info!(%pool, "hit ratio {ratio}{fills}, {:.1} req/s, clients {}", stats.pool.request_rate, stats.clients);
            if stats.pool.lacks_signal() {
                warn!(%pool, "responses do not say hit or miss. {HIT_SIGNAL_ADVICE}");
            }
            said.insert(pool, (stats.clients, Instant::now()));
        }
    }
}

/// Stores the plans as they change, and once more at the `end`.
async fn keep(state: Option<StateFile>, plane: &Plane, end: impl Future<Output = ()>) {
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
