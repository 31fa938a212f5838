//! Counts and logs the requests that get the proxy's own error.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hitlane_routing::Millis;
use http::Response;

use crate::{message::error::LocalReply, pool::state::Pool};

/// A client that sends nothing but bad requests must not fill the log. The metric counts them all.
const LOG_EVERY: Millis = 1000;

pub(super) fn respond(pool: &Pool, client: IpAddr, local_reply: &LocalReply) -> Response<String> {
    let (status, reason) = local_reply.kind();
    pool.metrics.count_local_reply(reason);
    let now = pool.clock(Instant::now());
    let take_turn = |next| (now >= next).then_some(now + LOG_EVERY);
    if reason == "bad_request"
        && pool
            .next_local_reply_log
            .fetch_update(Relaxed, Relaxed, take_turn)
            .is_ok()
    {
        tracing::warn!(pool = %pool.name, %client, status = status.as_u16(), why = %local_reply, "refused a request");
    }
    local_reply.response()
}

/// Counts and logs a request that is turned away unread, and gives its response.
pub(crate) fn turn_away(pool: &Pool, client: IpAddr, local_reply: &LocalReply) -> Response<String> {
    pool.metrics
        .count_response(local_reply.kind().0, None.into(), Duration::ZERO);
    pool.metrics.count_outcome(local_reply.kind().0);
    respond(pool, client, local_reply)
}
