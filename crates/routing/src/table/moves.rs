//! Keys that trials have taken from an overbooked owner. They move for every client at once, so that
//! reads and writes of a key always meet on one member.
//!
//! ```text
//! Router ─ Proposal, in a report ─► Control ─ Moves, in the table ─► every Router
//! ```

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Millis;

/// The most keys that have moved. Each is in the stored table.
pub const MAX_MOVES: usize = 256;

/// The most proposals in one report.
pub const MAX_PROPOSALS: usize = 32;

/// The most owners that one key leaves behind.
pub(crate) const MAX_FORMER_OWNERS: usize = 6;

/// A move is forgotten only to make room, and no sooner than this. The key then returns to a member that
/// was evicting it within seconds, and has not been asked for it since.
const KEPT_FOR: Millis = 60 * 60 * 1000;

/// Where one key is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Move {
    /// Its owner. With none, that is its first candidate but for `former_owners`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub winner: Option<String>,
    /// These may hold old versions, so they are its last candidates.
    pub former_owners: Vec<String>,
    /// When it last moved.
    pub at: Millis,
}

/// A client's request to move a key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Proposal {
    /// The key's hash, mixed with the client's zone where that has owners of its own.
    pub key: u64,
    /// The [`Move::at`] in the client's table, or 0. A key that has moved since then stays.
    pub after: Millis,
    /// Its owner.
    pub from: String,
    /// See [`Move::winner`].
    pub to: Option<String>,
}

/// Every key that has moved, by [`Proposal::key`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Moves(BTreeMap<u64, Move>);

impl Moves {
    /// Whether every key is with its first candidate.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The moves, in the order of their keys.
    pub fn iter(&self) -> impl Iterator<Item = (u64, &Move)> {
        self.0.iter().map(|(&key, moved)| (key, moved))
    }

    /// Carries out a proposal, unless it is out of date or there is no room for it.
    pub fn accept(&mut self, proposal: Proposal, now: Millis) {
        let mut moved = self.0.get(&proposal.key).cloned().unwrap_or_default();
        if moved.at != proposal.after {
            return;
        }
        (moved.former_owners).retain(|name| *name != proposal.from);
        moved.former_owners.push(proposal.from);
        // A winner may have to be withdrawn, and then takes one more place.
        let places = moved.former_owners.len() + usize::from(proposal.to.is_some());
        if places <= MAX_FORMER_OWNERS && (moved.at != 0 || self.make_room(now)) {
            moved.winner = proposal.to;
            moved.at = now.max(moved.at.saturating_add(1));
            self.0.insert(proposal.key, moved);
        }
    }

    fn make_room(&mut self, now: Millis) -> bool {
        if self.0.len() < MAX_MOVES {
            return true;
        }
        let oldest = self.iter().map(|(key, moved)| (moved.at, key)).min();
        oldest.is_some_and(|(at, key)| {
            now.saturating_sub(at) >= KEPT_FOR && self.0.remove(&key).is_some()
        })
    }
}
