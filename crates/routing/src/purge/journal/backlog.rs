//! Who is held back, and why.

use std::collections::BTreeMap;

use super::Journal;
use super::ledger::{PendingPurges, Present};
use crate::Millis;
use crate::purge::{Holds, ReplayError};

/// A member in service gets this long to take its purges before it is held back. Their senders wait
/// meanwhile. Without this, one sidecar that is cut off from the caches would take them all out.
const SPARED_FOR: Millis = 300;

/// If no member is left to serve, one that has been ready for this long serves though its replay fails,
/// unless a client has been told that a purge which it owes was accepted.
const LAST_RESORT_AFTER: Millis = 30_000;

/// What one member owes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Backlog {
    /// How many purges. `None` if some are lost.
    pub purges: Option<u64>,
    /// When the oldest was queued.
    pub oldest: Millis,
    /// Why the last replay failed.
    pub replay_error: Option<ReplayError>,
    /// Whether the member has left.
    pub is_absent: bool,
    /// Whether it serves all the same, since no other member can.
    pub is_last_resort: bool,
    /// What [`Journal::admit`] takes for it.
    pub ticket: String,
}

impl Journal {
    /// What to publish, and the backlog of each member that is held back, absent or a last resort.
    pub fn holds(&mut self, now: Millis) -> (Holds, BTreeMap<String, Backlog>) {
        let oldest = |pending: &PendingPurges| {
            let entry = pending.owed.as_ref().and_then(|it| self.log.get(it.start));
            entry.map_or(pending.since, |entry| entry.at)
        };
        let is_up = |name: &String| {
            self.present
                .get(name)
                .is_some_and(|it| it.up_since.is_some())
        };
        for (name, pending) in &mut self.ledger.queues {
            let is_prompt = pending.owed.is_some() && pending.replay_error.is_none();
            pending.is_spared &= is_prompt && is_up(name) && now < oldest(pending) + SPARED_FOR;
        }
        let queues = &self.ledger.queues;
        let serves = |name: &String| is_up(name) && queues.get(name).is_none_or(|it| it.is_spared);
        let is_outage = !self.present.keys().any(serves);
        let mut state = Holds {
            absent: self.awaited().cloned().collect(),
            ..Holds::default()
        };
        let mut backlogs = BTreeMap::new();
        for (name, pending) in self.ledger.queues.iter_mut().filter(|it| !it.1.is_spared) {
            let member = self.present.get(name);
            let is_last_resort = is_outage && member.is_some_and(|it| pending.is_stuck(it, now));
            pending.is_last_resort = is_last_resort;
            if member.is_some() && !is_last_resort {
                let is_silent = match (&pending.owed, &pending.replay_error) {
                    (None, _) => !is_up(name),
                    (_, replay_error) => {
                        matches!(replay_error, Some((ReplayError::Unanswered(_), _)))
                    }
                };
                state.held.insert(name.clone(), is_silent);
            }
            let backlog = Backlog {
                purges: pending.owed.as_ref().map(|owed| owed.end - owed.start),
                oldest: oldest(pending),
                replay_error: pending
                    .replay_error
                    .clone()
                    .map(|(replay_error, _)| replay_error),
                is_absent: member.is_none(),
                is_last_resort,
                ticket: format!("{name}@{}", pending.since),
            };
            backlogs.insert(name.clone(), backlog);
        }
        (state, backlogs)
    }
}

impl PendingPurges {
    fn is_stuck(&self, member: &Present, now: Millis) -> bool {
        let is_long = |up_since: Millis| now >= up_since.max(self.since) + LAST_RESORT_AFTER;
        let has_failed = self.is_unpromised && self.replay_error.is_some();
        let is_stuck = |since| self.is_last_resort || (has_failed && is_long(since));
        self.owed.is_some() && member.up_since.is_some_and(is_stuck)
    }
}
