//! Following edits to the manifests.
//!
//! The files are read again and compared. Unlike change notifications, that works for editors that
//! rename, for the symbolic links of a mounted ConfigMap, and on network file systems.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use hitlane_routing::PoolName;
use tracing::{error, info, warn};

use super::manifests::no_such_pool;
use super::{Manifests, Plane, Pools, Source};

const INTERVAL: Duration = Duration::from_millis(200);

/// The pools in `manifests`, which must still have every pool in `served`.
pub(super) fn load(manifests: &Manifests, served: &[PoolName]) -> anyhow::Result<Pools> {
    let pools = manifests.pools()?;
    if let Some(missing) = served.iter().find(|name| !pools.contains_key(name)) {
        return Err(no_such_pool(missing, &pools)).context("--listen");
    }
    for warning in manifests.warnings() {
        warn!("{warning}");
    }
    for (name, _) in pools.iter().filter(|(_, pool)| pool.members.is_empty()) {
        warn!("ContentPool {name} has no CacheServer");
    }
    Ok(pools)
}

/// A command that fails leaves the file that it was to fill empty, and that is no edit.
fn refuse_emptied(sources: &[Source], in_force: &[Source]) -> anyhow::Result<()> {
    let is_empty = |source: &Source| source.text.trim().is_empty();
    for Source { name, .. } in sources.iter().filter(|source| is_empty(source)) {
        ensure!(
            !in_force
                .iter()
                .any(|old| old.name == *name && !is_empty(old)),
            "{name} has become empty; to remove its objects, leave a comment in it"
        );
    }
    Ok(())
}

/// Applies each good edit to `plane`, for ever. `in_force` is what the files held at the start.
pub(super) async fn follow(
    paths: Vec<PathBuf>,
    mut in_force: Vec<Source>,
    served: Vec<PoolName>,
    plane: Plane,
) {
    let mut handled = Ok(in_force.clone());
    let mut previous = handled.clone();
    loop {
        tokio::time::sleep(INTERVAL).await;
        let read = tokio::task::block_in_place(|| Source::read_all(&paths))
            .map_err(|error| format!("{error:#}"));
        // A file that is still being written could be valid with half of its members.
        let at_rest = read == previous;
        previous = read;
        if !at_rest || previous == handled {
            continue;
        }
        handled = previous.clone();
        let sources = handled.clone().map_err(anyhow::Error::msg);
        // A large file takes seconds, which the proxies on this thread must not wait for.
        let loaded = tokio::task::block_in_place(|| {
            let sources = sources?;
            let manifests = Manifests::parse(&sources)?;
            refuse_emptied(&sources, &in_force)?;
            anyhow::Ok((load(&manifests, &served)?, manifests.objects(), sources))
        });
        match loaded {
            Ok((pools, objects, sources)) => {
                in_force = sources;
                plane.apply(pools);
                plane.set_objects(objects);
                info!("reloaded");
            }
            Err(error) => error!("keeping the last good manifests: {error:#}"),
        }
    }
}
