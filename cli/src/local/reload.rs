//! Following edits to the manifests.
//!
//! The files are read again and compared. Unlike change notifications, that works for editors that
//! rename, for the symbolic links of a mounted ConfigMap, and on network file systems.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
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

/// Applies each good edit to `plane`, for ever. `sources` is what the files held at the start.
pub(super) async fn follow(
    paths: Vec<PathBuf>,
    sources: Vec<Source>,
    served: Vec<PoolName>,
    plane: Plane,
) {
    let mut handled = Ok(sources);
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
        match sources.and_then(|sources| load(&Manifests::parse(&sources)?, &served)) {
            Ok(pools) => {
                plane.apply(pools);
                info!("reloaded");
            }
            Err(error) => error!("keeping the last good manifests: {error:#}"),
        }
    }
}
