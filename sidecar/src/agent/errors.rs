//! Clears the errors that nginx caches with no file: a status that `proxy_intercept_errors` has taken, and a 502 or
//! 504 of its own. They live in its `keys_zone`, and only a response that is stored under their key replaces them.
//!
//! So the agent lists the requests that clients have made and that have left no file. To clear one it sends that
//! request to a location of its own, which bypasses the cache, and has nginx store a file that no client can get.

use std::sync::atomic::Ordering::Relaxed;

use futures::{StreamExt, TryStreamExt, stream};
use hitlane_caches::nginx::file::Mark;
use hitlane_routing::Millis;
use hitlane_routing::fill::transfer::AT_ONCE;
use hitlane_routing::fill::{Blob, Outcome, RequestHead, Url};
use hitlane_routing::purge::Scope;
use http::{HeaderValue, StatusCode};
use rusqlite::{Result, params};

use super::cache::{Cache, Purpose, now};
use super::index::Index;
use super::ticket;
use super::wire::Response;

/// A purge by tag clears them all, which takes about a second for so many. Older ones are cleared to make room.
const MAX_LISTED: u32 = 4096;

/// Lists a request that was made `at` that time.
pub(super) fn list(index: &Index, request: &RequestHead, at: Millis) -> Result<()> {
    let values = params![&*request.0, request.url().slot() as i64, at as i64];
    index
        .run("REPLACE INTO errors VALUES (?, ?, ?)", values)
        .map(drop)
}

fn listed(index: &Index, condition: &str, value: u64) -> Result<Vec<RequestHead>> {
    let sql = format!("SELECT request FROM errors {condition}");
    let requests = index.column(&sql, [value as i64])?.into_iter();
    Ok(requests.map(|it| RequestHead(Blob(it))).collect())
}

pub(super) fn of_url(index: &Index, url: &Url) -> Result<Vec<RequestHead>> {
    listed(index, "WHERE slot = ?", url.slot())
}

/// nginx keeps no tags of an error, so any tag names them all.
pub(super) fn of_scope(index: &Index, scope: &Scope) -> Result<Vec<RequestHead>> {
    let start = match scope {
        Scope::Url(url) => return of_url(index, url),
        Scope::Prefix(prefix) => prefix.path(),
        Scope::Tags(_) | Scope::Unknown => Vec::new(),
    };
    let mut all = listed(index, "WHERE used >= ?", 0)?;
    all.retain(|it| it.url().path().starts_with(&start));
    Ok(all)
}

/// Clears what a purge names. A request whose note is still on its way is cleared when that comes.
pub(super) async fn purge(cache: &Cache, scope: Scope) -> Option<usize> {
    if !matches!(scope, Scope::Url(_)) {
        cache.swept.store(now(), Relaxed);
    }
    let named = cache.with(move |store| of_scope(&store.index, &scope));
    clear_all(cache, named.await.unwrap_or_default()).await
}

pub(super) async fn trim(cache: &Cache) -> Option<usize> {
    let oldest = "ORDER BY used DESC LIMIT -1 OFFSET ?";
    let oldest = cache.with(|store| listed(&store.index, oldest, MAX_LISTED.into()));
    clear_all(cache, oldest.await?).await
}

/// Says how many they were. `None` if nginx does not respond, and those that are left stay listed.
pub(super) async fn clear_all(cache: &Cache, requests: Vec<RequestHead>) -> Option<usize> {
    let count = requests.len();
    let one = |request: RequestHead| async move {
        let began = now() as i64;
        ticket::ask(cache, &request, Purpose::Clear)
            .await
            .ok_or(())?;
        let sql = "DELETE FROM errors WHERE request = ? AND used < ?";
        (cache.with(move |store| store.index.run(sql, params![&*request.0, began]))).await;
        Ok::<_, ()>(())
    };
    let cleared = stream::iter(requests).map(one).buffer_unordered(AT_ONCE);
    cleared.try_collect::<()>().await.ok().map(|()| count)
}

/// Clears a key that nginx has made. Without it, a key is made before any location has set a variable.
pub(super) async fn clear_key(cache: &Cache, request: &RequestHead, key: &[u8]) -> Option<()> {
    let line = HeaderValue::from_bytes(key).map(|_| [b"Hitlane-Key: ", key, b"\r\n"].concat());
    let request = request.with(&line.unwrap_or_default());
    ticket::ask(cache, &request, Purpose::Clear).await.map(drop)
}

/// What takes an error's place, until the agent has seen its file. No client has the ticket that it varies on.
pub(super) fn placeholder() -> Response {
    let mark = Mark::default().value(Outcome::Stored);
    let lines = format!("X-Accel-Expires: 1\r\nVary: Keep-Alive\r\nHitlane-Fill: {mark}\r\n");
    Response::Own(StatusCode::OK, lines, b"none".into())
}
