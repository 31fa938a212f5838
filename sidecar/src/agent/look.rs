//! Says what a cache holds of a URL. It fetches nothing.

use hitlane_caches::varnish::raw::{Said, ttl_of};
use hitlane_routing::Millis;
use hitlane_routing::fill::RequestHead;
use hitlane_upstream::agent::Holding;

use super::cache::{Cache, Purpose, now};
use super::ticket;

const MAX_VARIANTS: usize = 16;

/// `None` if it cannot tell.
pub(super) async fn holdings(cache: &Cache, request: RequestHead) -> Option<Vec<Holding>> {
    cache.setup()?;
    let url = request.url();
    let holding = |fetched: Millis, ttl: i64| Holding {
        fetched,
        age: now().saturating_sub(fetched),
        ttl,
    };
    let mut all = Vec::new();
    if cache.is_varnish() {
        // The requests that clients have made find the variants.
        let slot = url.slot();
        let rows = cache.with(move |store| store.index.at(slot, slot, MAX_VARIANTS as u32));
        let known = rows.await?.into_iter().map(|it| it.entry.request);
        for request in known
            .filter(|it| it.url() == url)
            .chain([request])
            .collect::<Vec<_>>()
        {
            let headers = ticket::ask(cache, &request, Purpose::Look)
                .await?
                .head
                .parts
                .headers;
            if let Said::Held(stored) = Said::of(&headers)? {
                all.push(holding(stored?.stamp, (ttl_of(&headers)? * 1000.0) as i64));
            }
        }
    } else {
        let times = cache.with(move |store| {
            let Some(folder) = &mut store.folder else {
                return Ok(None);
            };
            folder.follow(&store.index);
            let files = folder.files_of(&store.index, &url)?.take(MAX_VARIANTS);
            Ok(Some(Vec::from_iter(
                files.map(|it| (it.stamp, it.head.expiry)),
            )))
        });
        for (stamp, expiry) in times.await?? {
            all.push(holding(
                stamp,
                expiry.min(1 << 40) as i64 * 1000 - now() as i64,
            ));
        }
    }
    all.sort_by_key(|it| it.fetched);
    all.dedup_by_key(|it| it.fetched);
    Some(all)
}
