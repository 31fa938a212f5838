//! Keeps a cache's index within its bounds, and in step with nginx's folder.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hitlane_caches::nginx::{self, file::Mark};
use hitlane_routing::fill::Problem;
use hitlane_routing::fill::invalidation::Invalidation;
use tokio::io::{Interest, unix::AsyncFd};
use tokio::time::{sleep, timeout};

use super::cache::{Cache, Store, now};
use super::folder::{Arrival, Folder};
use super::index::MAX_ENTRIES;
use super::pool::PoolAgent;
use super::{errors, rewritten};

const TICK: Duration = Duration::from_secs(1);
const TRIM_EVERY: Duration = Duration::from_secs(60);

/// A larger index is counted only when it is trimmed.
const QUICK_TO_COUNT: u64 = 100_000;

/// Files that come and go within this time share one transaction.
const GATHER_FOR: Duration = Duration::from_millis(5);

/// nginx does not say which request a file is for, so it keeps this many entries for each, and some more.
const ENTRIES_A_FILE: u64 = 4;
const SPARE_ENTRIES: u64 = 10_000;

/// Opens nginx's folder, unless it is open. `None` if it cannot be.
pub(super) async fn open_folder(
    pool: &Arc<PoolAgent>,
    cache: &Arc<Cache>,
    setup: &nginx::Setup,
) -> Option<()> {
    let within = setup.folder.strip_prefix("/").ok()?;
    let root = pool.options.root.clone().unwrap_or("/".into()).join(within);
    let (key, weak) = (
        setup.key.clone(),
        (Arc::downgrade(pool), Arc::downgrade(cache)),
    );
    let judge = move |arrival| {
        weak.0
            .upgrade()
            .zip(weak.1.upgrade())
            .is_some_and(|(pool, cache)| judge(&pool, &cache, arrival))
    };
    let opened = cache.with(move |store| {
        let is_new = store
            .folder
            .take_if(|it| it.layout.root != root || it.key != key || it.is_gone());
        if store.folder.is_none() {
            store.folder = Folder::open(root, key, &store.index, Box::new(judge)).ok();
        }
        Ok((
            store.folder.as_ref().map(|it| it.layout.clone()),
            is_new.is_some(),
        ))
    });
    let (layout, is_new) = opened.await?;
    if is_new {
        cache.emptied.store(now(), Relaxed);
    }
    let before = std::mem::replace(&mut *cache.layout.lock(), layout.clone());
    if before.as_ref().map(Arc::as_ptr) != layout.as_ref().map(Arc::as_ptr) {
        cache.folder_opened.notify_one();
    }
    layout.map(drop)
}

/// Says whether a new file is to stay.
fn judge(pool: &PoolAgent, cache: &Cache, arrival: Arrival) -> bool {
    let misfit = match arrival {
        Arrival::FromOrigin(object, stamp) => {
            pool.announce(Invalidation::Replaced {
                object,
                stamp,
                by: cache.id,
            });
            return true;
        }
        // It has replaced an error.
        Arrival::Filled(_, mark) if mark == Mark::default() => return false,
        Arrival::Filled(object, mark) if object.subject == mark.subject => {
            cache.has_filled.store(true, Relaxed);
            return mark.expiry > 0
                && !(pool.recent.lock()).bars(object, mark.url, mark.stamp, mark.source, now());
        }
        Arrival::Filled(..) => Problem::OtherKey,
        Arrival::OtherFormat => Problem::OtherFormat,
    };
    *cache.misfit.lock() = Some(misfit);
    cache.recheck.notify_one();
    false
}

/// Follows whichever folder is open.
pub(super) async fn follow_folder(cache: Arc<Cache>) {
    loop {
        tokio::select! {
            Some(()) = follow(&cache) => {}
            () = cache.folder_opened.notified() => {}
        }
    }
}

async fn follow(cache: &Cache) -> Option<()> {
    let signal = cache
        .with(|store| Ok(store.folder.as_ref().map(Folder::signal)))
        .await??;
    #[expect(
        deprecated,
        reason = "what replaces it is unsafe, and this descriptor is owned"
    )]
    let signal = AsyncFd::with_interest(signal.ok()?, Interest::READABLE).ok()?;
    let mut is_indexed = false;
    loop {
        let step = cache.with(|store| {
            let Some(folder) = &mut store.folder else {
                return Ok((false, false));
            };
            folder.follow(&store.index);
            let has_more = folder.find_stems(&store.index, now()).unwrap_or(false);
            Ok((folder.is_scanning() || has_more, folder.is_gone()))
        });
        let (has_more, is_gone) = step.await.unwrap_or_default();
        if is_gone {
            cache.recheck.notify_one();
        }
        if !has_more {
            if !std::mem::replace(&mut is_indexed, true) {
                tracing::info!("the files of member {} are indexed", cache.name);
            }
            sleep(GATHER_FOR).await;
            if let Ok(ready) = timeout(TICK, signal.readable()).await {
                ready.ok()?.clear_ready();
            }
        }
    }
}

/// After a failure, such as a full disk, it drops a tenth of the entries.
pub(super) async fn trim(cache: Arc<Cache>) {
    let mut trimmed = Instant::now();
    loop {
        sleep(10 * TICK).await;
        errors::trim(&cache).await;
        rewritten::sift(&cache).await;
        let has_failed = cache.take_failure();
        let is_due = has_failed || trimmed.elapsed() >= TRIM_EVERY;
        if is_due || cache.objects.load(Relaxed) < QUICK_TO_COUNT {
            let count = cache.with(|store| store.index.count("entries")).await;
            cache.objects.store(count.unwrap_or(0), Relaxed);
        }
        if !is_due {
            continue;
        }
        let most = cache.with(move |store: &mut Store| {
            let mut most = MAX_ENTRIES;
            if let Some(folder) = store.folder.as_mut().filter(|it| !it.is_scanning()) {
                match folder.is_whole {
                    true => {
                        most =
                            most.min(ENTRIES_A_FILE * store.index.count("files")? + SPARE_ENTRIES)
                    }
                    false if !has_failed => folder.rescan(),
                    false => {}
                }
            }
            Ok(if has_failed {
                store.index.count("entries")? / 10 * 9
            } else {
                most
            })
        });
        let most = most.await.unwrap_or(MAX_ENTRIES);
        while cache.with(move |store| store.index.trim(most, now())).await == Some(true) {}
        cache.with(|store| rewritten::trim(&store.index)).await;
        trimmed = Instant::now();
    }
}
