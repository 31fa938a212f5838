//! Starts and stops the pools' tasks.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use hitlane_routing::PoolName;
use kube::ResourceExt;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::{context::Context, handle::Handle, port, tier, worker::Worker, writer};
use crate::lease::Role;
use crate::purge::secrets::{self, Secrets};
use crate::store::Key;

/// Keeps one task running for each pool while this replica leads, and none while it does not.
pub async fn lead(context: Context, role: watch::Receiver<Role>) {
    let pools = &context.cluster.pools;
    context.cluster.synced().await;
    let is_gone = |pool: &PoolName| pools.get(&pool.namespace, &pool.name).is_none();
    let sweeping = secrets::sweep(&context.secrets, is_gone, || *role.borrow() == Role::Leader);
    tokio::join!(run_tasks(&context, role.clone()), sweeping);
}

async fn run_tasks(context: &Context, mut role: watch::Receiver<Role>) {
    let cluster = &context.cluster;
    // By UID too: a pool that is deleted and made again starts afresh.
    let mut tasks = BTreeMap::<(Key, Option<String>), (Arc<Handle>, AbortOnDropHandle<()>)>::new();
    loop {
        let leading = *role.borrow_and_update() == Role::Leader;
        let pools = cluster.pools.all().into_iter().filter(|_| leading);
        let mut running = std::mem::take(&mut tasks);
        for id in pools.filter_map(|(key, pool)| Some((key, pool.as_ref().as_ref()?.uid()))) {
            // A task ends by itself only in a panic, which must not stop the pool for good.
            let alive = running.remove(&id).filter(|(_, task)| !task.is_finished());
            let task = alive.unwrap_or_else(|| start(context, &id.0));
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
    let (namespace, name) = key.clone();
    let pool = PoolName { namespace, name };
    let storage = Secrets::new(context.secrets.clone(), context.counters.clone(), &pool);
    let handle = Arc::new(Handle::new(pool));
    let context = context.clone();
    let key = key.clone();
    let shared = handle.clone();
    let task = tokio::spawn(async move {
        tokio::join!(
            (shared.controller).run(Worker::new(&context, &key, &shared), storage),
            writer::run(&context, &key, &shared),
            tier::run(&context, &key, &shared),
            port::run(&shared),
        );
    });
    (handle, AbortOnDropHandle::new(task))
}
