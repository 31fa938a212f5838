//! When a client takes a member out of use, and puts it back.
//!
//! Clients' requests only raise suspicion: a slow or failed one may be the origin's doing, or one
//! object's. A verdict takes requests of Hitlane's own. A *ping* is one that the cache answers by
//! itself. A *probe* goes through to the origin, and is compared with another member's.

use std::time::Duration;

use http::StatusCode;

use crate::{Millis, Verdict, millis, settings::Timeouts};

mod examination;

pub use examination::{Examination, Next, Party, Probed};

/// This many failures in a row have a member examined. Hits do not break the row, as a member that
/// cannot reach the origin still has those.
const FAILURES: u32 = 3;

/// If nothing at all is being served, the origin is the likelier cause, and the examination waits.
const ALONE_FOR: Millis = 2000;

/// A member that answers pings and nothing else is examined after this many times `silence`.
const SILENCES: u32 = 8;

/// The wait after an examination that found nothing. It doubles with each one.
const FIRST_REST: Millis = 2000;
const MAX_REST_DOUBLINGS: u32 = 7;

/// The wait before an ejected member is first tried. It doubles with each ejection that follows
/// without a response to a client's request.
const FIRST_RETURN: Duration = Duration::from_millis(125);
const MAX_RETURN_DOUBLINGS: u32 = 8;

/// What is wrong with a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It refuses connections.
    Refusing,
    /// It answers no ping, or no attempt to connect.
    Silent,
    /// It answers no probe, where another member does so at once.
    Stuck,
    /// It answers no probe, where another member is slow too. That is too little to eject it.
    Lagging,
    /// It gives errors or broken responses to probes, where another member does not.
    Failing,
}

impl Cause {
    /// Whether it takes a probe, and not just a ping, to show that the member is well again.
    pub fn needs_probe(self) -> bool {
        matches!(self, Self::Stuck | Self::Failing)
    }

    /// The wait before the next try of an ejected member, after one of `last` that failed.
    pub fn wait_after(self, last: Duration) -> Duration {
        let longest = Duration::from_secs(if self.needs_probe() { 5 } else { 1 });
        longest.min(last * 2)
    }
}

/// How long a request waits before its member is pinged. That is always before it times out.
pub fn patience(timeouts: &Timeouts) -> Duration {
    timeouts.silence.min(timeouts.response / 2)
}

/// What to do for a request that is overdue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overdue {
    /// Nothing: the member is answering others.
    Wait,
    /// Ping the member.
    Ping,
    /// Ping it, and if it answers, examine it.
    Examine,
    /// The member will not answer.
    Hangs(Cause),
}

/// What one client knows of one member's health.
#[derive(Debug, Default)]
pub struct Health {
    ejected: Option<Cause>,
    last_response: Option<Millis>,
    /// The failures in a row, and the time of the first.
    failures: (u32, Millis),
    /// Ejections since its last response.
    relapses: u32,
    is_being_examined: bool,
    acquittals: u32,
    rests_until: Millis,
    /// The last examination's finding, and when it was made.
    finding: Option<(Cause, Millis)>,
}

impl Health {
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
    pub fn responded(&mut self, status: StatusCode, verdict: Verdict, now: Millis) -> bool {
        self.last_response = Some(now);
        if status.is_server_error() {
            self.failed(now);
            return false;
        }
        if verdict != Verdict::Hit {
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

    /// Whether its failures call for an examination. `pool_served` is when any member last gave a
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
                Overdue::Examine
            }
            _ => Overdue::Ping,
        }
    }

    /// Begins an examination, unless one is under way or the last was too recent.
    pub fn begin_examination(&mut self, timeouts: &Timeouts, now: Millis) -> Option<Examination> {
        if self.ejected.is_some() || self.is_being_examined || now < self.rests_until {
            return None;
        }
        // A member that has been left in peace for as long again starts afresh.
        if now - self.rests_until > self.rest() + millis(timeouts.response) {
            self.acquittals = 0;
        }
        self.is_being_examined = true;
        Some(Examination::new(timeouts))
    }

    /// Takes in an examination's finding.
    pub fn end_examination(&mut self, finding: Option<Cause>, now: Millis) {
        (self.is_being_examined, self.failures.0) = (false, 0);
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
