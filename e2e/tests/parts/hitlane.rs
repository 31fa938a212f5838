//! `hitlane local` and `hitlane-sidecar`, as the examples start them.

use anyhow::{Context, Result};
use hitlane_e2e::{command::command, until};

use crate::cache;
use crate::link::Link;
use crate::sandbox::{Process, edit, write};
use crate::web::get;

/// Where the sidecar's own proxy listens.
pub const SIDECAR: &str = "127.0.0.1:15080";
const ADMIN: &str = "127.0.0.1:15079";

/// A manifest for another member of the pool `assets`.
pub fn server(name: &str, address: &str) -> String {
    format!(
        "---\napiVersion: hitlane.dev/v1alpha1\nkind: CacheServer\nmetadata: {{name: {name}}}\n\
         spec: {{pool: assets, address: {address:?}}}\n"
    )
}

/// `hitlane local`, with xDS and DNS.
pub struct Local {
    pub manifests: String,
    process: Process,
}

impl Local {
    pub fn start(manifests: &str) -> Result<Self> {
        Self::with_flags(manifests, "")
    }

    pub fn with_flags(manifests: &str, flags: &str) -> Result<Self> {
        let mut local = command(&format!(
            "hitlane local --xds 127.0.0.1:18000 --dns 127.0.0.1:5353 {flags} -f"
        ));
        local.arg(write("pool.yaml", manifests)?);
        let process = Process::start("local", &mut local, "127.0.0.1:18000")?;
        until("DNS is served", || {
            Ok(std::net::TcpStream::connect("127.0.0.1:5353")?)
        })?;
        Ok(Self {
            manifests: manifests.into(),
            process,
        })
    }

    /// The pool `assets` with this `spec`, and a member at [`cache::FIRST`].
    pub fn with_one_member(spec: &str) -> Result<Self> {
        let head = "apiVersion: hitlane.dev/v1alpha1\nkind: ContentPool\nmetadata: {name: assets}";
        Self::start(&format!(
            "{head}\nspec: {spec}\n{}",
            server("a", cache::FIRST)
        ))
    }

    pub fn process(&self) -> &Process {
        &self.process
    }

    /// Stops it in good order, and waits until it has gone.
    pub fn stop(&mut self) -> Result<()> {
        self.process.terminate()
    }

    /// Rewrites the file, without waiting for the reload.
    pub fn set(&mut self, manifests: String) -> Result<()> {
        self.manifests = manifests;
        write("pool.yaml", &self.manifests).map(drop)
    }

    pub fn edit(&mut self, from: &str, to: &str) -> Result<()> {
        self.set(edit(&self.manifests, from, to)?)
    }
}

/// A sidecar that has its table.
pub struct Sidecar {
    /// Where its proxy listens.
    pub address: String,
    admin: String,
    process: Process,
}

impl Sidecar {
    /// Each `number` has ports of its own. Those of 0 are the examples'.
    pub fn start(number: u16, pool: &str, flags: &str) -> Result<Self> {
        Self::with_operator("127.0.0.1:18000", number, pool, flags)
    }

    /// Sidecar 1 of `assets`, with the link that it reaches `hitlane local` through.
    pub fn behind_link(flags: &str) -> Result<(Self, Link)> {
        let link = Link::start("127.0.0.1:18001", "127.0.0.1:18000")?;
        let sidecar = Self::with_operator("127.0.0.1:18001", 1, "assets", flags)?;
        Ok((sidecar, link))
    }

    fn with_operator(operator: &str, number: u16, pool: &str, flags: &str) -> Result<Self> {
        let [address, admin] =
            [15080, 15079].map(|port| format!("127.0.0.1:{}", port + 10 * number));
        let mut sidecar = command(&format!(
            "hitlane-sidecar --operator http://{operator} --pool default/{pool} \
             --listen {address} --admin {admin} {flags}"
        ));
        let process = Process::start("sidecar", &mut sidecar, &admin)?;
        until("the sidecar is ready", || get(&admin, "/readyz"))?;
        Ok(Self {
            address,
            admin,
            process,
        })
    }

    /// Sends it SIGTERM.
    pub fn terminate(&self) -> Result<()> {
        hitlane_e2e::command::output(&format!("kill -TERM {}", self.process.id())).map(drop)
    }

    /// See [`metric`].
    pub fn metric(&self, name: &str, label: &str) -> Result<u64> {
        metric_at(&self.admin, name, label)
    }
}

/// The examples' sidecar, which is also Envoy's picker.
pub fn sidecar(pool: &str) -> Result<Process> {
    Ok(Sidecar::start(0, pool, "--ext-proc 127.0.0.1:15081")?.process)
}

/// The sidecar's metric `hitlane_sidecar_NAME`, in the series with this label value, if one is given.
pub fn metric(name: &str, label: &str) -> Result<u64> {
    metric_at(ADMIN, name, label)
}

pub fn metric_at(admin: &str, name: &str, label: &str) -> Result<u64> {
    let metrics = get(admin, "/metrics")?.body;
    let prefix = format!("hitlane_sidecar_{name}{{");
    let mut series = metrics.lines().filter(|line| line.starts_with(&prefix));
    let line = series.find(|line| label.is_empty() || line.contains(&format!("={label:?}")));
    let value = line.and_then(|line| line.rsplit(' ').next());
    Ok(value
        .with_context(|| format!("no {name} with {label} in:\n{metrics}"))?
        .parse::<f64>()? as u64)
}
