//! Finds the objects whose keys do not show their URLs, as under `$uri` after a `rewrite`.
//!
//! Only nginx can make such a key. So the agent lists the requests, and for a prefix or a write it sends nginx a
//! purge of each.

use futures::{StreamExt, TryStreamExt, stream};
use hitlane_caches::command::Command;
use hitlane_routing::fill::gate::SEARCH_WAIT;
use hitlane_routing::fill::transfer::AT_ONCE;
use hitlane_routing::fill::{self, Blob, RequestHead, Url};
use hitlane_routing::purge::Scope;
use hitlane_upstream::agent::purge_token;
use rusqlite::{Result, params};

use super::cache::{Cache, Purpose, Store, now};
use super::index::Index;
use super::pool::View;
use super::ticket::{self, Took};

/// A prefix that names more takes every file, as a purge must end within seconds.
const MAX_NAMED: usize = 4096;

/// Takes in that nginx has stored the responses to these requests.
pub(super) fn note<'a>(
    store: &mut Store,
    requests: impl Iterator<Item = &'a RequestHead>,
) -> Result<()> {
    let Some(folder) = store.folder.as_mut().filter(|it| it.key.may_hide_url()) else {
        return Ok(());
    };
    folder.follow(&store.index);
    for request in requests {
        let url = request.url();
        // Its purge would be one by prefix, and name itself.
        if !url.target.ends_with(b"*") && !folder.holds(&store.index, &url, 0)? {
            let values = params![&*request.0, url.slot() as i64];
            (store.index).run("INSERT OR IGNORE INTO rewritten VALUES (?, ?, 0)", values)?;
        }
    }
    Ok(())
}

/// A miss that nginx has not stored leaves no file either. Too many of those would make a prefix take every file.
pub(super) async fn sift(cache: &Cache) -> Option<()> {
    let sql = "SELECT request FROM rewritten WHERE NOT is_held LIMIT ?";
    let doubtful: Vec<Vec<u8>> = cache
        .with(|store| store.index.column(sql, [MAX_NAMED as i64]))
        .await?;
    (doubtful.len() > MAX_NAMED / 4).then_some(())?;
    for request in doubtful.into_iter().map(|it| RequestHead(Blob(it))) {
        let sql = match ticket::one(cache, &request, Purpose::Look).await {
            Took::Missing => "DELETE FROM rewritten WHERE request = ?",
            Took::Failed => return None,
            _ => "UPDATE rewritten SET is_held = 1 WHERE request = ?",
        };
        cache
            .with(move |store| store.index.run(sql, [&*request.0]))
            .await?;
    }
    Some(())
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

/// Whether a purge is one of [`purge_all`].
pub(super) fn is_own(purge: &RequestHead) -> bool {
    purge.values(b"hitlane-rewritten").next().is_some()
}

/// Says how many objects it has removed. If nginx keeps a purge from its agent, they are all.
pub(super) async fn purge(view: &View, cache: &Cache, scope: Scope) -> Option<usize> {
    let named = cache.with(move |store| match &scope {
        Scope::Url(url) => of_url(&store.index, url),
        Scope::Prefix(prefix) => of_prefix(&store.index, &prefix.path()),
        Scope::Tags(_) | Scope::Unknown => Ok(Vec::new()),
    });
    if let Some(named) = named.await.filter(|it| it.len() <= MAX_NAMED) {
        let held = purge_all(view, cache, named).await?.into_iter();
        if let Some(count) = held.map(|it| it.map(usize::from)).sum() {
            return Some(count);
        }
    }
    let removed = cache.with(|store| {
        store.index.run("DELETE FROM rewritten", []).ok();
        Ok((store.folder.as_ref()).map(|it| it.purge(&store.index, &Scope::Unknown, &[])))
    });
    removed.await?
}

/// Says of each whether it was held, if its purge has come to the agent. `None` if nginx does not respond.
pub(super) async fn purge_all(
    view: &View,
    cache: &Cache,
    requests: Vec<RequestHead>,
) -> Option<Vec<Option<bool>>> {
    let token = purge_token(view.table.settings().fill.as_ref()?);
    let line = &(Command::Purge.line(&token) + "Hitlane-Rewritten: 1\r\n");
    let one = |request: RequestHead| async move {
        let began = now() as i64;
        let purge = [b"PURGE", &request.with(line.as_bytes()).0[3..]].concat();
        let (head, rest) = cache.send(purge, SEARCH_WAIT).await?;
        rest.drain_and_reuse();
        let sql = "DELETE FROM rewritten WHERE request = ?
            AND NOT EXISTS (SELECT 1 FROM entries WHERE slot = rewritten.slot AND touched >= ?)";
        (cache.with(move |store| store.index.run(sql, params![&*request.0, began]))).await;
        let has_come = head
            .parts
            .headers
            .get(fill::HEADER)
            .is_some_and(|it| it == "purged");
        Ok::<_, hitlane_upstream::Failure>(has_come.then_some(head.parts.status.is_success()))
    };
    let purges = stream::iter(requests).map(one).buffer_unordered(AT_ONCE);
    purges.try_collect().await.ok()
}
