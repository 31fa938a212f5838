//! Which requests a proxy gives up when too many are waiting for members.
//!
//! Each holds a connection and its head's bytes. If those of one slow URL could take them all, nobody
//! would get the objects that the caches hold.

use std::collections::HashMap;

use crate::Millis;

/// The bytes that the heads of waiting requests may have on average. A proxy holds each about three times.
const MEAN_HEAD_BYTES: u64 = 8 << 10;

/// The fewest requests that may wait, however low the limit on connections is.
const LEAST_PLACES: u64 = 256;

/// A URL has stalled if nobody has got it for this long. It is less for each request that waits, down to
/// a quarter.
const STALLED_AFTER: Millis = 1000;

/// How often a [`Level::Crowded`] request looks whether it is to be given up.
pub const LOOK_EVERY: Millis = STALLED_AFTER / 4;

/// The room for waiting requests, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Room(u64);

/// How much of a [`Room`] is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// A request that comes now keeps its place.
    Calm,
    /// One that comes now may be given up later.
    Crowded,
    /// Those for stalled URLs are given up. The last eighth is kept for the others.
    Shedding,
    /// Every further request is refused.
    Full,
}

impl Room {
    /// For a proxy with this limit on connections.
    pub fn new(max_connections: u32) -> Self {
        Self(u64::from(max_connections).max(LEAST_PLACES) * MEAN_HEAD_BYTES)
    }

    /// What a request takes, by the length of its head.
    pub fn cost(head_bytes: usize) -> u64 {
        MEAN_HEAD_BYTES.max(head_bytes as u64)
    }

    /// The level when requests of this cost in all are waiting.
    pub fn level(self, taken: u64) -> Level {
        match taken {
            _ if taken <= self.0 / 2 => Level::Calm,
            _ if taken <= self.0 / 8 * 7 => Level::Crowded,
            _ if taken <= self.0 => Level::Shedding,
            _ => Level::Full,
        }
    }
}

/// The URLs of the requests that came when the room was not calm. Those requests bound its size.
#[derive(Debug, Default)]
pub struct Stalls(HashMap<u64, Stall>);

#[derive(Debug)]
struct Stall {
    requests: u64,
    since: Millis,
}

impl Stalls {
    /// Takes in a request for a URL, by its hash.
    pub fn enter(&mut self, url: u64, now: Millis) {
        let first = Stall {
            requests: 0,
            since: now,
        };
        self.0.entry(url).or_insert(first).requests += 1;
    }

    /// Takes in that one of them has got its response.
    pub fn answered(&mut self, url: u64, now: Millis) {
        self.0.entry(url).and_modify(|stall| stall.since = now);
    }

    /// Takes in that one of them waits no longer, with a response or without.
    pub fn leave(&mut self, url: u64) {
        self.0.entry(url).and_modify(|stall| stall.requests -= 1);
        if self.0.get(&url).is_some_and(|stall| stall.requests == 0) {
            self.0.remove(&url);
        }
    }

    /// Whether to give one of them up.
    pub fn sheds(&self, url: u64, level: Level, now: Millis) -> bool {
        let has_stalled = |it: &Stall| now >= it.since + STALLED_AFTER / it.requests.clamp(1, 4);
        level >= Level::Shedding && self.0.get(&url).is_some_and(has_stalled)
    }
}
