//! The leader's work: one task a pool.
//!
//! ```text
//!  roster ─► round ─► worker ─► ContentPool status, backup annotation, Events
//!  (who is    (plan,     └────► servers ─► writer ─► CacheServers
//!   there)    status)
//! ```
//!
//! Only `worker` and `writer` do I/O. They run side by side, so that the statuses of a thousand
//! CacheServers never hold up the table.

mod backup;
mod conditions;
mod roster;
mod round;
mod servers;
#[cfg(test)]
mod tests;
mod worker;
mod writer;

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, SystemTime},
};

use hitlane_routing::{Control, Millis, millis};
use kube::{Client, ResourceExt};
use parking_lot::Mutex;
pub use round::Summary;
use tokio::sync::{Notify, watch};
use tokio_util::task::AbortOnDropHandle;

use crate::{cluster::Cluster, events::Events, lease::Role, metrics::Counters, store::Key};

/// What the pools' tasks work with.
#[derive(Clone)]
pub struct Context {
    pub client: Client,
    pub cluster: Arc<Cluster>,
    pub counters: Arc<Counters>,
    pub events: Events,
}

/// What others may touch of a pool that is being planned.
#[derive(Default)]
pub struct Handle {
    /// Signalled when something that the plan depends on has changed.
    pub wake: Notify,
    /// Where reports go.
    pub control: Mutex<Control>,
    /// The result of the last round that is in status.
    pub summary: watch::Sender<Option<Arc<Summary>>>,
}

/// Keeps one task running for each pool while this replica leads, and none while it does not.
pub async fn lead(context: Context, mut role: watch::Receiver<Role>) {
    let cluster = &context.cluster;
    cluster.synced().await;
    // By UID too: a pool that is deleted and made again starts afresh.
    let mut tasks = BTreeMap::<(Key, Option<String>), (Arc<Handle>, AbortOnDropHandle<()>)>::new();
    loop {
        let leading = *role.borrow_and_update() == Role::Leader;
        let pools = cluster.pools.all().into_iter().filter(|_| leading);
        let mut running = std::mem::take(&mut tasks);
        for id in pools.filter_map(|(key, pool)| Some((key, pool.as_ref().as_ref()?.uid()))) {
            // A task ends by itself only in a panic, which must not stop the pool for good.
            let alive = running.remove(&id).filter(|(_, task)| !task.is_finished());
            let task = alive.unwrap_or_else(|| start(&context, &id.0));
            tasks.insert(id, task);
        }
        drop(running);
        let handles = tasks
            .iter()
            .map(|((key, _), (handle, _))| (key.clone(), handle.clone()));
        *cluster.workers.write() = handles.collect();
        tokio::select! {
            Ok(()) = role.changed() => {}
            () = cluster.pools_changed.notified() => {}
            () = tokio::time::sleep(Duration::from_secs(10)) => {}
        }
    }
}

fn start(context: &Context, key: &Key) -> (Arc<Handle>, AbortOnDropHandle<()>) {
    let handle = Arc::<Handle>::default();
    let (context, key, shared) = (context.clone(), key.clone(), handle.clone());
    let task = tokio::spawn(async move {
        tokio::join!(
            worker::run(&context, &key, &shared),
            writer::run(&context, &key, &shared)
        );
    });
    (handle, AbortOnDropHandle::new(task))
}

/// The time on the clock that plans are stored by.
pub fn now() -> Millis {
    since_epoch(SystemTime::now())
}

fn since_epoch(time: SystemTime) -> Millis {
    millis(
        time.duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default(),
    )
}

/// `a, b, c, d, e and 7 more`: a message must stay short in a pool of any size.
fn listing<T: AsRef<str>>(names: impl IntoIterator<Item = T>, separator: &str) -> String {
    let mut names = names.into_iter();
    let first: Vec<_> = names
        .by_ref()
        .take(5)
        .map(|name| name.as_ref().to_owned())
        .collect();
    match names.count() {
        0 => first.join(separator),
        more => format!("{} and {more} more", first.join(separator)),
    }
}
