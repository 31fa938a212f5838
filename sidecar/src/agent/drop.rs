//! Removes objects from Varnish.

use futures::{StreamExt, TryStreamExt, stream};
use hitlane_caches::varnish::raw::{Said, ban_of};
use hitlane_routing::fill::gate::PEER_WAIT;
use hitlane_routing::fill::transfer::AT_ONCE;
use hitlane_routing::fill::{RequestHead, Url};
use hitlane_upstream::Failure;

use super::cache::Cache;

/// `None` if Varnish has not done it. One that refuses connections has lost its memory.
async fn order(cache: &Cache, request: Vec<u8>) -> Option<Said> {
    match cache.send(request, 5 * PEER_WAIT).await {
        Ok((head, rest)) => {
            rest.drain_and_reuse();
            let said = Said::of(&head.parts.headers);
            said.is_none().then(|| cache.recheck.notify_one());
            said
        }
        Err(Failure::Connect(error)) if error.kind() == std::io::ErrorKind::ConnectionRefused => {
            Some(Said::Miss)
        }
        Err(_) => None,
    }
}

pub(super) async fn ban(cache: &Cache, expression: &str) -> Option<()> {
    let request = RequestHead::of(&Url::new(b"hitlane.invalid", b"/"));
    let line = format!("Hitlane-Fill-Ban: {expression}\r\n");
    order(cache, cache.step(&request, "ban", &line))
        .await
        .map(drop)
}

/// Each comes with its [`hitlane_routing::fill::note::Stored::id`], or 0. A purge costs nothing afterwards, but
/// finds only a hash that the request leads to. Any other takes a ban, which every lookup must test.
pub(super) async fn all(cache: &Cache, objects: Vec<(RequestHead, u64)>) -> Option<()> {
    let one = |(request, id): (RequestHead, u64)| async move {
        let said = order(cache, cache.step(&request, "drop", ""))
            .await
            .ok_or(())?;
        if id != 0 && said != Said::Purged(id) {
            ban(cache, &ban_of(id)).await.ok_or(())?;
        }
        Ok::<_, ()>(())
    };
    let dropped = stream::iter(objects).map(one).buffer_unordered(AT_ONCE);
    dropped.try_collect().await.ok()
}
