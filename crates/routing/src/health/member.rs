//! What one client knows of one member's health.

use std::time::Duration;

use http::StatusCode;

use super::{Cause, Comparison};
use crate::{CacheStatus, Millis, millis, settings::Timeouts};

/// This many failures in a row have a member probed. Hits do not break the row, as a member that
/// cannot reach the origin still has those.
const FAILURES: u32 = 3;

/// If nothing at all is being served, the origin is the likelier cause, and the comparison waits.
const ALONE_FOR: Millis = 2000;

/// A member that answers pings and nothing else is probed after this many times `silence`.
const SILENCES: u32 = 8;

/// The wait after a comparison that found nothing. It doubles with each one.
const FIRST_REST: Millis = 2000;

const MAX_REST_DOUBLINGS: u32 = 7;

/// The wait before an ejected member is first tried. It doubles with each ejection that follows
/// without a response to a client's request.
const FIRST_RETURN: Duration = Duration::from_millis(125);

const MAX_RETURN_DOUBLINGS: u32 = 8;

/// An overdue request is looked at this many times in the time that it takes to be overdue, and
/// this soon after a ping must have ended.
const LOOKS: u64 = 4;

const AFTER_PING: Millis = 20;

/// How long a request waits before its member is pinged. That is always before it times out.
pub fn patience(timeouts: &Timeouts) -> Duration {
    timeouts.silence.min(timeouts.response / 2)
}

/// A ping for an overdue request ends before that request times out.
pub(super) fn ping_limit(timeouts: &Timeouts) -> Duration {
    timeouts.connect.min(timeouts.response / 4)
}

/// What to do for a request that is overdue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overdue {
    /// Nothing: the member is answering others.
    Wait,
    /// Ping the member.
    Ping,
    /// Ping it, and compare it with another too.
    Compare,
    /// The member will not answer.
    Hangs(Cause),
}

/// What one client knows of one member's health.
#[derive(Debug, Default)]
pub struct Health {
    /// Changes when the member's address does, or the way to connect to it.
    pub(crate) id: u64,
    ejected: Option<Cause>,
    pub(crate) ejections: u64,
    /// When the ping that is under way began, and when the last one ended.
    ping: (Option<Millis>, Option<Millis>),
    last_response: Option<Millis>,
    /// The failures in a row, and the time of the first.
    failures: (u32, Millis),
    /// Ejections since its last response.
    relapses: u32,
    is_being_probed: bool,
    acquittals: u32,
    rests_until: Millis,
    /// The last comparison's finding, and when it was made.
    finding: Option<(Cause, Millis)>,
}

impl Health {
    /// That of a member which is new in the client's table of this number.
    pub(crate) fn since(table: u64) -> Self {
        Self {
            id: table,
            ..Self::default()
        }
    }

    /// Why the member is out of use, if it is.
    pub fn ejected(&self) -> Option<Cause> {
        self.ejected
    }

    /// Whether it is out of use for giving no response at all.
    pub fn hangs(&self) -> bool {
        self.ejected.is_some_and(|cause| cause != Cause::Failing)
    }

    /// Whether it has answered a client's request at that time or later.
    pub fn responded_since(&self, moment: Millis) -> bool {
        self.last_response.is_some_and(|last| last >= moment)
    }

    /// Takes in a response to a client's request. Says whether that puts the member back in use.
    #[inline]
    pub fn responded(
        &mut self,
        status: StatusCode,
        cache_status: CacheStatus,
        now: Millis,
    ) -> bool {
        self.last_response = Some(now);
        if status.is_server_error() {
            self.failed(now);
            return false;
        }
        if !cache_status.is_stored() {
            self.failures.0 = 0;
        }
        self.relapses = 0;
        self.hangs()
    }

    /// Takes in a request that ended in an error, a broken connection or a timeout.
    pub fn failed(&mut self, now: Millis) {
        let (count, since) = self.failures;
        self.failures = (
            count.saturating_add(1),
            if count == 0 { now } else { since },
        );
    }

    /// Whether its failures call for a comparison. `pool_served` is when any member last gave a
    /// response that was no server error.
    pub fn keeps_failing(&self, pool_served: Option<Millis>, now: Millis) -> bool {
        let (count, since) = self.failures;
        count >= FAILURES
            && (pool_served.is_some_and(|last| last >= since)
                || now.saturating_sub(since) >= ALONE_FOR)
    }

    /// What to do for a request that has waited since `sent`.
    pub fn overdue(&self, sent: Millis, timeouts: &Timeouts, now: Millis) -> Overdue {
        let found = self.finding.filter(|&(_, at)| at >= sent);
        let cause = self.ejected.or(found.map(|(cause, _)| cause));
        let quiet = now.saturating_sub(self.last_response.unwrap_or(0).max(sent));
        match cause {
            Some(cause) if cause != Cause::Failing => Overdue::Hangs(cause),
            _ if quiet < millis(patience(timeouts)) => Overdue::Wait,
            _ if quiet >= millis((timeouts.silence * SILENCES).min(timeouts.response / 2)) => {
                Overdue::Compare
            }
            _ => Overdue::Ping,
        }
    }

    /// When to look at an overdue request again.
    pub(crate) fn next_look(&self, timeouts: &Timeouts, now: Millis) -> Millis {
        let usual = now.saturating_add((millis(patience(timeouts)) / LOOKS).max(1));
        let after_ping =
            (self.ping.0).map(|began| began + millis(ping_limit(timeouts)) + AFTER_PING);
        after_ping
            .filter(|&at| at > now)
            .map_or(usual, |at| at.min(usual))
    }

    /// Says whether a ping is due. Requests that wait together share one.
    pub(super) fn begin_ping(&mut self, timeouts: &Timeouts, now: Millis) -> bool {
        let is_due = match self.ping {
            (None, Some(ended)) => now.saturating_sub(ended) >= millis(patience(timeouts)),
            // Its health check may have been dropped.
            (Some(began), _) => now.saturating_sub(began) >= millis(timeouts.response),
            (None, None) => true,
        };
        self.ping.0 = is_due.then_some(now).or(self.ping.0);
        is_due
    }

    pub(super) fn end_ping(&mut self, now: Millis) {
        self.ping = (None, Some(now));
    }

    /// Begins a comparison, unless one is under way or the last was too recent.
    pub fn begin_comparison(&mut self, timeouts: &Timeouts, now: Millis) -> Option<Comparison> {
        if self.ejected.is_some() || self.is_being_probed || now < self.rests_until {
            return None;
        }
        // A member that has been left in peace for as long again starts afresh.
        if now - self.rests_until > self.rest() + millis(timeouts.response) {
            self.acquittals = 0;
        }
        self.is_being_probed = true;
        Some(Comparison::new(timeouts))
    }

    /// Takes in a comparison's finding.
    pub fn end_comparison(&mut self, finding: Option<Cause>, now: Millis) {
        (self.is_being_probed, self.failures.0) = (false, 0);
        self.finding = finding.map(|cause| (cause, now));
        self.rests_until = now;
        if !finding.is_some_and(Cause::needs_probe) {
            self.rests_until = now.saturating_add(self.rest());
            self.acquittals = self.acquittals.saturating_add(1);
        }
    }

    fn rest(&self) -> Millis {
        FIRST_REST << self.acquittals.min(MAX_REST_DOUBLINGS)
    }

    /// Takes the member out of use, and gives the wait before it is first tried again. `None` means
    /// that nothing changes. The last member that a pool can turn to stays if it can be connected to.
    pub fn eject(&mut self, cause: Cause, can_connect: bool, is_last: bool) -> Option<Duration> {
        if self.ejected.is_some() || cause == Cause::Lagging || (is_last && can_connect) {
            return None;
        }
        self.ejected = Some(cause);
        self.ejections += 1;
        let doublings = self.relapses.min(MAX_RETURN_DOUBLINGS);
        self.relapses = doublings + 1;
        Some(FIRST_RETURN * (1 << doublings))
    }

    /// Puts the member back in use. Says whether it was out.
    pub fn restore(&mut self) -> bool {
        self.finding = None;
        self.ejected.take().is_some()
    }
}
