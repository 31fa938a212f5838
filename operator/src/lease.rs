//! Leader election on a Lease.
//!
//! Every write carries the Lease's resourceVersion, and expiry is timed on this replica's own
//! clock from when it last saw the Lease change, so nodes' clocks need not agree. The Lease crates
//! for kube do neither. The table's safety does not rest on the election, since a pool's status is
//! written with its resourceVersion too.

use std::{net::SocketAddr, time::Duration};

use hitlane_daemon::Backoff;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::{Api, ResourceExt};
use tokio::{sync::watch, time::Instant};
use tokio_util::sync::CancellationToken;

use crate::api;

/// How long a Lease that nobody renews keeps others out.
const DURATION: Duration = Duration::from_secs(10);
/// A leader that has not renewed for this long steps down when its pause ends. That is at most
/// `RENEW_PERIOD` later, and so before another replica may take over.
const RENEW_DEADLINE: Duration = Duration::from_secs(7);
const RENEW_PERIOD: Duration = Duration::from_secs(2);
const POLL_PERIOD: Duration = Duration::from_secs(1);
const _: () = assert!(RENEW_DEADLINE.as_secs() + RENEW_PERIOD.as_secs() < DURATION.as_secs());
/// Where the holder serves xDS, so that followers can relay reports to it.
const ADDRESS_ANNOTATION: &str = "hitlane.dev/address";

/// This replica's part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It holds the Lease, and is the only one that writes.
    Leader,
    /// It only serves. The address is the leader's, if there is one.
    Follower(Option<SocketAddr>),
}

/// One replica's candidacy.
pub struct Election {
    api: Api<Lease>,
    name: String,
    identity: String,
    address: SocketAddr,
    /// The Lease's last resourceVersion, and when this replica first saw it.
    observed: Option<(Option<String>, Instant)>,
}

impl Election {
    /// A candidate for the Lease `name`, which serves xDS on `address`.
    pub fn new(api: Api<Lease>, name: &str, identity: &str, address: SocketAddr) -> Self {
        Self {
            api,
            name: name.to_owned(),
            identity: identity.to_owned(),
            address,
            observed: None,
        }
    }

    /// Keeps `role` current until `stop`, then gives the Lease up so that a successor need not wait.
    pub async fn run(mut self, role: watch::Sender<Role>, stop: CancellationToken) {
        let set = |new: Role| {
            if role.send_if_modified(|old| std::mem::replace(old, new) != new) {
                tracing::info!(role = ?new, "role changed");
            }
        };
        let mut step_down_at = None;
        let mut backoff = Backoff::for_reads();
        while !stop.is_cancelled() {
            let started = Instant::now();
            let deadline = step_down_at.unwrap_or(started + RENEW_DEADLINE);
            let mut pause = POLL_PERIOD;
            match tokio::time::timeout_at(deadline, self.attempt()).await {
                Ok(Ok(new)) => {
                    step_down_at = (new == Role::Leader).then_some(started + RENEW_DEADLINE);
                    if new == Role::Leader {
                        pause = RENEW_PERIOD;
                    }
                    set(new);
                }
                Ok(Err(error)) if api::is_stale(&error) => {}
                Ok(Err(error)) => {
                    tracing::warn!(error = api::describe(&error), "cannot reach the Lease");
                    // A leader has only until its deadline.
                    if step_down_at.is_none() {
                        pause = pause.max(backoff.failed());
                    }
                }
                Err(_) => tracing::warn!("the API server did not answer about the Lease in time"),
            }
            if step_down_at.take_if(|at| *at <= Instant::now()).is_some() {
                set(Role::Follower(None));
            }
            stop.run_until_cancelled(tokio::time::sleep(pause)).await;
        }
        if step_down_at.is_some() {
            set(Role::Follower(None));
            if let Err(error) = api::call(self.release()).await {
                tracing::warn!(error = api::describe(&error), "cannot release the Lease");
            }
        }
    }

    async fn attempt(&mut self) -> kube::Result<Role> {
        let Some(mut lease) = self.api.get_opt(&self.name).await? else {
            let mut lease = Lease::default();
            lease.metadata.name = Some(self.name.clone());
            self.claim(&mut lease);
            self.api.create(&api::post(), &lease).await?;
            return Ok(Role::Leader);
        };
        let version = lease.resource_version();
        self.observed.take_if(|(seen, _)| *seen != version);
        let (_, since) = self.observed.get_or_insert((version, Instant::now()));
        if holder(&lease).is_some_and(|other| other != self.identity) && since.elapsed() < DURATION
        {
            let address = lease.annotations().get(ADDRESS_ANNOTATION);
            return Ok(Role::Follower(address.and_then(|a| a.parse().ok())));
        }
        self.claim(&mut lease);
        self.api.replace(&self.name, &api::post(), &lease).await?;
        Ok(Role::Leader)
    }

    fn claim(&self, lease: &mut Lease) {
        let now = MicroTime(Timestamp::now());
        let renewing = holder(lease) == Some(&self.identity);
        let annotations = lease.annotations_mut();
        annotations.insert(ADDRESS_ANNOTATION.into(), self.address.to_string());
        let spec = lease.spec.get_or_insert_default();
        if !renewing {
            spec.holder_identity = Some(self.identity.clone());
            spec.acquire_time = Some(now.clone());
            spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |n| n.wrapping_add(1)));
        }
        spec.lease_duration_seconds = Some(DURATION.as_secs() as i32);
        spec.renew_time = Some(now);
    }

    async fn release(&self) -> kube::Result<()> {
        let mut lease = self.api.get(&self.name).await?;
        if holder(&lease) == Some(&self.identity) {
            lease.spec.get_or_insert_default().holder_identity = None;
            self.api.replace(&self.name, &api::post(), &lease).await?;
        }
        Ok(())
    }
}

fn holder(lease: &Lease) -> Option<&str> {
    let holder = lease.spec.as_ref()?.holder_identity.as_deref();
    holder.filter(|holder| !holder.is_empty())
}
