//! Has a cache store other members' objects, with no client waiting.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures::{StreamExt, stream};
use hitlane_routing::fill::note::Entry;
use hitlane_routing::fill::transfer::{AT_ONCE, Fullness, PROBE_EVERY, PROBES, Receipt, Taken};
use hitlane_routing::{MemberId, Millis};
use tokio::sync::Mutex;

use super::cache::{Cache, Purpose, now};
use super::notes::{self, Held};
use super::pool::PoolAgent;
use super::ticket::{Took, one};

/// Takes what it lacks of `entries` from `source`. Each comes with the time at which clients last used it.
pub(super) async fn all(
    pool: &Arc<PoolAgent>,
    cache: &Arc<Cache>,
    source: MemberId,
    entries: Vec<(Entry, Millis)>,
) -> Taken {
    // nginx writes two variants to the same file if it misses both at once.
    let turns: HashMap<_, _> = (entries
        .iter()
        .map(|it| (it.0.request.url().id(), Mutex::new(()))))
    .collect();
    let turns = &turns;
    let takes =
        stream::iter(entries.into_iter().enumerate()).map(|(place, (entry, used))| async move {
            let _variant = match turns
                .get(&entry.request.url().id())
                .filter(|_| entry.request.stripe().is_none())
            {
                Some(turn) => Some(turn.lock().await),
                None => None,
            };
            let _turn = cache.takes.acquire().await;
            let took = one(cache, &entry.request, Purpose::Take(source)).await;
            (place, took, entry, used)
        });
    let results: Vec<_> = takes.buffer_unordered(AT_ONCE).collect().await;
    let mut taken = Taken::default();
    let mut held = Vec::new();
    for (place, took, entry, used) in results {
        match took {
            Took::Held(stored) | Took::Stored(stored) => held.push(Held {
                entry,
                stored,
                used,
                may_be_gone: false,
            }),
            Took::Missing | Took::Refused(_) => taken.missing += 1,
            Took::Failed => taken.failed.push(place),
        }
        taken.moved += u32::from(matches!(took, Took::Stored(..)));
    }
    notes::record(pool, cache, held).await;
    taken
}

/// Takes a leaver's objects, the best first, until the cache shows that it is full.
pub(super) async fn batch(
    pool: &Arc<PoolAgent>,
    cache: &Arc<Cache>,
    source: MemberId,
    entries: Vec<(Entry, Millis)>,
    mut fullness: Fullness,
) -> Receipt {
    let mut failed = Vec::new();
    for (number, some) in entries.chunks(PROBE_EVERY).enumerate() {
        if fullness.is_full() {
            break;
        }
        let mut taken = all(pool, cache, source, some.into()).await;
        pool.metrics.transferred.inc_by(taken.moved.into());
        failed.extend(taken.failed.iter().map(|it| number * PROBE_EVERY + it));
        let used = some.first().map_or(0, |it| it.1);
        probe(cache, used, 1, &mut taken).await;
        if taken.evicted > 0 {
            probe(cache, used, PROBES - 1, &mut taken).await;
        }
        fullness.note(&taken);
    }
    Receipt { failed, fullness }
}

/// Looks for the cache's next victims among the objects that clients have `used` since then.
async fn probe(cache: &Cache, used: Millis, count: usize, taken: &mut Taken) -> Option<()> {
    let emptied = cache.emptied.load(Relaxed);
    let rows = cache
        .with(move |store| store.index.next_to_go(used, emptied, count, now()))
        .await?;
    let looks = stream::iter(rows)
        .map(|row| async move { (one(cache, &row.entry.request, Purpose::Look).await, row) });
    let looks: Vec<_> = looks.buffer_unordered(AT_ONCE).collect().await;
    // One that is keyed on a credential is not found, though it may be there.
    let is_gone = |it: &&(Took, _)| matches!(it.0, Took::Missing);
    taken.probed += looks.len() as u32;
    taken.evicted += looks.iter().filter(is_gone).count() as u32;
    // A look is a use to nginx, and none to Varnish, which delivers nothing.
    let is_varnish = cache.is_varnish();
    let touch = move |store: &mut super::cache::Store| {
        looks.iter().try_for_each(|(took, row)| {
            let touched = match took {
                Took::Held(_) if is_varnish => return Ok(()),
                Took::Held(_) => now(),
                _ => 0,
            };
            let sql = "UPDATE entries SET touched = ? WHERE rowid = ?";
            store.index.run(sql, [touched as i64, row.number]).map(drop)
        })
    };
    cache.with(touch).await
}
