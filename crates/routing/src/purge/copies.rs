//! Keeps a copy from undoing a purge.
//!
//! No cache purges an object that it is still fetching. One cache has that race too, but a copy is a
//! fetch that one cache would not have made. So sidecars report when copies were being fetched, and the
//! operator repeats to those members the purges of the same time, whichever sidecar sent them.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::PurgeRecord;
use crate::{MemberId, Millis, RequestKind, Route, Table};

/// Past this many in one report, those of a member are joined into one.
const REPORTED: usize = 64;

/// The default `timeouts.response`, and the longest wait for a report.
const REMEMBERED_FOR: Millis = 75_000;
const MAX_REMEMBERED: usize = 8192;
const MAX_REMEMBERED_BYTES: usize = 2 << 20;

/// A time in which a member was fetching a copy from the origin.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopyFetch {
    /// The member.
    pub member: String,
    /// How long before the report it began.
    pub began: Millis,
    /// How long before the report it ended.
    pub ended: Millis,
}

/// A client's fetches of copies since its last report.
#[derive(Default)]
pub struct CopyFetches(Vec<(MemberId, Millis, Millis)>);

impl CopyFetches {
    /// Takes in a miss that `member` took this time to fetch and send. Only one that made a copy counts.
    pub fn note(&mut self, route: &Route, member: MemberId, began: Millis, ended: Millis) {
        if member == route.home || route.kind == RequestKind::Write {
            return;
        }
        let is_full = self.0.len() >= REPORTED;
        match self.0.iter_mut().rev().find(|it| it.0 == member) {
            Some(last) if is_full || began <= last.2 => {
                (last.1, last.2) = (last.1.min(began), last.2.max(ended));
            }
            _ => self.0.push((member, began, ended)),
        }
    }

    pub(crate) fn take(&mut self, table: &Table, now: Millis) -> Vec<CopyFetch> {
        let named = std::mem::take(&mut self.0).into_iter();
        let named = named.filter_map(|(member, began, ended)| {
            Some(CopyFetch {
                member: table.member(member)?.name.clone(),
                began: now.saturating_sub(began),
                ended: now.saturating_sub(ended),
            })
        });
        named.collect()
    }
}

/// Something that went on from `began` to `ended`, and was heard of at `heard`.
struct Span<T> {
    what: T,
    began: Millis,
    ended: Millis,
    heard: Millis,
}

/// The operator's memory of one pool's recent purges and copies.
#[derive(Default)]
pub struct Repeats {
    /// Numbered from `first`.
    purges: VecDeque<Span<Arc<[u8]>>>,
    first: u64,
    bytes: usize,
    copies: VecDeque<Span<String>>,
    due: BTreeSet<(u64, String)>,
}

/// The places of those that overlap `new`, from the back.
fn overlapping<T, U>(known: &VecDeque<Span<T>>, new: &Span<U>) -> impl Iterator<Item = usize> {
    let began = new.began;
    let ended = new.ended;
    let recent = (known.iter().enumerate().rev()).take_while(move |(_, it)| it.heard > began);
    let overlapping = recent.filter(move |(_, it)| it.began < ended && began < it.ended);
    overlapping.map(|(place, _)| place)
}

impl Repeats {
    /// Takes in a purge that some member has carried out.
    pub fn note_purge(&mut self, purge: &PurgeRecord, now: Millis) {
        let span = Span {
            what: purge.request.clone(),
            began: now.saturating_sub(purge.age),
            ended: now,
            heard: now,
        };
        let number = self.first + self.purges.len() as u64;
        let members = overlapping(&self.copies, &span).map(|it| self.copies[it].what.clone());
        let room = MAX_REMEMBERED.saturating_sub(self.due.len());
        self.due.extend(members.take(room).map(|it| (number, it)));
        self.bytes += span.what.len();
        self.purges.push_back(span);
        self.forget(now);
    }

    /// Takes in a part of a client's report.
    pub fn note_copy(&mut self, copy: &CopyFetch, now: Millis) {
        let span = Span {
            what: copy.member.clone(),
            began: now.saturating_sub(copy.began),
            ended: now.saturating_sub(copy.ended),
            heard: now,
        };
        let numbers = overlapping(&self.purges, &span).map(|it| self.first + it as u64);
        let room = MAX_REMEMBERED.saturating_sub(self.due.len());
        (self.due).extend(numbers.take(room).map(|it| (it, copy.member.clone())));
        self.copies.push_back(span);
        self.forget(now);
    }

    /// A member, and a purge to send it again.
    pub fn next_due(&mut self) -> Option<(String, Arc<[u8]>)> {
        loop {
            let (number, member) = self.due.pop_first()?;
            let place = number.checked_sub(self.first);
            if let Some(purge) = place.and_then(|place| self.purges.get(place as usize)) {
                return Some((member, purge.what.clone()));
            }
        }
    }

    /// Drops what is too old to matter, or too much to keep.
    pub fn forget(&mut self, now: Millis) {
        let is_old = |heard: Millis, count| count > MAX_REMEMBERED || heard + REMEMBERED_FOR < now;
        while let Some(purge) = self.purges.front()
            && (is_old(purge.heard, self.purges.len()) || self.bytes > MAX_REMEMBERED_BYTES)
        {
            self.bytes -= purge.what.len();
            self.first += 1;
            self.purges.pop_front();
        }
        while (self.copies.front()).is_some_and(|it| is_old(it.heard, self.copies.len())) {
            self.copies.pop_front();
        }
    }
}
