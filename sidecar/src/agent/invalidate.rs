//! Drops what other members have replaced, and what has been written. See [`hitlane_routing::fill::invalidation`].

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hitlane_caches::varnish::raw::BAN_OF_ALL;
use hitlane_routing::fill::Url;
use hitlane_routing::fill::invalidation::{Batch, Invalidation};
use hitlane_routing::purge::Scope;
use hitlane_routing::{MemberId, Millis};

use super::cache::{Cache, Store, now};
use super::index::Row;
use super::pool::PoolAgent;
use super::{drop, errors, rewritten, take};

/// A replaced object that clients have asked for within this time is taken again, from the member that has
/// the new one. Otherwise two members that both serve it would take turns to fetch it.
const IN_USE_FOR: Millis = 300_000;

/// The most entries for one URL that are looked at, and for one key of nginx's.
const MAX_ROWS: u32 = 100_000;
const MAX_ALIASES: u32 = 8;

/// The entries of objects that are old, each with the member that has the new one.
type Old = Vec<(Row, Option<MemberId>)>;

/// `None` if the cache may still hold some of it.
pub(super) async fn apply(pool: &Arc<PoolAgent>, cache: &Arc<Cache>, batch: Batch) -> Option<()> {
    (batch.entries.iter()).for_each(|it| pool.recent.lock().note(it, now()));
    let is_varnish = cache.is_varnish();
    if !is_varnish && cache.layout.lock().is_none() {
        // Nothing can be done for one that is not set up. Any other is about to be greeted.
        return cache.is_unable().then_some(());
    } else if batch.has_gap {
        return empty(pool, cache, "it has missed too many changes").await;
    }
    let shared = pool.clone();
    let old = cache.with(move |store| {
        let mut old = Old::new();
        let (mut errors, mut rewritten) = (Vec::new(), Vec::new());
        if let Some(folder) = &mut store.folder {
            folder.follow(&store.index);
        }
        for entry in &batch.entries {
            let count = match is_varnish {
                true => find_in_varnish(store, entry, &mut old)?,
                false => remove_from_nginx(store, entry, &mut old)?,
            };
            if let (Invalidation::Written { url, .. }, false) = (entry, is_varnish) {
                errors.extend(errors::of_url(&store.index, url)?);
                rewritten.extend(rewritten::of_url(&store.index, url)?);
            }
            shared.metrics.invalidated.inc_by(count as u64);
        }
        Ok((!store.folder.as_ref().is_some_and(|it| it.is_scanning()))
            .then_some((old, errors, rewritten)))
    });
    let (old, errors, rewritten) = old.await??;
    errors::clear_all(cache, errors).await?;
    rewritten::purge_all(&*pool.view()?, cache, rewritten).await?;
    if is_varnish && !old.is_empty() {
        let rows: Vec<_> = old.iter().map(|it| it.0.clone()).collect();
        drop::all(
            cache,
            rows.iter()
                .map(|it| (it.entry.request.clone(), it.id))
                .collect(),
        )
        .await?;
        cache
            .with(move |store| rows.iter().try_for_each(|it| store.index.remove(it)))
            .await;
    }
    restore(pool, cache, old);
    Some(())
}

fn find_in_varnish(store: &Store, entry: &Invalidation, old: &mut Old) -> rusqlite::Result<usize> {
    let (slot, stamp, by) = match entry {
        Invalidation::Replaced { object, stamp, by } => (object.subject, *stamp, Some(*by)),
        Invalidation::Written { url, stamp } => (url.slot(), *stamp, None),
    };
    let is_named = |row: &Row| match entry {
        Invalidation::Replaced { object, .. } => {
            row.entry.request.part() == object.part && [0, object.id].contains(&row.id)
        }
        Invalidation::Written { url, .. } => row.entry.request.url() == *url,
    };
    let before = old.len();
    let rows = store.index.at(slot, slot, MAX_ROWS)?.into_iter();
    old.extend(
        rows.filter(|it| it.stamp < stamp && is_named(it))
            .map(|row| (row, by)),
    );
    Ok(old.len() - before)
}

fn remove_from_nginx(
    store: &Store,
    entry: &Invalidation,
    old: &mut Old,
) -> rusqlite::Result<usize> {
    let (index, Some(folder)) = (&store.index, &store.folder) else {
        return Ok(0);
    };
    match entry {
        Invalidation::Written { url, stamp } => folder.remove_written(index, url, *stamp),
        Invalidation::Replaced { object, stamp, by } => {
            let Some(key) = folder.remove_replaced(index, *object, *stamp)? else {
                return Ok(0);
            };
            let rest = folder.key.rest(&key);
            let slot = Url::new(
                b"",
                &rest[..folder.key.stem_length(rest).unwrap_or(rest.len())],
            )
            .slot();
            let mut rows = index.at(slot, slot, MAX_ALIASES)?;
            if rows.is_empty() {
                // The key may leave the query out.
                rows = index.at(slot >> 32 << 32, slot | u64::from(u32::MAX), MAX_ALIASES)?;
            }
            old.extend(rows.into_iter().map(|row| (row, Some(*by))));
            Ok(1)
        }
    }
}

/// A member that is held back takes nothing, as no purge waits for its fills.
fn restore(pool: &Arc<PoolAgent>, cache: &Arc<Cache>, mut old: Old) -> Option<()> {
    let now = now();
    old.retain(|(row, by)| by.is_some() && row.used.saturating_add(IN_USE_FOR) > now);
    let source = old
        .first()?
        .1
        .filter(|_| pool.view().is_some_and(|it| it.may_fill(cache.id)))?;
    let turn = cache.restores.clone().try_acquire_owned().ok()?;
    let (pool, cache) = (pool.clone(), cache.clone());
    tokio::spawn(async move {
        let mut source = Some(source);
        while let Some(member) = source {
            let entries = old
                .extract_if(.., |it| it.1 == source)
                .map(|(row, _)| (row.entry, row.used));
            take::all(&pool, &cache, member, entries.collect()).await;
            source = old.first().and_then(|it| it.1);
        }
        turn
    });
    Some(())
}

/// `None` unless the cache holds nothing now.
pub(super) async fn empty(pool: &PoolAgent, cache: &Cache, why: &str) -> Option<()> {
    let is_varnish = cache.is_varnish();
    if is_varnish {
        drop::ban(cache, BAN_OF_ALL).await?;
    }
    let emptied = cache.with(|store| {
        store.index.run("DELETE FROM entries", []).ok();
        Ok((store.folder.as_ref()).map(|it| it.purge(&store.index, &Scope::Unknown, &[])))
    });
    (emptied.await.flatten().is_some() || is_varnish).then_some(())?;
    errors::purge(cache, Scope::Unknown).await?;
    cache.emptied.store(now(), Relaxed);
    tracing::warn!(pool = %pool.name, "member {} is emptied: {why}", cache.name);
    Some(())
}
