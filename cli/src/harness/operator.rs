//! The real planner, xDS server and agent, for one pool.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use hitlane_control::clock::now;
use hitlane_routing::{MemberSpec, Plan, PoolName, Settings, millis};
use hitlane_sidecar::Agent;
use tokio::{net::TcpListener, task::JoinSet};
use tokio_util::sync::CancellationToken;

use crate::local::{Plane, Pool};

/// An operator in this process. Its members come and go as a Deployment's pods do.
pub struct Operator {
    /// The pool's name.
    pub pool: PoolName,
    /// Where sidecars get their tables.
    pub xds: SocketAddr,
    /// With fill, the agent of all members.
    pub agent: Option<SocketAddr>,
    plane: Plane,
    spec: Pool,
    _tasks: JoinSet<()>,
}

impl Operator {
    /// Its pool has the default settings but for these, and no members yet.
    pub async fn start(handoff: Duration, has_fill: bool) -> anyhow::Result<Self> {
        let listen = async || {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await;
            listener.context("cannot listen on loopback")
        };
        let mut settings = Settings::default();
        settings.handoff.duration = handoff;
        settings.fill = has_fill.then(Default::default);
        let plane = Plane::new([].into());
        let listener = listen().await?;
        let xds = listener.local_addr()?;
        let server = plane.server().clone();
        let mut tasks = JoinSet::new();
        tasks.spawn(async move { server.serve_tcp(listener, CancellationToken::new()).await });
        tasks.spawn(plane.clone().run());
        let mut address = None;
        if has_fill {
            let (agent, listener) = (Agent::default(), listen().await?);
            plane.attach_agent(agent.clone(), *address.insert(listener.local_addr()?))?;
            tasks.spawn(agent.serve(listener, CancellationToken::new()));
        }
        Ok(Self {
            pool: "shop".parse()?,
            xds,
            agent: address,
            plane,
            spec: Pool {
                settings,
                members: Vec::new(),
            },
            _tasks: tasks,
        })
    }

    /// Adds caches, and has others terminate within `grace`. The new ones inherit the keys of those.
    pub fn change(
        &mut self,
        joining: &[SocketAddr],
        leaving: &[SocketAddr],
        grace: Duration,
    ) -> anyhow::Result<()> {
        for member in &mut self.spec.members {
            if leaving.iter().any(|it| name(*it) == member.name) {
                member.leave_by = Some(now() + millis(grace));
            }
        }
        for &cache in joining {
            self.spec.members.push(MemberSpec {
                replaceable: true,
                ..MemberSpec::new(name(cache), cache.try_into()?)
            });
        }
        self.apply();
        Ok(())
    }

    /// Whether stopping this cache loses nothing.
    pub fn is_drained(&self, cache: SocketAddr) -> bool {
        self.plane.is_drained(&self.pool, &name(cache))
    }

    /// Notes that a cache has stopped.
    pub fn remove(&mut self, cache: SocketAddr) {
        self.spec.members.retain(|it| it.name != name(cache));
        self.apply();
    }

    /// The pool's plan, once it has members.
    pub fn plan(&self) -> Option<Plan> {
        Some(self.plane.plans().remove(&self.pool)?.1)
    }

    fn apply(&self) {
        (self.plane).apply([(self.pool.clone(), self.spec.clone())].into());
    }
}

fn name(cache: SocketAddr) -> String {
    format!("cache-{cache}").replace(['.', ':'], "-")
}
