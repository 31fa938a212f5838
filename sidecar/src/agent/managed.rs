//! What the agent of a cache that the operator runs does beside its usual work.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{fs, io};

use hitlane_routing::Phase;

use super::pool::PoolAgent;
use super::reload::{Attempt, Reloader, put};

const TICK: Duration = Duration::from_millis(250);

/// On nginx's volume: the UID of the pool that keeps track of the purges which the volume misses.
const OWNER: &str = "owner";

/// In its place: the pool has been deleted while this member owed it none.
const RELEASED: &str = "released";

/// Runs for ever. `uid` is the pool's, and is given if the objects outlast the pod.
pub(crate) async fn run(pool: Arc<PoolAgent>, reloader: Arc<Reloader>, uid: Option<String>) {
    let mut attempt = Attempt::default();
    let mut has_failed = false;
    loop {
        let (pool, reloader, uid) = (pool.clone(), reloader.clone(), uid.clone());
        let step = tokio::task::spawn_blocking(move || {
            let result = step(&pool, &reloader, uid.as_deref(), &mut attempt);
            (attempt, result)
        });
        let (next, result) = step.await.unwrap_or((Attempt::default(), Ok(())));
        attempt = next;
        if !std::mem::replace(&mut has_failed, result.is_err())
            && let Err(error) = result
        {
            tracing::warn!(%error, "cannot write the cache's configuration; will retry");
        }
        tokio::time::sleep(TICK).await;
    }
}

fn step(
    pool: &PoolAgent,
    reloader: &Reloader,
    uid: Option<&str>,
    attempt: &mut Attempt,
) -> io::Result<()> {
    let Some(view) = pool.view() else {
        return Ok(());
    };
    if let Some(uid) = uid {
        let phases = (pool.caches().into_iter()).map(|it| pool.member(it.id).map(|it| it.phase));
        let is_free = pool.is_deleted.load(Relaxed) && phases.eq([Some(Phase::Active)]);
        claim(&reloader.member().folder, uid, is_free)?;
    }
    reloader.step(attempt, view.table.settings())
}

/// What a volume has missed under an earlier pool is not known, so it is emptied before nginx starts.
fn claim(volume: &Path, uid: &str, is_free: bool) -> io::Result<()> {
    let owner = fs::read_to_string(volume.join(OWNER)).unwrap_or_default();
    let objects = volume.join("objects");
    if ![uid, RELEASED].contains(&owner.as_str()) && objects.exists() {
        tracing::warn!("emptying the volume, which may have missed the purges of an earlier pool");
        fs::remove_dir_all(objects)?;
    }
    put(volume, OWNER, if is_free { RELEASED } else { uid })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_volume_keeps_its_objects_only_if_no_purge_can_have_been_forgotten() {
        for (is_released, next, stays) in
            [(false, "a", true), (false, "b", false), (true, "b", true)]
        {
            let volume = tempfile::tempdir().unwrap();
            let objects = volume.path().join("objects");
            claim(volume.path(), "a", is_released).unwrap();
            fs::create_dir(&objects).unwrap();
            claim(volume.path(), next, false).unwrap();
            assert_eq!(objects.exists(), stays);
            claim(volume.path(), "c", false).unwrap();
            assert!(!objects.exists());
        }
    }
}
