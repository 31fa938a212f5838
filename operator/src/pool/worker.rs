//! Runs a pool's rounds, and stores their results in the ContentPool.

use std::{sync::Arc, time::Duration};

use hitlane_control::{Planner, TICK, clock::now};
use hitlane_crds::{CacheServer, ContentPool, ContentPoolStatus, names::BACKUP_ANNOTATION};
use hitlane_daemon::Backoff;
use hitlane_routing::{MAX_REPORT_INTERVAL, purge::Store};
use kube::{Api, ResourceExt, api::Patch};
use serde_json::json;
use tokio::time::Instant;

use super::backup::Rewrite;
use super::context::Context;
use super::handle::Handle;
use super::membership::{Membership, Sources};
use super::round::{InForce, Round, is_urgent};
use super::size;
use crate::{api, pod::store, rate_limiter::RateLimiter, store::Key};

/// How often traffic figures and the backup annotation may be written.
pub const SLOW_PERIOD: Duration = Duration::from_secs(5);

/// A pool whose members flap must not fill etcd with Events. The log still has them all.
const EVENT_BURST: u32 = 50;
const EVENT_GAP: Duration = Duration::from_secs(5);

pub struct Worker<'a> {
    context: &'a Context,
    key: &'a Key,
    backoff: Backoff,
    handle: &'a Handle,
    api: Api<ContentPool>,
    started: Instant,
    figures_due: Instant,
    backup_due: Instant,
    events: RateLimiter,
    /// A resourceVersion that is known to be old. Planning waits until the watch has a newer one.
    superseded: Option<String>,
}

impl Planner for Worker<'_> {
    /// It bounds the rate of writes and of pushes.
    const MIN_GAP: Duration = Duration::from_millis(200);

    async fn round(&mut self) -> Option<Duration> {
        let (namespace, name) = self.key;
        let stored = self.context.cluster.pools.get(namespace, name)?;
        let pool = (*stored)
            .as_ref()
            .filter(|pool| pool.resource_version() != self.superseded)?;
        let (round, next) = self.plan(pool, namespace);
        match self.store(pool, round).await {
            Ok(()) => return Some(next),
            Err(error) if api::is_stale(&error) => self.superseded = pool.resource_version(),
            Err(error) => {
                let pool = pool.pool_name();
                let error = api::describe(&error);
                tracing::warn!(%pool, error, "cannot write the pool; will retry");
                self.backoff.wait().await;
            }
        }
        None
    }
}

impl<'a> Worker<'a> {
    pub fn new(context: &'a Context, key: &'a Key, handle: &'a Handle) -> Self {
        let started = Instant::now();
        Self {
            context,
            key,
            backoff: Backoff::for_writes(),
            handle,
            api: Api::namespaced(context.client.clone(), &key.0),
            started,
            figures_due: started,
            backup_due: started,
            events: RateLimiter::new(EVENT_BURST, EVENT_GAP),
            superseded: None,
        }
    }

    /// A round, and how soon the next is due.
    fn plan(&self, pool: &ContentPool, namespace: &str) -> (Round, Duration) {
        let cluster = &self.context.cluster;
        let now = now();
        let name = pool.name_any();
        let mut in_force = match InForce::of(pool) {
            Ok(in_force) => in_force,
            Err(error) => return (Round::never_valid(pool, &error, now), TICK),
        };
        if let Some(fill) = &mut in_force.settings.fill {
            *fill = cluster.fill_keys(&pool.pool_name()).unwrap_or_default();
        }
        let pods = (in_force.spec.members(&name))
            .map(|(selector, _)| {
                cluster
                    .pods
                    .select(namespace, |pod| selector.matches(&pod.labels))
            })
            .unwrap_or_default();
        let of_pool =
            |server: &Option<CacheServer>| server.as_ref().is_some_and(|s| s.spec.pool == name);
        let servers = cluster.servers.select(namespace, of_pool);
        let sources = Sources {
            pods: pods.iter().map(Arc::as_ref).collect(),
            servers: servers.iter().flat_map(Arc::as_ref).collect(),
            zone_of_node: &|node| cluster.zone_of_node(node),
        };
        let mut membership = Membership::new(&name, &in_force.spec, &sources, now);
        membership.is_port_open = *self.handle.is_port_open.lock();
        let survives = |life: &str| {
            let pod = cluster.pods.get(namespace, store::pod_name(life));
            pod.is_some_and(|it| !it.finished && it.store == Store::Transient(life.into()))
        };
        let controller = &self.handle.controller;
        let tier = self.handle.tier.lock().clone();
        let mut round = Round::new(
            pool,
            &in_force,
            &mut membership,
            controller,
            &survives,
            &tier,
            now,
        );
        round.status.operator_namespace = Some(self.context.config.namespace.clone());
        round.status.table.iter_mut().for_each(size::shed);
        let leaving = membership
            .entries
            .values()
            .filter_map(|entry| entry.spec.leave_by?.checked_sub(now));
        (
            round,
            leaving.map(Duration::from_millis).fold(TICK, Duration::min),
        )
    }

    async fn store(&mut self, pool: &ContentPool, mut round: Round) -> kube::Result<()> {
        let never = ContentPoolStatus::default();
        let old = pool.status.as_ref().unwrap_or(&never);
        let new = &mut round.status;
        // A new leader has not heard from every client yet, and must not say that they are gone.
        if new.clients < old.clients && self.started.elapsed() < MAX_REPORT_INTERVAL + SLOW_PERIOD {
            new.clients = old.clients;
            new.figures = old.figures.clone();
            if let Some(summary) = &mut round.summary {
                (summary.status.clients, summary.status.figures) =
                    (old.clients, old.figures.clone());
                summary.incomplete = true;
            }
        }
        let now = Instant::now();
        if is_urgent(old, new) || (old != new && now >= self.figures_due) {
            self.write_status(pool, new).await?;
            self.figures_due = now + SLOW_PERIOD;
            for notice in round.notices {
                self.context.events.publish(pool, notice, &mut self.events);
            }
        } else if let Some(Rewrite(backup)) = round.backup.filter(|_| now >= self.backup_due) {
            self.backup_due = now + SLOW_PERIOD;
            self.write_backup(pool, backup).await?;
        }

        self.handle
            .summary
            .send_replace(round.summary.map(Arc::new));
        Ok(())
    }

    /// The resourceVersion makes this fail if anyone else has written since the plan's basis.
    async fn write_status(
        &mut self,
        pool: &ContentPool,
        status: &ContentPoolStatus,
    ) -> kube::Result<()> {
        let patch = api::json_patch(json!([
            {"op": "replace", "path": "/metadata/resourceVersion", "value": pool.resource_version()},
            {"op": "add", "path": "/status", "value": status},
        ]))?;
        let written = api::call(
            self.api
                .patch_status(&pool.name_any(), &api::patch(), &patch),
        )
        .await;
        self.wrote(pool, written)
    }

    async fn write_backup(
        &mut self,
        pool: &ContentPool,
        backup: Option<String>,
    ) -> kube::Result<()> {
        let patch = Patch::Merge(json!({"metadata": {
            "resourceVersion": pool.resource_version(),
            "annotations": {BACKUP_ANNOTATION: backup},
        }}));
        let written = api::call(self.api.patch(&pool.name_any(), &api::patch(), &patch)).await;
        self.wrote(pool, written)
    }

    fn wrote(
        &mut self,
        pool: &ContentPool,
        written: kube::Result<ContentPool>,
    ) -> kube::Result<()> {
        self.context.counters.write("ContentPool", &written);
        if written?.resource_version() != pool.resource_version() {
            self.superseded = pool.resource_version();
        }
        Ok(())
    }
}
