//! A member that drains hands what it holds to the next owners, the most recently used first.

use std::{sync::Arc, time::Duration};

use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};

use super::note::Entry;
pub use super::report::Progress;
use crate::route::Side;
use crate::select::Scopes;
use crate::{Key, Member, MemberId, Phase, Table};

/// The objects that a member takes at a time. It bounds the rate, as each waits for both caches.
pub const AT_ONCE: usize = 8;

/// After so many objects a receiver looks whether it is full. It loses about twice as many before it knows.
pub const PROBE_EVERY: usize = 16;

/// How many of its own objects it then looks for, if the first is gone.
pub const PROBES: usize = 8;

/// How long a managed cache whose pod is terminating keeps its keys, while no pod is ready to replace it.
pub const HEIR_WITHIN: Duration = Duration::from_secs(60);

/// About how many seconds a transfer takes. Both rates are about half of those in docs/design/benchmarks.md.
pub fn seconds(objects: u64, mean_bytes: u64) -> u64 {
    const OBJECTS_A_SECOND: u64 = 1000;
    const BYTES_A_SECOND: u64 = 100 << 20;
    (objects / OBJECTS_A_SECOND).saturating_add(objects.saturating_mul(mean_bytes) / BYTES_A_SECOND)
}

/// Whether a member is to hand over what it holds. It waits until it has no keys, as they say who gets what.
pub fn is_due(member: &Member) -> bool {
    member.phase == Phase::Draining && member.intervals.is_empty()
}

/// How long a leaver waits for a member that [`is_joining`].
pub const JOINS_WITHIN: Duration = Duration::from_secs(5);

/// Whether a member is up, and about to get its keys. A StatefulSet stops the next pod at that moment, and the
/// members in between may have no room for the objects of both.
pub fn is_joining(table: &Table) -> bool {
    let mut members = (0..).zip(table.members());
    members.any(|(index, it)| it.phase == Phase::Warming && table.may_fill(index))
}

/// Who gets a leaver's objects.
pub struct Receivers {
    table: Arc<Table>,
    scopes: Scopes,
}

impl Receivers {
    /// For a leaver in `zone`.
    pub fn new(table: Arc<Table>, zone: Option<String>) -> Self {
        Self {
            scopes: Scopes::new(&table, zone),
            table,
        }
    }

    /// The owner on each side that the object was asked for. It is empty while no member stays.
    pub fn of(&self, entry: &Entry) -> ArrayVec<MemberId, 2> {
        let table = &*self.table;
        let key = Key {
            content: entry.content,
            object: entry.content,
            class: entry.class,
        };
        let stays = |index: u32| table.members()[index as usize].phase != Phase::Draining;
        let mut receivers = ArrayVec::new();
        for (bit, side) in [(Entry::HOME, Side::Home), (Entry::LOCAL, Side::Local)] {
            if entry.sides & bit != 0
                && let Some(owner) = (self.scopes.order(table, side, key).first(stays))
                    .or_else(|| table.line().first(key.content, stays))
                && !receivers.contains(&table.id(owner))
            {
                receivers.push(table.id(owner));
            }
        }
        receivers
    }
}

/// What a receiver says of a batch.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Receipt {
    /// The places of those that must be offered again.
    pub failed: Vec<usize>,
    /// It comes back with the next batch.
    pub fullness: Fullness,
}

/// What a receiver has made of some objects.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Taken {
    /// The objects that it has stored.
    pub moved: u32,
    /// Those that neither member holds.
    pub missing: u32,
    /// The places of those that must be offered again.
    pub failed: Vec<usize>,
    /// Of its own objects that are better than these and next to be evicted, how many it has looked for.
    pub probed: u32,
    /// How many of those were gone.
    pub evicted: u32,
}

/// Finds out that a receiver is evicting better objects than it gets. Neither cache says how full it is.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Fullness {
    /// The probes in a row that have shown it.
    signs: u8,
}

impl Fullness {
    /// Expiry and purges take objects from both members alike, so a loss counts only while the leaver has most of its own.
    pub fn note(&mut self, taken: &Taken) {
        let is_sign = taken.probed as usize >= PROBES
            && taken.evicted >= taken.probed - 1
            && taken.moved > taken.missing.saturating_mul(2);
        if !self.is_full() {
            self.signs = if is_sign { self.signs + 1 } else { 0 };
        }
    }

    /// Whether it is to get no more.
    pub fn is_full(self) -> bool {
        self.signs >= 2
    }
}
