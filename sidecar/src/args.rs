//! The command line.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;
use hitlane_caches::managed::Engine;
use hitlane_daemon::LogFormat;
use hitlane_routing::{PoolName, Settings};
use hitlane_xds::OperatorUrl;
use ipnet::IpNet;

use crate::pool::options::DEFAULT_MAX_CONNECTIONS;

/// Routes an application's HTTP requests over a pool of caches.
#[derive(Debug, Parser)]
#[command(name = "hitlane-sidecar", version)]
pub struct Args {
    /// The operator's xDS address, such as https://hitlane-operator.hitlane-system.svc:18000
    #[arg(long, value_name = "URL")]
    pub operator: OperatorUrl,

    /// The name in the operator's certificate, if that is not the host of --operator
    #[arg(long, value_name = "NAME")]
    pub operator_name: Option<String>,

    /// A pool to serve. Repeat it with --listen for several pools
    #[arg(long, value_name = "NAMESPACE/NAME", required_unless_present = "fill")]
    pub pool: Vec<PoolName>,

    /// Where to accept requests for the --pool in the same position
    #[arg(long, value_name = "ADDR", required_unless_present = "fill")]
    pub listen: Vec<SocketAddr>,

    /// Also accept each pool's requests on a Unix socket in this directory, named after its port: 15080.sock
    #[arg(
        long,
        value_name = "DIR",
        requires = "listen",
        conflicts_with = "gateway"
    )]
    pub socket_dir: Option<PathBuf>,

    /// Run the agent of the cache beside it here. Other members look for it on port 15077 of the cache's address
    #[arg(long, value_name = "ADDR", requires = "fill_pool")]
    pub fill: Option<SocketAddr>,

    /// A pool that this cache is a member of. Repeat it for several
    #[arg(long, value_name = "NAMESPACE/NAME", requires = "fill")]
    pub fill_pool: Vec<PoolName>,

    /// A folder for the agent's index [default: none, so the index is in memory and small]
    #[arg(long, value_name = "DIR", requires = "fill")]
    pub fill_index: Option<PathBuf>,

    /// A folder to write the cache's configuration into, for its includes
    #[arg(long, value_name = "DIR", requires = "fill")]
    pub fill_config: Option<PathBuf>,

    /// A file or folder of nginx's own configuration, to find its key and cache path in. Repeat it for several
    #[arg(long, value_name = "PATH", requires = "fill_config")]
    pub nginx_config: Vec<PathBuf>,

    /// Where the agent sees what nginx has at /
    #[arg(long, value_name = "DIR", requires = "fill")]
    pub nginx_root: Option<PathBuf>,

    /// The flags for a cache that the operator runs.
    #[command(flatten)]
    pub managed: Managed,

    /// A folder for the last tables and unconfirmed purges, to serve after a restart with no operator
    #[arg(long, env = "HITLANE_STATE_DIR", value_name = "DIR")]
    pub state_dir: Option<PathBuf>,

    /// A pool's settings until there is a table, as `hitlane inject` writes them
    #[arg(long, hide = true, value_name = "NAMESPACE/NAME=JSON", value_parser = settings)]
    pub settings: Vec<(PoolName, Settings)>,

    /// Where to serve /readyz, /livez and /metrics
    #[arg(long, value_name = "ADDR")]
    pub admin: Option<SocketAddr>,

    /// Where to serve Envoy's ext_proc API, as its endpoint picker
    #[arg(long, value_name = "ADDR")]
    pub ext_proc: Option<SocketAddr>,

    /// This client's topology zone [default: the one that the operator knows for it]
    #[arg(long, env = "HITLANE_ZONE")]
    pub zone: Option<String>,

    /// The name that the operator knows this client by [default: a random one]
    #[arg(long, env = "HITLANE_CLIENT_ID", value_name = "ID")]
    pub client_id: Option<String>,

    /// A PEM file of the certificates that an https operator is verified by, read on each connection
    #[arg(long, value_name = "PATH")]
    pub ca_file: Option<PathBuf>,

    /// The certificates of --ca-file as text. --ca-file wins over it
    #[arg(
        long,
        env = "HITLANE_CA_PEM",
        value_name = "PEM",
        hide_env_values = true,
        allow_hyphen_values = true
    )]
    pub ca_pem: Option<String>,

    /// A file with the token to show the operator, read on each connection
    #[arg(long, value_name = "PATH")]
    pub token_file: Option<PathBuf>,

    /// The threads that carry requests
    #[arg(long, value_name = "N", default_value = "1")]
    pub threads: NonZeroUsize,

    /// Serve other hosts: set the forwarding headers, and refuse purges but from --purge-from
    #[arg(long)]
    pub gateway: bool,

    /// An address or network that may purge through a gateway. Repeat it for several
    #[arg(long, value_name = "CIDR", requires = "gateway", value_parser = network)]
    pub purge_from: Vec<IpNet>,

    /// A file with a token that lets anyone purge through a gateway, read for each purge
    #[arg(long, value_name = "PATH", requires = "gateway")]
    pub purge_token_file: Option<PathBuf>,

    /// How long to keep accepting connections after SIGTERM, while /readyz fails
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = humantime::parse_duration)]
    pub drain_delay: Duration,

    /// How long requests under way may then take to finish
    #[arg(long, value_name = "DURATION", default_value = "25s", value_parser = humantime::parse_duration)]
    pub drain_timeout: Duration,

    /// The most client connections for each pool, and the most HTTP/2 requests (at least 256). Further ones get a 503
    #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX_CONNECTIONS, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    pub max_connections: u32,

    /// Do without splicing and without batching writes, which costs more CPU
    #[arg(long)]
    pub plain_io: bool,

    /// The form of log lines
    #[arg(long, value_enum, default_value_t = LogFormat::Text)]
    pub log_format: LogFormat,

    /// Log every request
    #[arg(long)]
    pub access_log: bool,
}

/// The operator sets these, and no user does.
#[derive(Debug, clap::Args)]
pub struct Managed {
    /// Write this engine's whole configuration into --fill-config
    #[arg(long, hide = true, requires_all = ["fill_config", "cache_listen", "cache_size", "cache_folder"])]
    pub engine: Option<Engine>,
    /// Where nginx is to listen
    #[arg(long, hide = true)]
    pub cache_listen: Option<SocketAddr>,
    /// In bytes
    #[arg(long, hide = true)]
    pub cache_size: Option<u64>,
    /// Where nginx is to keep its files
    #[arg(long, hide = true)]
    pub cache_folder: Option<PathBuf>,
    /// Where a gateway finds the table that the operator has left for it
    #[arg(long, hide = true)]
    pub seed_dir: Option<PathBuf>,
    /// The pool's UID, if that folder outlasts the pod
    #[arg(long, hide = true, requires = "engine")]
    pub pool_uid: Option<String>,
}

fn settings(text: &str) -> anyhow::Result<(PoolName, Settings)> {
    let (pool, json) = text.split_once('=').unwrap_or((text, ""));
    let settings: Settings = serde_json::from_str(json)?;
    settings.validate()?;
    Ok((pool.parse()?, settings))
}

fn network(text: &str) -> Result<IpNet, &'static str> {
    let single = || text.parse::<IpAddr>().map(IpNet::from);
    text.parse()
        .or_else(|_| single())
        .map_err(|_| "expected an address or a network, such as 10.0.0.0/8")
}
