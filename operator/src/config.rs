//! The operator's command line. The chart sets most of it, and relies on the default xDS port, token
//! file and shutdown delay.

use std::{net::IpAddr, time::Duration};

use clap::{Args, Parser};
use hitlane_daemon::LogFormat;
use k8s_openapi::api::core::v1::ResourceRequirements;

pub use hitlane_crds::names::OPERATOR as NAME;

/// Plans ContentPools, serves their tables over xDS, and injects the sidecar.
#[derive(Debug, Parser)]
#[command(name = "hitlane-operator", version)]
pub struct Config {
    /// The namespace that the operator runs in.
    #[arg(long, env = "POD_NAMESPACE")]
    pub namespace: String,
    /// This replica's name in the Lease and in Events.
    #[arg(long, env = "POD_NAME")]
    pub pod_name: String,
    /// The address at which other replicas reach this one.
    #[arg(long, env = "POD_IP")]
    pub pod_ip: IpAddr,
    /// The address of the operator's Service, for sidecars that have no cluster DNS. The kubelet sets it.
    #[arg(long, env = "HITLANE_OPERATOR_SERVICE_HOST")]
    pub service_ip: Option<IpAddr>,
    /// The port for xDS, over TLS. The Service must use the same number.
    #[arg(long, default_value_t = 18000)]
    pub xds_port: u16,
    /// The port for the injection webhook, over TLS.
    #[arg(long, default_value_t = 9443)]
    pub webhook_port: u16,
    /// The port for /readyz, /livez and /metrics.
    #[arg(long, default_value_t = 9090)]
    pub admin_port: u16,
    /// Serve Polaris DNS on this port, over UDP and TCP.
    #[arg(long)]
    pub dns_port: Option<u16>,
    /// Polaris answers for CONTENT-ID.POOL.NAMESPACE.SUFFIX.
    #[arg(long, default_value = crate::dns::DEFAULT_SUFFIX)]
    pub dns_suffix: String,
    /// A token for the audience hitlane.dev, with which a follower relays reports to the leader.
    #[arg(long, default_value = "/var/run/secrets/hitlane.dev/token")]
    pub token_file: std::path::PathBuf,
    /// How long a certificate authority is valid. Its successor is made halfway through.
    #[arg(long, default_value = "87600h", value_parser = lifetime)]
    pub ca_lifetime: Duration,
    /// How long a server certificate is valid. It is replaced halfway through.
    #[arg(long, default_value = "24h", value_parser = lifetime)]
    pub certificate_lifetime: Duration,
    /// How long to keep serving after SIGTERM, while the Service forgets this replica.
    #[arg(long, default_value = "5s", value_parser = humantime::parse_duration)]
    pub shutdown_delay: Duration,
    /// The format of the operator's log, and of injected sidecars' logs.
    #[arg(long, value_enum, default_value_t = LogFormat::Text)]
    pub log_format: LogFormat,
    /// The least severe level to log: error, warn, info or debug.
    #[arg(long, default_value = "info")]
    pub log_level: tracing::Level,
    /// Run the caches and gateways of pools that have spec.cache or spec.gateway.
    #[arg(long)]
    pub managed: bool,
    /// The cluster gives each pod its user, as OpenShift does, so those pods name none.
    #[arg(long)]
    pub assigned_users: bool,
    /// What to inject.
    #[command(flatten)]
    pub sidecar: SidecarConfig,
}

/// The defaults of injected sidecars.
#[derive(Debug, Args)]
pub struct SidecarConfig {
    /// The image of injected sidecars.
    #[arg(long = "sidecar-image")]
    pub image: String,
    /// Its pull policy.
    #[arg(long = "sidecar-pull-policy", default_value = "IfNotPresent")]
    pub pull_policy: String,
    /// A pull secret to add to injected pods; it must exist in their namespaces. Repeatable.
    #[arg(long = "sidecar-pull-secret")]
    pub pull_secrets: Vec<String>,
    /// The `resources` of injected sidecars, as JSON.
    #[arg(long = "sidecar-resources", default_value = "{}", value_parser = resources)]
    pub resources: ResourceRequirements,
    /// Turn on the access log of injected sidecars.
    #[arg(long = "sidecar-access-log")]
    pub access_log: bool,
}

impl Config {
    /// The name under which clients reach the operator, and which its certificate bears.
    pub fn host(&self) -> String {
        format!("{NAME}.{}.svc", self.namespace)
    }

    /// That name, with the port for xDS.
    pub fn xds_address(&self) -> String {
        format!("{}:{}", self.host(), self.xds_port)
    }
}

fn lifetime(text: &str) -> Result<Duration, String> {
    let lifetime = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    let allowed = Duration::from_secs(10)..=Duration::from_secs(876_000 * 3600);
    if allowed.contains(&lifetime) {
        Ok(lifetime)
    } else {
        Err("must be from 10s to 876000h".into())
    }
}

/// Parses a container's `resources`. k8s-openapi alone would drop a misspelt key in silence.
fn resources(json: &str) -> Result<ResourceRequirements, String> {
    let fields: serde_json::Map<_, _> = serde_json::from_str(json).map_err(|e| e.to_string())?;
    if let Some(key) = fields.keys().find(|k| *k != "requests" && *k != "limits") {
        return Err(format!(
            "unknown field {key:?}, expected requests or limits"
        ));
    }
    serde_json::from_value(fields.into()).map_err(|error| error.to_string())
}
