//! Writes a pool's CacheServers, one at a time and at a bounded rate.

use std::{collections::HashMap, sync::Arc, time::Duration};

use hitlane_control::clock::now;
use hitlane_crds::CacheServer;
use hitlane_daemon::Backoff;
use kube::api::{DeleteParams, Patch, Preconditions};
use kube::{Api, ResourceExt};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::context::Context;
use super::handle::Handle;
use super::servers::{Change, changes};
use super::worker::SLOW_PERIOD;
use crate::{api, rate_limiter::RateLimiter, store::Key};

/// After each write, so a pool makes at most 50 a second.
const PAUSE: Duration = Duration::from_millis(20);
/// Between two writes of one object, which gives the watch time to show the first.
const OBJECT_GAP: Duration = Duration::from_millis(500);
const RETRY_GAP: Duration = Duration::from_secs(10);
/// Traffic alone causes about five writes a second in a pool of any size.
const FIGURES_GAP_PER_MEMBER: Duration = Duration::from_millis(200);
/// Writes before the work is planned again, so that a backlog does not write stale statuses.
const BATCH: u32 = 25;

/// Follows the pool's summaries for ever.
pub async fn run(context: &Context, (namespace, name): &Key, handle: &Handle) {
    let cluster = &context.cluster;
    let mut summaries = handle.summary.subscribe();
    let api = Api::<CacheServer>::namespaced(context.client.clone(), namespace);
    // When each object may next be written.
    let mut resting = HashMap::<String, Instant>::new();
    let mut figures = RateLimiter::new(BATCH, FIGURES_GAP_PER_MEMBER);
    let mut backlog = false;
    let mut backoff = Backoff::for_writes();
    while backlog || summaries.changed().await.is_ok() {
        backlog = false;
        let summary = summaries.borrow_and_update().clone();
        let stored = cluster.pools.get(namespace, name);
        let pool = stored.as_deref().and_then(Option::as_ref);
        // What is made for a pool that is being deleted would only be collected again.
        let pool = pool.filter(|pool| pool.metadata.deletion_timestamp.is_none());
        let Some((pool, summary)) = pool.zip(summary) else {
            continue;
        };
        let of_pool =
            |server: &Option<CacheServer>| server.as_ref().is_some_and(|s| s.spec.pool == *name);
        let stored_servers = cluster.servers.select(namespace, of_pool);
        let servers: Vec<_> = stored_servers.iter().flat_map(Arc::as_ref).collect();
        let is_taken = |name: &str| cluster.servers.get(namespace, name).is_some();
        let figures_gap = SLOW_PERIOD.max(FIGURES_GAP_PER_MEMBER * servers.len() as u32);
        let started = Instant::now();
        resting.retain(|_, until| *until + figures_gap > started);

        let mut budget = BATCH;
        for change in changes(pool, &summary, &servers, is_taken, now()) {
            let is_figures = matches!(change, Change::Figures(..));
            let rests = resting
                .get(change.name())
                .is_some_and(|until| is_figures || *until > started);
            if rests || (is_figures && !figures.take(started)) {
                continue;
            }
            let written = write(&api, &change).await;
            context.counters.write("CacheServer", &written);
            let mut gap = OBJECT_GAP;
            let mut pause = PAUSE;
            if let Some(error) = written.err().filter(|error| !api::is_stale(error)) {
                let is_refusal = api::is_refusal(&error);
                let server = change.name();
                let error = api::describe(&error);
                tracing::warn!(
                    namespace,
                    server,
                    error,
                    "cannot write a CacheServer; will retry"
                );
                // If all are refused, as for want of a right, that is five tries a second.
                gap = RETRY_GAP.max(FIGURES_GAP_PER_MEMBER * summary.members.len() as u32);
                // A refusal, as by a quota, may be of this object alone, and must not slow the others.
                if !is_refusal {
                    pause = backoff.failed();
                    budget = 1;
                }
            }
            resting.insert(change.name().to_owned(), Instant::now() + gap);
            sleep(pause).await;
            budget -= 1;
            if budget == 0 {
                backlog = true;
                break;
            }
        }
    }
}

async fn write(servers: &Api<CacheServer>, change: &Change<'_>) -> kube::Result<()> {
    let name = change.name();
    match change {
        Change::Create(server) => api::call(servers.create(&api::post(), server))
            .await
            .map(drop),
        Change::Adopt(_, owner) => {
            let patch = Patch::Merge(json!({"metadata": {"ownerReferences": [owner]}}));
            api::call(servers.patch(name, &api::patch(), &patch))
                .await
                .map(drop)
        }
        Change::Delete(server) => {
            // Not if a user has just edited it.
            let unchanged = Preconditions {
                resource_version: server.resource_version(),
                uid: server.uid(),
            };
            let params = DeleteParams::default().preconditions(unchanged);
            api::call(servers.delete(name, &params)).await.map(drop)
        }
        Change::Status(_, status) | Change::Figures(_, status) => {
            let patch =
                api::json_patch(json!([{"op": "add", "path": "/status", "value": status}]))?;
            api::call(servers.patch_status(name, &api::patch(), &patch))
                .await
                .map(drop)
        }
    }
}
