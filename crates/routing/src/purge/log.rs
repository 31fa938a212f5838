//! The journal's purges, numbered in order.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use super::request::{digest, essence};
use crate::Millis;

/// The most purges in one pool's journal.
pub const MAX_PURGES: usize = 200_000;

/// The most bytes of them.
pub const MAX_BYTES: usize = 32 << 20;

/// A purge in the journal.
#[derive(Clone, PartialEq, Eq)]
pub struct Entry {
    /// See [`super::PurgeRecord::request`].
    pub request: Arc<[u8]>,
    /// See [`super::PurgeRecord::is_authorized`].
    pub is_authorized: bool,
    /// When it was queued.
    pub at: Millis,
}

#[derive(Default)]
pub(super) struct Log {
    first: u64,
    entries: VecDeque<Entry>,
    bytes: usize,
    /// The number of the last entry with each digest.
    latest: HashMap<u64, u64>,
}

impl Log {
    pub(super) fn starting_at(first: u64) -> Self {
        Self {
            first,
            ..Self::default()
        }
    }

    pub(super) fn numbers(&self) -> Range<u64> {
        self.first..self.first + self.entries.len() as u64
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn get(&self, number: u64) -> Option<&Entry> {
        self.entries.get(number.checked_sub(self.first)? as usize)
    }

    /// The number of an entry that does just what this one would.
    pub(super) fn find(&self, entry: &Entry) -> Option<u64> {
        let number = *self.latest.get(&digest(&entry.request))?;
        let known = self.get(number)?;
        let is_same = essence(&known.request).eq(essence(&entry.request));
        (is_same && known.is_authorized >= entry.is_authorized).then_some(number)
    }

    pub(super) fn has_room(&self, entry: &Entry, max_bytes: usize) -> bool {
        self.entries.len() < MAX_PURGES
            && self.bytes + entry.request.len() <= max_bytes.min(MAX_BYTES)
    }

    pub(super) fn push(&mut self, entry: Entry) -> u64 {
        let number = self.numbers().end;
        self.bytes += entry.request.len();
        self.latest.insert(digest(&entry.request), number);
        self.entries.push_back(entry);
        number
    }

    pub(super) fn drop_before(&mut self, number: u64) {
        while self.first < number
            && let Some(entry) = self.entries.pop_front()
        {
            let digest = digest(&entry.request);
            if self.latest.get(&digest) == Some(&self.first) {
                self.latest.remove(&digest);
            }
            self.bytes -= entry.request.len();
            self.first += 1;
        }
        if self.entries.is_empty() {
            *self = Self::starting_at(self.first);
        }
    }
}
