//! The aggregated discovery service, in its state-of-the-world form.
//!
//! A stream remembers what it last sent for each type, and sends again when that differs from
//! what is published. So a refused response is not repeated, and a slow client skips versions.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use envoy_types::pb::envoy::service::discovery::v3::{DiscoveryRequest, DiscoveryResponse};
use futures::future::select_all;
use hitlane_routing::PoolName;
use hyper::body::Incoming;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};
use tonic::Status;

use super::access::Access;
use super::host::Scope;
use super::rpc::{Reply, Rpc};
use super::tables::{Encoded, Slot};
use crate::grpc::{self, Inbox};
use crate::wire::{self, ClusterName};
use crate::{HEARTBEAT, STALL};

/// Envoy's first request lists every extension that it was built with, in about 50 KiB.
const MAX_REQUEST_BYTES: usize = 256 << 10;

/// The most resources of one type that a stream may ask for.
const MAX_NAMES: usize = 256;

pub struct Discovery {
    access: Access,
    inbox: Inbox<Incoming>,
    peer: Option<Peer>,
    clusters: Option<Subscription<ClusterName>>,
    endpoints: Option<Subscription<PoolName>>,
    watches: Vec<(PoolName, watch::Receiver<Slot>)>,
    /// How many responses have been sent.
    nonce: u64,
    refusals: u64,
    heartbeat_at: Instant,
    /// Envoy deletes a cluster that a response leaves out, and a replica that has just started may
    /// not have published every pool. Until this time, a response with a gap is held back.
    patient_until: Option<Instant>,
}

struct Peer {
    id: String,
    /// Whether it is Hitlane's own client, which expects heartbeats.
    is_sidecar: bool,
    /// What a wildcard request for clusters stands for.
    clusters: Vec<String>,
}

struct Subscription<N> {
    names: Vec<N>,
    /// The digest of each resource in the last response.
    sent: Option<Vec<u64>>,
}

impl<N: PartialEq> Subscription<N> {
    /// Returns whether the names have changed. If not, the request was an ACK or a NACK.
    fn update(this: &mut Option<Self>, names: Vec<N>) -> bool {
        let changed = this.as_ref().is_none_or(|old| old.names != names);
        if changed {
            *this = Some(Self { names, sent: None });
        }
        changed
    }

    /// Notes `resources` as sent, and returns whether they are news.
    fn advance(&mut self, resources: &[Encoded]) -> bool {
        let digests = Some(resources.iter().map(|resource| resource.digest).collect());
        std::mem::replace(&mut self.sent, digests) != self.sent
    }
}

impl Rpc for Discovery {
    async fn next(&mut self) -> Reply {
        loop {
            // A request that names no pool has had no token checked, and earns no response.
            let admitted = self.access.is_admitted();
            if admitted && let Some(reply) = self.heartbeat().or_else(|| self.news()) {
                return Ok(reply);
            }
            let deadlines = [admitted.then_some(self.heartbeat_at), self.patient_until];
            let wake_at = deadlines
                .into_iter()
                .flatten()
                .fold(self.access.recheck_at(), Ord::min);
            tokio::select! {
                request = self.inbox.next() => {
                    // Boxed, because a request is large and every idle stream would keep room for it.
                    Box::pin(self.handle(request?.ok_or_else(|| Status::ok(""))?)).await?;
                }
                () = any_change(&mut self.watches) => {}
                () = sleep_until(wake_at) => {
                    self.patient_until.take_if(|until| *until <= wake_at);
                    if self.access.recheck_at() <= wake_at {
                        self.access.recheck().await?;
                    }
                }
            }
        }
    }
}

impl Discovery {
    pub fn new(access: Access, body: Incoming) -> Self {
        Self {
            access,
            inbox: Inbox::new(body, MAX_REQUEST_BYTES),
            peer: None,
            clusters: None,
            endpoints: None,
            watches: Vec::new(),
            nonce: 0,
            refusals: 0,
            heartbeat_at: Instant::now(),
            patient_until: Some(Instant::now() + STALL / 2),
        }
    }

    async fn handle(&mut self, request: DiscoveryRequest) -> Result<(), Status> {
        let DiscoveryRequest {
            node,
            error_detail,
            type_url,
            resource_names: names,
            ..
        } = { request };
        let peer = match (&mut self.peer, node) {
            (Some(peer), _) => peer,
            (peer, Some(node)) => peer.insert(Peer {
                is_sidecar: node.user_agent_name == wire::USER_AGENT,
                clusters: wire::wanted_clusters(&node),
                id: excerpt(&node.id),
            }),
            (None, None) => return Err(Status::invalid_argument("the first request has no node")),
        };
        // A client can write one line to the log for each response that it was sent.
        if let Some(error) = error_detail.filter(|_| self.refusals < self.nonce) {
            self.refusals += 1;
            self.access.shared.nacks.fetch_add(1, Relaxed);
            let client = &peer.id;
            let reason = excerpt(&error.message);
            tracing::warn!(?client, ?reason, "a client refused its configuration");
        }
        let changed = match type_url.as_str() {
            wire::ENDPOINTS => Subscription::update(&mut self.endpoints, parse(&names)?),
            wire::CLUSTERS => {
                let wildcard = names.is_empty() || names == ["*"];
                let names = if wildcard { &peer.clusters } else { &names };
                if names.is_empty() {
                    return Err(Status::invalid_argument(format!(
                        "name the clusters that you want, as NAMESPACE/POOL, in the node's \
                         metadata under {}",
                        wire::NODE_CLUSTERS
                    )));
                }
                Subscription::update(&mut self.clusters, parse(names)?)
            }
            // As xDS asks, types that this server does not have are left unanswered.
            _ => false,
        };
        if changed {
            self.watch_pools().await?;
        }
        Ok(())
    }

    async fn watch_pools(&mut self) -> Result<(), Status> {
        let clusters = self
            .clusters
            .iter()
            .flat_map(|all| &all.names)
            .map(|name| &name.pool);
        let endpoints = self.endpoints.iter().flat_map(|all| &all.names);
        let mut pools: Vec<PoolName> = clusters.chain(endpoints).cloned().collect();
        pools.sort();
        pools.dedup();
        self.access
            .require(pools.iter().cloned().map(Scope::Pool).collect())
            .await?;
        let tables = &self.access.shared.tables;
        self.watches = pools
            .into_iter()
            .map(|pool| (pool.clone(), tables.watch(&pool)))
            .collect();
        Ok(())
    }

    /// The first heartbeat goes ahead of the first table, so a sidecar never routes without its zone.
    /// Envoy gets none. As it sends no reports either, the host is told in their place that it is there.
    fn heartbeat(&mut self) -> Option<Vec<Bytes>> {
        let now = Instant::now();
        if now < self.heartbeat_at {
            return None;
        }
        self.heartbeat_at = now + HEARTBEAT;
        if !self.peer.as_ref()?.is_sidecar {
            let shared = &self.access.shared;
            (self.watches.iter()).for_each(|(pool, _)| shared.note_silent_client(pool));
            return None;
        }
        Some(vec![grpc::frame(&wire::heartbeat(
            self.access.grant().zone.as_deref(),
            self.access.grant().agent_secret.as_deref(),
        ))])
    }

    /// Clusters go ahead of their endpoints, which is the order that Envoy needs.
    fn news(&mut self) -> Option<Vec<Bytes>> {
        let published = |pool: &PoolName| {
            let found = self
                .watches
                .binary_search_by(|(name, _)| name.cmp(pool))
                .ok()?;
            self.watches[found].1.borrow().clone()
        };
        if let Some(clusters) = &mut self.clusters {
            let resources: Vec<Encoded> = (clusters.names.iter())
                .filter_map(|name| Some(published(&name.pool)?.cluster(name.balancer).clone()))
                .collect();
            let hold = resources.len() < clusters.names.len() && self.patient_until.is_some();
            if !hold && clusters.advance(&resources) {
                // A cluster that has changed stays warming until its endpoints are sent again.
                self.endpoints
                    .iter_mut()
                    .for_each(|endpoints| endpoints.sent = None);
                return Some(self.response(wire::CLUSTERS, resources));
            }
        }
        let endpoints = self.endpoints.as_mut()?;
        let resources: Vec<Encoded> = (endpoints.names.iter())
            .filter_map(|pool| Some(published(pool)?.endpoints.clone()))
            .collect();
        endpoints
            .advance(&resources)
            .then(|| self.response(wire::ENDPOINTS, resources))
    }

    fn response(&mut self, type_url: &str, resources: Vec<Encoded>) -> Vec<Bytes> {
        self.access.shared.pushes.fetch_add(1, Relaxed);
        self.nonce += 1;
        let version = resources
            .iter()
            .fold(0u64, |all, one| all.rotate_left(1) ^ one.digest);
        let head = DiscoveryResponse {
            version_info: format!("{version:016x}"),
            type_url: type_url.into(),
            nonce: self.nonce.to_string(),
            ..DiscoveryResponse::default()
        };
        grpc::frame_with(
            &head,
            resources
                .into_iter()
                .map(|resource| resource.field)
                .collect(),
        )
    }
}

async fn any_change(watches: &mut [(PoolName, watch::Receiver<Slot>)]) {
    if watches.is_empty() {
        return std::future::pending().await;
    }
    // No sender is dropped while it has a receiver, so this cannot fail.
    let _ = select_all(
        watches
            .iter_mut()
            .map(|(_, watch)| Box::pin(watch.changed())),
    )
    .await;
}

/// Sorted, because Envoy lists the same names in any order.
fn parse<N>(names: &[String]) -> Result<Vec<N>, Status>
where
    N: std::str::FromStr<Err: std::fmt::Display> + Ord,
{
    if names.len() > MAX_NAMES {
        return Err(Status::resource_exhausted(format!(
            "more than {MAX_NAMES} resources"
        )));
    }
    let parsed = names
        .iter()
        .map(|name| name.parse().map_err(|error: N::Err| error.to_string()));
    let mut parsed: Vec<N> = parsed
        .collect::<Result<_, _>>()
        .map_err(|why| Status::invalid_argument(excerpt(&why)))?;
    parsed.sort();
    parsed.dedup();
    Ok(parsed)
}

fn excerpt(text: &str) -> String {
    text.chars().take(512).collect()
}
