//! Shows sizing the responses that clients get.

use std::time::Instant;

use hitlane_routing::sizing::{Fetch, Sample};
use hitlane_routing::{CacheStatus, Response, Route};

use super::attempt::Outbound;
use crate::pool::state::Pool;

/// Explains it if it came from the origin. Gives its sample, which is reported once its size is known.
#[inline]
pub(crate) fn study(
    pool: &Pool,
    request: &Outbound,
    route: &Route,
    response: &Response<'_>,
    start: &[u8],
    arrived: Instant,
) -> Option<Box<Sample>> {
    let head = &request.head;
    if !response.cache_status.is_stored() && response.cache_status != CacheStatus::Unknown {
        let fetch = Fetch {
            host: head.host(),
            target: head.target(),
            asked: &head.headers,
            kind: route.kind,
            response,
            start,
        };
        let cause = (pool.routing()?.router.detective).explain(&fetch, pool.clock(arrived));
        for top in pool.tops.lock().iter().filter_map(|it| it.upgrade()) {
            top.lock().note(fetch.host, fetch.target, cause);
        }
    }
    let mut sample = Box::new(Sample::of(
        &request.table,
        route,
        head.target(),
        &head.headers,
        response,
    )?);
    sample.time = pool.clock(arrived);
    Some(sample)
}
