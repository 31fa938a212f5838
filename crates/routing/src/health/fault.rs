//! What can be wrong with an attempt, and with a member.

use std::time::Duration;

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

/// Why an attempt got no response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Nothing was sent. With no cause, it was the client's own process that ran out of something.
    Unreachable(Option<Cause>),
    /// The connection broke, or carried nonsense.
    Broken,
    /// An idle connection was closed as the request went out. Its member is not to blame.
    Stale,
    /// Nothing came within `timeouts.response`.
    TimedOut,
    /// The request was taken from a member that will not respond to it.
    Hung,
    /// The response's head is too large. That is the object's fault, so every member would give it.
    HeadTooLarge,
    /// The request's body broke off or stalled.
    Upload,
}
