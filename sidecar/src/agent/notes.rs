//! Acts on what clients say: indexes what the cache holds, and announces what is new.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;
use hitlane_routing::Millis;
use hitlane_routing::fill::RequestHead;
use hitlane_routing::fill::invalidation::{Invalidation, ObjectId};
use hitlane_routing::fill::note::{Entry, Note, Stored};
use hitlane_routing::purge::Scope;
use tokio::time::timeout;

use super::cache::{Cache, now};
use super::{drop, errors, pool::PoolAgent, rewritten};

/// How long a write waits for the members that are not known to be slow.
const DROPPED_WITHIN: Duration = Duration::from_millis(250);

/// An object that the cache holds.
pub(super) struct Held {
    pub(super) entry: Entry,
    pub(super) stored: Option<Stored>,
    /// When a client last asked for it.
    pub(super) used: Millis,
    /// If so, its absence is no sign of a full cache.
    pub(super) may_be_gone: bool,
}

/// Each note comes with its age. Says of each whether it is a purge that must be repeated.
pub(super) async fn take_in(
    pool: &Arc<PoolAgent>,
    cache: &Arc<Cache>,
    notes: Vec<(Millis, Note)>,
) -> Vec<bool> {
    let now = now();
    let is_varnish = cache.is_varnish();
    let mut held = Vec::new();
    let mut asked = Vec::new();
    let mut has_writes = false;
    let mut purges = Vec::new();
    for (age, note) in notes {
        let at = now.saturating_sub(age);
        purges.push(match note {
            // Varnish says so of all that it stores.
            Note::Seen(seen) if is_varnish && !seen.is_hit && seen.stored.is_none() => None,
            Note::Seen(seen) => {
                if !is_varnish {
                    asked.push((seen.entry.request.clone(), at));
                }
                held.extend((!seen.is_unstored).then_some(Held {
                    may_be_gone: seen.may_be_gone(cache.emptied.load(Relaxed)),
                    entry: seen.entry,
                    stored: seen.stored,
                    used: at,
                }));
                None
            }
            Note::Written(urls) => {
                has_writes = true;
                (urls.into_iter())
                    .for_each(|url| pool.announce(Invalidation::Written { url, stamp: at }));
                None
            }
            Note::Purged { selection, missed } => {
                if let Some(view) = pool.view() {
                    (missed.into_iter())
                        .for_each(|it| pool.gate.lock().suspect(it, &view.table, now));
                }
                Some((selection, age))
            }
        });
    }
    let settled = purges.iter().map(|purge| async move {
        match purge {
            Some((selection, age)) => cache.fills.settle(selection, *age).await,
            None => false,
        }
    });
    let indexed = async {
        record(pool, cache, held).await;
        list_errors(pool, cache, asked).await;
        if has_writes {
            timeout(DROPPED_WITHIN, deliver(pool)).await.ok();
        }
    };
    tokio::join!(join_all(settled), indexed).0
}

async fn deliver(pool: &PoolAgent) {
    pool.logged.send_modify(|it| it.1 = it.0);
    let end = pool.logged.borrow().0;
    let peers: Vec<_> = pool.peers.lock().values().cloned().collect();
    for peer in peers.iter().filter(|it| !it.is_lagging.load(Relaxed)) {
        peer.reaches(end).await;
    }
}

/// Lists the requests for which nginx has no file, and clears those that a purge or a write has overtaken.
async fn list_errors(
    pool: &Arc<PoolAgent>,
    cache: &Arc<Cache>,
    asked: Vec<(RequestHead, Millis)>,
) -> Option<usize> {
    asked.first()?;
    let view = pool.view()?;
    let (pool, shared) = (pool.clone(), cache.clone());
    let overtaken = cache.with(move |store| {
        let (mut overtaken, mut stored) = (Vec::new(), Vec::new());
        let Some(folder) = &mut store.folder else {
            return Ok((overtaken, stored));
        };
        folder.follow(&store.index);
        for (request, at) in asked {
            let url = request.url();
            if !folder.holds(&store.index, &url, now())? {
                errors::list(&store.index, &request, at)?;
                if at <= shared.swept.load(Relaxed) || pool.recent.lock().is_written(&url, at) {
                    stored.extend(rewritten::of_url(&store.index, &url)?.first().map(|_| url));
                    overtaken.push(request);
                }
            }
        }
        Ok((overtaken, stored))
    });
    let (overtaken, stored) = overtaken.await?;
    for url in stored {
        rewritten::purge(&view, cache, Scope::Url(url)).await;
    }
    errors::clear_all(cache, overtaken).await
}

/// Indexes objects, and drops those that were replaced or written while they were on their way.
pub(super) async fn record(
    pool: &Arc<PoolAgent>,
    cache: &Arc<Cache>,
    held: Vec<Held>,
) -> Option<()> {
    if held.is_empty() {
        return None;
    }
    let (shared, member) = (pool.clone(), cache.id);
    let indexed = cache.with(move |store| {
        let now = now();
        let mut old = Vec::new();
        rewritten::note(store, held.iter().map(|it| &it.entry.request))?;
        for Held {
            entry,
            stored,
            used,
            may_be_gone,
        } in held
        {
            let order = store.index.put(&entry, stored, used, now)?;
            if may_be_gone {
                store.index.doubt(&entry)?;
            }
            // One that was known has had every invalidation. It can be a variant beside a newer one.
            let Some(Stored {
                id, stamp, source, ..
            }) = stored.filter(|_| order.is_ne())
            else {
                continue;
            };
            let url = entry.request.url();
            let object = ObjectId {
                subject: url.slot(),
                part: entry.request.part(),
                id,
            };
            if (shared.recent.lock()).bars(object, url.id(), stamp, source.unwrap_or(member), now) {
                old.push((entry.request, id));
            } else if order.is_gt() && source.is_none() {
                shared.announce(Invalidation::Replaced {
                    object,
                    stamp,
                    by: member,
                });
            }
        }
        Ok(old)
    });
    let old = indexed.await?;
    cache.has_news.store(true, Relaxed);
    drop::all(cache, old).await
}
