//! Keeps a fill from undoing a purge, and leaves every other fill alone.
//!
//! A fill can read from a member just before that is purged, and store on another just after. So once a purge
//! has been to every member, its client asks each agent whether a fill of what it may cover has overlapped it.
//! The agent waits until those are stored, and the client purges that member again.

use std::collections::VecDeque;

use crate::{Millis, purge::Selection};

/// The time that a cache gets to store an object, after it has been sent enough of it.
pub const TIME_TO_STORE: Millis = 100;

/// The most times that a purge is repeated. A copy fills from the owner, and that from a former owner.
pub const REPEATS: usize = 2;

const REMEMBERED: usize = 2048;

/// The fills that one cache has lately been given.
#[derive(Default)]
pub struct Given {
    /// Each with its path, the latest last.
    fills: VecDeque<(Millis, Box<[u8]>)>,
    /// The time of the last one that there was no room for.
    forgotten: Option<Millis>,
}

impl Given {
    /// Notes that the cache has been sent so much of an object that a purge will find it.
    pub fn note(&mut self, path: &[u8], now: Millis) {
        if self.fills.len() >= REMEMBERED {
            self.forgotten = self.fills.pop_front().map(|(at, _)| at);
        }
        self.fills.push_back((now, path.into()));
    }

    /// If one may have undone a purge that `began` then, the time after which to repeat that.
    pub fn overlap(&self, selection: &Selection, began: Millis) -> Option<Millis> {
        let is_late = |at: &Millis| at + TIME_TO_STORE >= began;
        let mut late = self.fills.iter().rev().take_while(|it| is_late(&it.0));
        let covered = late.find(|(_, path)| selection.may_cover(path));
        let last = covered.map(|it| it.0).or(self.forgotten.filter(is_late));
        last.map(|at| at + TIME_TO_STORE)
    }
}
