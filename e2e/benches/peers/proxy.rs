//! Starts each proxy, and changes its members in the gentlest way that it offers.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fmt, fs};

use anyhow::Result;
use hitlane_e2e::{manifests, write_at_once};
use serde_json::json;
use tempfile::TempDir;

use crate::process::{self, BOTH_CORES, LOAD_CORE, PROXY_CORE, Process};

/// The seconds that a change may take: Hitlane's `handoff.duration`, and HAProxy's `slowstart`.
pub const RAMP: u32 = 20;

/// It has work only in a pool with fill.
pub const AGENT: &str = "127.0.0.1:15077";
pub const AGENT_ADMIN: &str = "127.0.0.1:15076";

/// With bounded load, no member gets more than this percentage of the mean of requests in flight.
const BOUND: u32 = 150;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Hitlane {
        fill: bool,
    },
    /// Hitlane with fill, built without a profile as `cargo install` builds it.
    Unguided,
    /// Hitlane with stripes of so many MiB.
    Striped(u64),
    Haproxy {
        bounded: bool,
    },
    Nginx,
    Envoy {
        bounded: bool,
    },
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Hitlane { fill: false } => "Hitlane",
            Self::Hitlane { fill: true } => "Hitlane, fill",
            Self::Unguided => "Hitlane, plain build",
            Self::Striped(size) => return write!(f, "Hitlane, stripes of {size} MiB"),
            Self::Haproxy { bounded: false } => "HAProxy",
            Self::Haproxy { bounded: true } => "HAProxy, bounded",
            Self::Nginx => "nginx",
            Self::Envoy { bounded: false } => "Envoy",
            Self::Envoy { bounded: true } => "Envoy, bounded",
        })
    }
}

/// A sidecar has one thread and one core. A gateway has two of each, takes thousands of connections and names its clients.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Sidecar,
    Gateway,
}

/// A member, known by its position in the list.
#[derive(Clone, Copy)]
pub struct Member {
    pub address: SocketAddr,
    pub in_service: bool,
}

pub struct Proxy {
    pub address: SocketAddr,
    pub process: Process,
    /// From starting the program to its first 200.
    pub start_up: Duration,
    /// `hitlane local`, with the agent.
    pub operator: Option<Process>,
    xds: SocketAddr,
    kind: Kind,
    role: Role,
    dir: TempDir,
}

impl Proxy {
    pub fn start(kind: Kind, members: &[Member]) -> Result<Self> {
        Self::start_as(Role::Sidecar, kind, members)
    }

    pub fn start_as(role: Role, kind: Kind, members: &[Member]) -> Result<Self> {
        let dir = TempDir::new()?;
        let address = process::free_address()?;
        let config = configure(role, kind, &dir, address, members)?;
        let xds = process::free_address()?;
        // The two builds run side by side.
        let listener = match kind {
            Kind::Unguided => process::free_address()?,
            _ => AGENT.parse()?,
        };
        let operator = matches!(
            kind,
            Kind::Hitlane { .. } | Kind::Unguided | Kind::Striped(_)
        )
        .then(|| operator(&dir, &config, xds, listener))
        .transpose()?;
        let (cores, flags) = match role {
            Role::Sidecar => (PROXY_CORE, format!("--socket-dir {}", dir.path().display())),
            Role::Gateway => (
                BOTH_CORES,
                "--gateway --threads 2 --max-connections 10000".into(),
            ),
        };
        let sidecar = format!(
            "--operator http://{xds} --pool bench --listen {address} --admin {} {flags}",
            process::free_address()?,
        );
        let line = match kind {
            Kind::Hitlane { .. } | Kind::Striped(_) => format!("hitlane-sidecar {sidecar}"),
            Kind::Unguided => format!("hitlane-sidecar-plain {sidecar}"),
            Kind::Haproxy { .. } => format!("haproxy -f {config}"),
            Kind::Nginx => format!("nginx -c {config}"),
            Kind::Envoy { .. } => {
                format!("envoy -c {config} --concurrency 1 --disable-hot-restart")
            }
        };
        let started = Instant::now();
        let process = Process::start(cores, &line)?;
        process::wait(&line, || process::serves(address))?;
        Ok(Self {
            address,
            process,
            start_up: started.elapsed(),
            kind,
            role,
            operator,
            xds,
            dir,
        })
    }

    /// Its Unix socket. Envoy has none.
    pub fn socket(&self) -> PathBuf {
        (self.dir.path()).join(format!("{}.sock", self.address.port()))
    }

    /// Its CPU time, with that of `hitlane local` and the agent in that.
    pub fn cpu_with_operator(&self) -> Result<Duration> {
        self.operator
            .iter()
            .chain([&self.process])
            .map(Process::cpu)
            .sum()
    }

    /// Ends `hitlane local`, and starts it again with its files. Gives the time at which it was started.
    pub fn restart_operator(&mut self) -> Result<Instant> {
        self.operator = None;
        let manifest = self.dir.path().join("pool.yaml").display().to_string();
        let started = Instant::now();
        self.operator = Some(operator(&self.dir, &manifest, self.xds, AGENT.parse()?)?);
        Ok(started)
    }

    /// What `hitlane local` has logged since its start.
    pub fn operator_log(&self) -> Result<String> {
        Ok(std::fs::read_to_string(self.dir.path().join("local.log"))?)
    }

    pub fn tell_haproxy(&self, commands: &str) -> Result<()> {
        let mut socket = UnixStream::connect(self.dir.path().join("admin.sock"))?;
        writeln!(socket, "{commands}")?;
        socket.read_to_end(&mut Vec::new())?;
        Ok(())
    }

    pub fn set_members(&self, members: &[Member]) -> Result<()> {
        // Hitlane and Envoy watch their files.
        configure(self.role, self.kind, &self.dir, self.address, members)?;
        match self.kind {
            Kind::Nginx => self.process.signal("HUP"),
            Kind::Haproxy { .. } => (0..).zip(members).try_for_each(|(id, member): (u32, _)| {
                let ip = member.address.ip();
                let state = if member.in_service { "ready" } else { "maint" };
                self.tell_haproxy(&format!(
                    "set server cache/m{id} addr {ip}; set server cache/m{id} state {state}"
                ))
            }),
            Kind::Hitlane { .. } | Kind::Unguided | Kind::Striped(_) | Kind::Envoy { .. } => Ok(()),
        }
    }
}

fn operator(
    dir: &TempDir,
    manifest: &str,
    xds: SocketAddr,
    listener: SocketAddr,
) -> Result<Process> {
    let state = dir.path().join("state").display().to_string();
    let line = format!("hitlane local -f {manifest} --xds {xds} --fill {listener} --state {state}");
    let line = match listener == AGENT.parse()? {
        true => format!("{line} --admin {AGENT_ADMIN}"),
        false => line,
    };
    let process = Process::start_logged(LOAD_CORE, &line, &dir.path().join("local.log"))?;
    process::wait("hitlane local", || TcpStream::connect(xds).is_ok())?;
    Ok(process)
}

/// Writes the proxy's files, and gives the path of the main one.
fn configure(
    role: Role,
    kind: Kind,
    dir: &TempDir,
    listen: SocketAddr,
    members: &[Member],
) -> Result<String> {
    let replace = |name: &str, text: String| {
        write_at_once(dir.path(), name, &text).map(|path| path.display().to_string())
    };
    let dir = dir.path().display().to_string();
    let lines = |line: &dyn Fn(usize, &Member) -> String| {
        members
            .iter()
            .enumerate()
            .map(|(id, member)| line(id, member))
            .collect::<String>()
    };
    let fill = |template: &str, servers: String, bound: String| {
        let text = template
            .replace("@DIR@", &dir)
            .replace("@PORT@", &listen.port().to_string());
        let [threads, connections, sockets, idle, comment] = match role {
            Role::Sidecar => ["1", "2048", "4096", "256", "#"],
            Role::Gateway => ["2", "6000", "16384", "5000", ""],
        };
        text.replace("@THREADS@", threads)
            .replace("@CONNECTIONS@", connections)
            .replace("@SOCKETS@", sockets)
            .replace("@IDLE@", idle)
            .replace("@GATEWAY@", comment)
            .replace("@RAMP@", &RAMP.to_string())
            .replace("@SERVERS@", &servers)
            .replace("@BOUND@", &bound)
    };
    let unless = |member: &Member, word: &'static str| if member.in_service { "" } else { word };
    Ok(match kind {
        Kind::Hitlane { .. } | Kind::Unguided | Kind::Striped(_) => {
            let fill = matches!(kind, Kind::Hitlane { fill: true } | Kind::Unguided);
            let stripes = match kind {
                Kind::Striped(size) => json!({"size": format!("{size}Mi")}),
                _ => json!(null),
            };
            let spec = json!({"handoff": {"duration": format!("{RAMP}s")}, "fill": fill.then(|| json!({})), "stripes": stripes});
            let servers = lines(&|id, member| {
                let address = member.address.to_string();
                let mut server = manifests::server(&format!("m{id}"), "bench", &address);
                server["spec"]["drain"] = json!(!member.in_service);
                format!("\n---\n{server}")
            });
            let pool = manifests::pool("bench", &spec);
            replace("pool.yaml", format!("{pool}{servers}"))?
        }
        Kind::Haproxy { bounded } => {
            let servers = lines(&|id, member| {
                format!(
                    "  server m{id} {} id {} {}\n",
                    member.address,
                    id + 1,
                    unless(member, "disabled")
                )
            });
            replace(
                "haproxy.cfg",
                fill(
                    include_str!("conf/haproxy.cfg"),
                    servers,
                    (BOUND * u32::from(bounded)).to_string(),
                ),
            )?
        }
        Kind::Nginx => {
            // e2e/bench has mounted a private file here.
            fs::write(
                "/etc/hosts",
                lines(&|id, member| format!("{} m{id}\n", member.address.ip()))
                    + "127.0.0.1 localhost\n",
            )?;
            let servers = lines(&|id, member| {
                format!(
                    "{}server m{id}:{};\n",
                    unless(member, "#"),
                    member.address.port()
                )
            });
            replace(
                "nginx.conf",
                fill(include_str!("conf/nginx.conf"), servers, String::new()),
            )?
        }
        Kind::Envoy { bounded } => {
            replace("endpoints.json", endpoints(members).to_string())?;
            let bound = if bounded {
                BOUND.to_string()
            } else {
                "null".into()
            };
            replace(
                "envoy.yaml",
                fill(include_str!("conf/envoy.yaml"), String::new(), bound),
            )?
        }
    })
}

fn endpoints(members: &[Member]) -> serde_json::Value {
    let endpoints = members.iter().enumerate().filter(|(_, member)| member.in_service).map(|(id, member)| {
        json!({
            "endpoint": {"address": {"socket_address": {"address": member.address.ip(), "port_value": member.address.port()}}},
            "metadata": {"filter_metadata": {"envoy.lb": {"hash_key": format!("m{id}")}}},
        })
    });
    json!({"resources": [{
        "@type": "type.googleapis.com/envoy.config.endpoint.v3.ClusterLoadAssignment",
        "cluster_name": "cache",
        "endpoints": [{"lb_endpoints": endpoints.collect::<Vec<_>>()}],
    }]})
}
