//! What stands in front of a tier's pods, and the best way that each has to change them.
//!
//! nginx and Envoy have no ramp for hashing, so a new pod takes the old one's place on the ring at once. That moves the
//! fewest keys. HAProxy and the shard director ramp the new pod up beside the old one, which spreads the misses.

use std::fmt;
use std::io::Read;
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use hitlane::harness::{Client, Operator};
use tempfile::TempDir;
use tokio::runtime::Handle;

use super::pods::{FLAGS, LARGE, MEMBER_MIB, SMALL};
use crate::process::{self, PROXY_CORE, Process};
use crate::proxy::{Kind, Member, Proxy, RAMP};
use crate::varnish;

const GRACE: Duration = Duration::from_secs(RAMP as u64);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Policy {
    /// One Varnish with the pool's size at each moment.
    OneCache,
    Hitlane {
        agents: bool,
    },
    Haproxy,
    Nginx,
    Envoy,
    /// Varnish's director, which sends this percentage of requests to each key's second member.
    Shard {
        warmup: u8,
    },
}

impl Policy {
    pub const ALL: [Self; 8] = [
        Self::OneCache,
        Self::Hitlane { agents: true },
        Self::Hitlane { agents: false },
        Self::Haproxy,
        Self::Nginx,
        Self::Envoy,
        Self::Shard { warmup: 1 },
        Self::Shard { warmup: 10 },
    ];

    pub fn address(self, pod: usize) -> SocketAddr {
        let tier = Self::ALL.iter().position(|it| *it == self).unwrap_or(0);
        ([127, 1, tier as u8, pod as u8 + 1], 8080).into()
    }

    /// The members by their places on the ring.
    fn members(self, serving: &[usize]) -> Vec<Member> {
        let places = if self == Self::Haproxy {
            2 * LARGE
        } else {
            LARGE
        };
        let member = |place| {
            let pod = serving.iter().find(|it| *it % places == place);
            Member {
                address: self.address(*pod.unwrap_or(&place)),
                in_service: pod.is_some(),
            }
        };
        (0..places).map(member).collect()
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OneCache => "One cache",
            Self::Hitlane { agents: true } => "Hitlane",
            Self::Hitlane { agents: false } => "No agents",
            Self::Haproxy => "HAProxy",
            Self::Nginx => "nginx",
            Self::Envoy => "Envoy",
            Self::Shard { warmup } => return write!(f, "Shard, {warmup}%"),
        })
    }
}

pub struct Router {
    pub address: SocketAddr,
    policy: Policy,
    front: Front,
}

enum Front {
    /// With the download that keeps the ballast in it.
    None(Option<TcpStream>),
    Hitlane(
        Box<Operator>,
        #[expect(dead_code, reason = "it runs")] Process,
    ),
    Proxy(Proxy),
    Shard(
        Arc<TempDir>,
        #[expect(dead_code, reason = "it runs")] Process,
    ),
}

impl Router {
    pub fn start(policy: Policy, operator: Option<Operator>, files: Arc<TempDir>) -> Result<Self> {
        let serving = Vec::from_iter(0..SMALL);
        let proxy = |kind| {
            let proxy = Proxy::start(kind, &policy.members(&serving))?;
            anyhow::Ok((proxy.address, Front::Proxy(proxy)))
        };
        let free = process::free_address()?;
        let (address, front) = match policy {
            Policy::OneCache => (
                policy.address(0),
                Front::None(Some(ballast(policy.address(0))?)),
            ),
            Policy::Hitlane { .. } => {
                let mut operator = operator.context("Hitlane needs an operator")?;
                operator.change(&addresses(policy, 0..SMALL), &[], GRACE)?;
                let Operator { xds, pool, .. } = &operator;
                let line = format!(
                    "hitlane-sidecar --operator http://{xds} --pool {pool} --listen {free} --drain-delay 0s"
                );
                let sidecar = Process::start(PROXY_CORE, &line)?;
                process::wait(&line, || process::serves(free))?;
                (free, Front::Hitlane(operator.into(), sidecar))
            }
            Policy::Haproxy => proxy(Kind::Haproxy { bounded: false })?,
            Policy::Nginx => proxy(Kind::Nginx)?,
            Policy::Envoy => proxy(Kind::Envoy { bounded: false })?,
            Policy::Shard { warmup } => {
                let process =
                    varnish::run(&files, free, PROXY_CORE, &shard_vcl(policy, warmup), FLAGS)?;
                (SMALL..2 * LARGE).try_for_each(|pod| set_health(&files, free, pod, "sick"))?;
                (free, Front::Shard(files, process))
            }
        };
        Ok(Self {
            address,
            policy,
            front,
        })
    }

    pub fn change(
        &mut self,
        mut joining: Range<usize>,
        leaving: Range<usize>,
        serving: &[usize],
    ) -> Result<()> {
        let (address, policy) = (self.address, self.policy);
        match &mut self.front {
            Front::None(held) if joining.is_empty() => *held = Some(ballast(address)?),
            Front::None(held) if leaving.is_empty() => {
                *held = None;
                Handle::current().block_on(Client::new().send(
                    "PURGE",
                    address,
                    &ballast_path(),
                ))?;
            }
            Front::None(_) => {}
            Front::Hitlane(operator, _) => {
                operator.change(
                    &addresses(policy, joining),
                    &addresses(policy, leaving),
                    GRACE,
                )?;
            }
            Front::Proxy(proxy) if policy == Policy::Haproxy => {
                joining.try_for_each(|pod| {
                    proxy.tell_haproxy(&format!("set server cache/m{pod} state ready"))
                })?;
            }
            Front::Proxy(proxy) => proxy.set_members(&policy.members(serving))?,
            Front::Shard(files, _) => {
                joining.try_for_each(|pod| set_health(files, address, pod, "healthy"))?
            }
        }
        Ok(())
    }

    /// Takes a pod that has been leaving for so long out of service, as soon as this router is done with it.
    pub fn lets_go(&mut self, pod: usize, is_replaced: bool, time: Duration) -> Result<bool> {
        let address = self.policy.address(pod);
        let is_over = time >= GRACE;
        match &mut self.front {
            Front::Hitlane(operator, _) if is_over || operator.is_drained(address) => {
                operator.remove(address)
            }
            Front::Proxy(proxy) if self.policy == Policy::Haproxy => {
                let weight = 100.0 * (1.0 - time.div_duration_f64(GRACE));
                let change = if is_over {
                    "state maint".into()
                } else {
                    format!("weight {weight:.0}")
                };
                proxy.tell_haproxy(&format!("set server cache/m{pod} {change}"))?;
                return Ok(is_over);
            }
            // It has no ramp down.
            Front::Shard(files, _) if is_over || !is_replaced => {
                set_health(files, self.address, pod, "sick")?
            }
            Front::Hitlane(..) | Front::Shard(..) => return Ok(false),
            Front::None(_) | Front::Proxy(_) => {}
        }
        Ok(true)
    }
}

fn addresses(policy: Policy, pods: Range<usize>) -> Vec<SocketAddr> {
    pods.map(|it| policy.address(it)).collect()
}

fn ballast_path() -> String {
    format!(
        "/ballast?size={}&max-age=3600",
        ((LARGE - SMALL) * MEMBER_MIB) << 20
    )
}

/// Varnish cannot be resized. But it evicts no object that it is delivering, so a stalled download takes room away.
fn ballast(cache: SocketAddr) -> Result<TcpStream> {
    let mut download = process::request(cache, &ballast_path())?;
    download.read_exact(&mut [0])?;
    Ok(download)
}

fn shard_vcl(policy: Policy, warmup: u8) -> String {
    let each = |line: &dyn Fn(usize) -> String| (0..2 * LARGE).map(line).collect::<String>();
    include_str!("../conf/shard.vcl")
        .replace(
            "@BACKENDS@",
            &each(&|pod| varnish::backend(&format!("m{pod}"), policy.address(pod))),
        )
        .replace(
            "@MEMBERS@",
            &each(&|pod| format!("  ring.add_backend(m{pod});\n")),
        )
        .replace("@RAMP@", &RAMP.to_string())
        .replace("@WARMUP@", &format!("{:.2}", f64::from(warmup) / 100.0))
}

fn set_health(files: &TempDir, director: SocketAddr, pod: usize, health: &str) -> Result<()> {
    varnish::tell(
        files,
        director,
        &format!("backend.set_health m{pod} {health}"),
    )
}
