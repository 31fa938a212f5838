//! Tells a member's fault from its origin's, by probing it and another member in turn.

use std::time::Duration;

use super::Cause;
use crate::settings::Timeouts;

/// The reference must serve this many probes, each between two that the suspect fails. An origin that
/// fails at random does that by chance once in 500 comparisons at worst.
const ROUNDS: u8 = 4;

/// The suspect gets this many times as long as the reference took.
const LEEWAY: u32 = 4;

/// Who is probed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Party {
    /// The member that is probed.
    Suspect,
    /// Another member, or the pool's origin if there is none.
    Reference,
}

/// What came of a probe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Probed {
    /// A response that is no server error, after this time.
    Served(Duration),
    /// A server error, or a connection that broke.
    Failed,
    /// Nothing within the time allowed.
    Unanswered,
}

/// A comparison's next step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    /// Probe this party, and wait for at most this long.
    Probe(Party, Duration),
    /// It is over, with this finding.
    Done(Option<Cause>),
}

/// One comparison of one member.
#[derive(Debug)]
pub struct Comparison {
    /// A response within this time is a prompt one.
    prompt: Duration,
    /// The longest wait for the reference.
    longest: Duration,
    next: Next,
    rounds: u8,
    /// The longest that the reference has taken.
    reference_took: Duration,
}

impl Comparison {
    pub(super) fn new(timeouts: &Timeouts) -> Self {
        let prompt = timeouts.silence.min(timeouts.response / 8);
        Self {
            prompt,
            longest: timeouts.response / 8,
            next: Next::Probe(Party::Suspect, prompt),
            rounds: 0,
            reference_took: Duration::ZERO,
        }
    }

    /// What to do now.
    pub fn next(&self) -> Next {
        self.next
    }

    /// Takes in the result of the probe that [`Self::next`] asked for.
    pub fn record(&mut self, result: Probed) {
        let Next::Probe(party, _) = self.next else {
            return;
        };
        self.next = match (party, result) {
            (Party::Suspect, Probed::Served(_))
            | (Party::Reference, Probed::Failed | Probed::Unanswered) => Next::Done(None),
            (Party::Reference, Probed::Served(took)) => {
                self.rounds += 1;
                self.reference_took = self.reference_took.max(took);
                Next::Probe(
                    Party::Suspect,
                    self.prompt.max(self.reference_took * LEEWAY),
                )
            }
            (Party::Suspect, Probed::Unanswered) if self.rounds > 0 => {
                Next::Done(Some(if self.reference_took < self.prompt {
                    Cause::Stuck
                } else {
                    Cause::Lagging
                }))
            }
            (Party::Suspect, Probed::Failed) if self.rounds >= ROUNDS => {
                Next::Done(Some(Cause::Failing))
            }
            (Party::Suspect, _) => Next::Probe(Party::Reference, self.longest),
        };
    }
}
