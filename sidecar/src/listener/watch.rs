//! Ends connections whose clients have gone quiet. It looks now and then, so that requests need no
//! timers for it.

use std::time::Duration;

use super::link::{Link, Posture};

const LOOK_EVERY: Duration = Duration::from_secs(5);

/// For the rest of a request's head.
const HEAD_WITHIN: Duration = Duration::from_secs(30);

/// For a client to read any more of an answer.
const READ_WITHIN: Duration = Duration::from_secs(120);

/// For the next request. It outlasts the idle limits of common clients and load balancers, so
/// that they close first and never send into a closing connection.
const IDLE_FOR: Duration = Duration::from_secs(15 * 60);

/// Completes when the client has kept the connection waiting too long. Says whether that was in
/// the middle of an answer.
pub(super) async fn overdue(link: &Link) -> bool {
    let mut last = link.observe();
    let mut unchanged_for = Duration::ZERO;
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        let now = link.observe();
        unchanged_for = if now == last {
            unchanged_for + LOOK_EVERY
        } else {
            Duration::ZERO
        };
        last = now;
        let limit = match now.0 {
            Posture::Idle => IDLE_FOR,
            Posture::ReadingHead => HEAD_WITHIN,
            Posture::Blocked => READ_WITHIN,
            // The pool's timeouts see to this.
            Posture::Answering => Duration::MAX,
        };
        if unchanged_for >= limit {
            return now.0 == Posture::Blocked;
        }
    }
}
