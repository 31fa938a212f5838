//! One tier: an origin, the Varnish pods that come and go, and a router in front of them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use hitlane::harness::{Operator, Origin};
use tempfile::TempDir;
use tokio::runtime::Handle;

use super::pods::{FLAGS, LARGE, MEMBER_MIB, SMALL};
use super::router::{Policy, Router};
use super::traffic::Target;
use crate::process::{BOTH_CORES, Process};
use crate::proxy::RAMP;
use crate::varnish;

/// A pod that is out of service runs on for this long, for the requests that it has.
const LINGERS: Duration = Duration::from_secs(1);

pub struct Tier {
    policy: Policy,
    router: Router,
    /// All are started beforehand, so that no VCL is compiled under load.
    pods: BTreeMap<usize, Process>,
    serving: Vec<usize>,
    leaving: Vec<Leaver>,
    purged: Arc<Mutex<Vec<SocketAddr>>>,
    origin: Arc<Origin>,
    _files: Arc<TempDir>,
}

struct Leaver {
    pod: usize,
    is_replaced: bool,
    since: Instant,
    stops: Option<Instant>,
}

impl Tier {
    pub fn start(policy: Policy) -> Result<Self> {
        eprintln!("starting: {policy}");
        let files = Arc::new(TempDir::new()?);
        let origin = Arc::new(Handle::current().block_on(Origin::start())?);
        let operator = match policy {
            Policy::Hitlane { agents } => {
                let handoff = Duration::from_secs(RAMP.into());
                Some(Handle::current().block_on(Operator::start(handoff, agents))?)
            }
            _ => None,
        };
        let vcl = varnish::vcl(origin.address(), operator.as_ref().and_then(|it| it.agent))?;
        let (count, size) = match policy {
            Policy::OneCache => (1, LARGE * MEMBER_MIB),
            _ => (2 * LARGE, MEMBER_MIB),
        };
        let flags = format!("{FLAGS} -s malloc,{size}m");
        let start = |pod| {
            Ok((
                pod,
                varnish::run(&files, policy.address(pod), BOTH_CORES, &vcl, &flags)?,
            ))
        };
        let tier = Self {
            policy,
            pods: (0..count).map(start).collect::<Result<_>>()?,
            router: Router::start(policy, operator, files.clone())?,
            serving: (0..SMALL).collect(),
            leaving: Vec::new(),
            purged: Arc::default(),
            origin,
            _files: files,
        };
        tier.list_purged()?;
        Ok(tier)
    }

    pub fn target(&self) -> Target {
        Target {
            name: self.policy.to_string(),
            front: self.router.address,
            purged: self.purged.clone(),
            origin: self.origin.clone(),
        }
    }

    pub fn change(&mut self, joining: Range<usize>, leaving: Range<usize>) -> Result<()> {
        self.serving.retain(|it| !leaving.contains(it));
        self.serving.extend(joining.clone());
        let stopping = leaving.clone().filter(|_| self.policy != Policy::OneCache);
        self.leaving.extend(stopping.map(|pod| Leaver {
            pod,
            is_replaced: !joining.is_empty(),
            since: Instant::now(),
            stops: None,
        }));
        self.list_purged()?;
        self.router.change(joining, leaving, &self.serving)
    }

    /// Stops the pods that the router has let go.
    pub fn tend(&mut self) -> Result<()> {
        for it in self.leaving.iter_mut().filter(|it| it.stops.is_none()) {
            if self
                .router
                .lets_go(it.pod, it.is_replaced, it.since.elapsed())?
            {
                it.stops = Some(Instant::now() + LINGERS);
            }
        }
        self.list_purged()?;
        let is_due = |it: &mut Leaver| it.stops.is_some_and(|it| it <= Instant::now());
        for Leaver { pod, .. } in self.leaving.extract_if(.., is_due) {
            // A Varnish takes a second to end.
            if let Some(process) = self.pods.remove(&pod) {
                std::thread::spawn(|| drop(process));
            }
        }
        Ok(())
    }

    /// Only Hitlane passes a purge on to every member. The other tiers' members each get it directly.
    fn list_purged(&self) -> Result<()> {
        let leaving = self.leaving.iter().filter(|it| it.stops.is_none());
        let pods = self.serving.iter().chain(leaving.map(|it| &it.pod));
        *self
            .purged
            .lock()
            .map_err(|_| anyhow!("the traffic has panicked"))? = match self.policy {
            Policy::OneCache | Policy::Hitlane { .. } => vec![self.router.address],
            _ => pods.map(|it| self.policy.address(*it)).collect(),
        };
        Ok(())
    }
}
