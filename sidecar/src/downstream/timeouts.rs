//! Ends connections whose clients have gone quiet. It looks now and then, so that requests need no
//! timers for it.

use std::time::Duration;

use crate::io::session::{Activity, Session};

const LOOK_EVERY: Duration = Duration::from_secs(1);

/// For a response to move on, when its client seems to have left.
const STALLED_AFTER: Duration = Duration::from_secs(2);

/// For the rest of a request's head.
const HEAD_WITHIN: Duration = Duration::from_secs(30);

/// For a client to read any more of a response.
const READ_WITHIN: Duration = Duration::from_secs(120);

/// For the next request. It outlasts the idle limits of common clients and load balancers, so
/// that they close first and never send into a closing connection.
const IDLE_FOR: Duration = Duration::from_secs(15 * 60);

/// Completes when the client has kept the connection waiting too long, or has left it. Says whether
/// that was in the middle of a response.
///
/// A client that has given up on a slow origin looks like one that has only closed its sending
/// side. So both are waited on only while a cache may store the response, and it is not `is_crowded`.
pub(super) async fn overdue(session: &Session, is_crowded: impl Fn() -> bool) -> bool {
    let mut watch = Watch {
        last: session.observe(),
        unchanged_for: Duration::ZERO,
    };
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        let now = session.observe();
        if watch.is_overdue(now) {
            return now.0 == Activity::Blocked;
        }
        let has_stalled = now.0 == Activity::Responding && watch.unchanged_for >= STALLED_AFTER;
        if has_stalled && (session.is_disposable() || is_crowded()) && session.has_hung_up() {
            return true;
        }
    }
}

struct Watch {
    last: (Activity, u64),
    unchanged_for: Duration,
}

impl Watch {
    fn is_overdue(&mut self, now: (Activity, u64)) -> bool {
        self.unchanged_for = if now == self.last {
            self.unchanged_for + LOOK_EVERY
        } else {
            Duration::ZERO
        };
        self.last = now;
        match now.0 {
            Activity::Idle => self.unchanged_for >= IDLE_FOR,
            Activity::ReadingHead => self.unchanged_for >= HEAD_WITHIN,
            Activity::Blocked => self.unchanged_for >= READ_WITHIN,
            // The pool's timeouts see to this.
            Activity::Responding => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_client_that_gets_nowhere_is_cut_off() {
        let seconds = |activity: Activity, progress: u64| {
            let mut watch = Watch {
                last: (activity, 0),
                unchanged_for: Duration::ZERO,
            };
            (1..1000)
                .find(|look| watch.is_overdue((activity, look * progress)))
                .map(|look| look * LOOK_EVERY.as_secs())
        };
        assert_eq!(seconds(Activity::ReadingHead, 0), Some(30));
        assert_eq!(seconds(Activity::Blocked, 0), Some(120));
        assert_eq!(seconds(Activity::Idle, 0), Some(900));
        assert_eq!(seconds(Activity::Responding, 0), None);
        assert_eq!(seconds(Activity::Blocked, 1), None);
    }
}
