//! Finds the objects whose keys do not show their URLs, as under `$uri` after a `rewrite`.
//!
//! Only nginx can make such a key. So the agent lists the requests, and for a prefix or a write it sends nginx a
//! purge of each.

use futures::{StreamExt, TryStreamExt, stream};
use hitlane_caches::command::Command;
use hitlane_routing::fill::gate::SEARCH_WAIT;
use hitlane_routing::fill::transfer::AT_ONCE;
use hitlane_routing::fill::{Blob, RequestHead, Url};
use hitlane_routing::purge::Scope;
use hitlane_upstream::agent::purge_token;
use http::StatusCode;
use rusqlite::{Result, params};

use super::cache::{Cache, Store, now};
use super::index::Index;
use super::pool::View;

/// A prefix that names more takes every file, as a purge must end within seconds.
const MAX_NAMED: usize = 4096;

/// Takes in that nginx has stored the response to a request.
pub(super) fn note(store: &mut Store, request: &RequestHead) -> Result<()> {
    let Some(folder) = store.folder.as_mut().filter(|it| it.key.may_hide_url()) else {
        return Ok(());
    };
    folder.follow(&store.index);
    let url = request.url();
    // Its purge would be one by prefix, and name itself.
    if !url.target.ends_with(b"*") && !folder.holds(&store.index, &url, 0)? {
        let values = params![&*request.0, url.slot() as i64];
        (store.index).run("REPLACE INTO rewritten VALUES (?, ?)", values)?;
    }
    Ok(())
}

pub(super) fn trim(index: &Index) -> Result<usize> {
    let sql = "DELETE FROM rewritten WHERE slot NOT IN (SELECT slot FROM entries)";
    index.run(sql, [])
}

pub(super) fn of_url(index: &Index, url: &Url) -> Result<Vec<RequestHead>> {
    let sql = "SELECT request FROM rewritten WHERE slot = ?";
    let requests = index.column(sql, [url.slot() as i64])?.into_iter();
    Ok(requests.map(|it| RequestHead(Blob(it))).collect())
}

fn of_prefix(index: &Index, start: &[u8]) -> Result<Vec<RequestHead>> {
    let mut query = index.0.prepare_cached("SELECT request FROM rewritten")?;
    let all = query.query_map([], |row| Ok(RequestHead(Blob(row.get(0)?))))?;
    all.filter(|it| (it.as_ref()).map_or(true, |it| it.url().path().starts_with(start)))
        .take(MAX_NAMED + 1)
        .collect()
}

/// Says how many objects it has removed.
pub(super) async fn purge_prefix(view: &View, cache: &Cache, prefix: &Url) -> Option<usize> {
    let start = prefix.path();
    let named = cache.with(move |store| of_prefix(&store.index, &start));
    if let Some(named) = named.await.filter(|it| it.len() <= MAX_NAMED) {
        let statuses = purge_all(view, cache, named).await?;
        let count = |status| statuses.iter().filter(|it| **it == status).count();
        if count(StatusCode::OK) + count(StatusCode::NOT_FOUND) == statuses.len() {
            return Some(count(StatusCode::OK));
        }
    }
    let removed = cache.with(|store| {
        store.index.run("DELETE FROM rewritten", []).ok();
        Ok((store.folder.as_ref()).map(|it| it.purge(&store.index, &Scope::Unknown, &[])))
    });
    removed.await?
}

/// Gives nginx's statuses, or `None` if it does not respond.
pub(super) async fn purge_all(
    view: &View,
    cache: &Cache,
    requests: Vec<RequestHead>,
) -> Option<Vec<StatusCode>> {
    let line = &Command::Purge.line(&purge_token(view.table.settings().fill.as_ref()?));
    let one = |request: RequestHead| async move {
        let began = now() as i64;
        let purge = [b"PURGE", &request.with(line.as_bytes()).0[3..]].concat();
        let (head, rest) = cache.send(purge, SEARCH_WAIT).await?;
        rest.drain_and_reuse();
        let sql = "DELETE FROM rewritten WHERE request = ?
            AND NOT EXISTS (SELECT 1 FROM entries WHERE slot = rewritten.slot AND touched >= ?)";
        (cache.with(move |store| store.index.run(sql, params![&*request.0, began]))).await;
        Ok::<_, hitlane_upstream::Failure>(head.parts.status)
    };
    let purges = stream::iter(requests).map(one).buffer_unordered(AT_ONCE);
    purges.try_collect().await.ok()
}
