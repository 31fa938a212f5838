//! Carries out a purge that nginx has passed to its agent.

use hitlane_routing::fill::{RequestHead, invalidation::Invalidation};
use hitlane_routing::purge::{Scope, Selection};
use http::StatusCode;

use super::cache::{Cache, now};
use super::pool::{PoolAgent, View};
use super::wire::Response;
use super::{errors, rewritten};

/// nginx has applied its access rules by now, and has made the `key` as for the purge's own method.
pub(super) async fn respond(
    pool: &PoolAgent,
    view: &View,
    cache: &Cache,
    head: &RequestHead,
    key: &[u8],
) -> Option<Response> {
    let settings = &view.table.settings().purge;
    // An `error_page` turns a purge that was refused into a GET.
    let [method, target] = [head.method(), head.target()].map(String::from_utf8_lossy);
    settings.covers_request(&method, &target).then_some(())?;
    let scope = Selection::of(head, settings).scope;
    if scope == Scope::Unknown {
        return Some(reply(StatusCode::MISDIRECTED_REQUEST, Some("unknown")));
    }
    let method = head.method();
    let keys = match memchr::memmem::find(key, method) {
        Some(at) => Vec::from(
            ["GET", "HEAD"]
                .map(|other| [&key[..at], other.as_bytes(), &key[at + method.len()..]].concat()),
        ),
        None => vec![key.into()],
    };
    let (named, made) = (scope.clone(), [&keys[..], &[key.into()]].concat());
    let removed = cache.with(move |store| {
        Ok(store.folder.as_mut().map(|folder| {
            folder.follow(&store.index);
            folder.purge(&store.index, &named, &made)
        }))
    });
    let mut count = removed.await??;
    if let Scope::Url(url) = &scope {
        let request = head.for_target(&url.target).without_body();
        for key in &keys {
            errors::clear_key(cache, &request, key).await?;
        }
    }
    count += errors::purge(cache, scope.clone()).await?;
    count += match scope {
        _ if rewritten::is_own(head) => 0,
        Scope::Url(_) if pool.options.reloader.is_none() => 0,
        // A managed nginx passes a purge on before any location has rewritten it.
        Scope::Url(url) => {
            // So that a request whose note is still on its way is purged when that comes.
            let written = Invalidation::Written {
                url: url.clone(),
                stamp: now(),
            };
            pool.recent.lock().note(&written, now());
            rewritten::purge(view, cache, Scope::Url(url)).await?
        }
        scope => rewritten::purge(view, cache, scope).await?,
    };
    Some(reply(StatusCode::OK, (count == 0).then_some("absent")))
}

/// nginx would intercept an error of the agent's, and could cache its page for that. So a named location gives it.
fn reply(status: StatusCode, location: Option<&str>) -> Response {
    let redirect = location.map(|it| format!("X-Accel-Redirect: @hitlane_{it}\r\n"));
    let lines =
        redirect.unwrap_or_default() + "Hitlane-Fill: purged\r\nX-Accel-Expires: 0\r\nVary: *\r\n";
    Response::Own(status, lines, Vec::new())
}
