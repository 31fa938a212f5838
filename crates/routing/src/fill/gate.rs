//! A fill listener's decisions: whether it may fill now, and whom it may ask.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::raw::Asker;
use crate::{MemberId, Millis, Table, slots::Slots};

/// How long a member gets to begin a response that it needs no origin for, and to go on with one.
pub const PEER_WAIT: Duration = Duration::from_secs(1);

/// How long all members in a hint get together. The printed VCL waits for longer than this.
pub const SEARCH_WAIT: Duration = Duration::from_secs(2);

/// A member that has shown its configuration is not asked to again for this long.
const TRUSTED_FOR: Millis = 10_000;

/// One that fails is left alone for this long, and twice as long each time that it fails again.
const SHUNNED_FOR: Millis = 1000;
const MAX_DOUBLINGS: u32 = 4;

/// nginx has no hit-for-miss, so the listener remembers so many uncacheable URLs, for so long.
const MAX_UNCACHEABLE: usize = 4096;
const UNCACHEABLE_FOR: Millis = 120_000;

/// A miss waits for purges to end, unless they have gone on for this long: then they are a burst.
const LONGEST_FENCE: Millis = 1000;

/// In a burst it waits only for this long. A gap of twice that ends the burst.
const LEAST_PATIENCE: Millis = 50;

/// A member that has missed a purge is not filled from for this long. By then it is held back, or has had it.
const SUSPECTED_FOR: Millis = 20_000;

const MAX_FENCES: usize = 4096;
const MAX_WRITTEN: usize = 1 << 16;

/// A client can have a newer table than this listener, so a write is remembered for at least this long.
const WRITE_REMEMBERED_FOR: Millis = 60_000;

/// What is known of another member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It may be asked for objects.
    Trusted,
    /// It must show first that it is configured. Otherwise it would take a peek to its origin.
    Unchecked,
    /// It has just failed.
    Shunned,
}

#[derive(Debug, Default)]
struct Peer {
    /// In a row. With none, it is trusted.
    failures: u32,
    until: Millis,
}

/// One listener's memory of one pool.
#[derive(Default)]
pub struct Gate {
    peers: HashMap<u64, Peer>,
    /// The purges under way, and when each is taken to be over if nobody says so.
    fences: HashMap<u64, Millis>,
    /// When the last of the fences that there was no room for ends.
    fenced_until: Millis,
    /// Since when purges have followed each other, and when the last ended.
    burst: (Millis, Millis),
    /// Until when each member is taken to hold a purged object.
    suspects: HashMap<u64, Millis>,
    /// Each URL with each former owner that has missed a write to it. Once it is full, that goes for all.
    written: HashSet<u64>,
    last_write: Millis,
    /// Until when each URL is taken to be uncacheable.
    uncacheable: Option<Slots<Millis>>,
}

impl Gate {
    /// What is known of `peer`.
    pub fn standing(&self, peer: MemberId, now: Millis) -> Standing {
        match self.peers.get(&peer.tag).filter(|known| now < known.until) {
            None => Standing::Unchecked,
            Some(Peer { failures: 0, .. }) => Standing::Trusted,
            Some(_) => Standing::Shunned,
        }
    }

    /// Takes in a response that only a configured member gives.
    pub fn trust(&mut self, peer: MemberId, now: Millis) {
        let until = now.saturating_add(TRUSTED_FOR);
        self.peers.insert(peer.tag, Peer { failures: 0, until });
    }

    /// Takes in a failure. Says whether that is news, as requests that fail together count as one.
    pub fn shun(&mut self, peer: MemberId, now: Millis) -> bool {
        let is_news = self.standing(peer, now) != Standing::Shunned;
        let known = self.peers.entry(peer.tag).or_default();
        if is_news {
            known.until = now.saturating_add(SHUNNED_FOR << known.failures.min(MAX_DOUBLINGS));
            known.failures = known.failures.saturating_add(1);
        }
        is_news
    }

    /// Stops fills for a purge. One from a member that is purged later would undo it.
    pub fn fence(&mut self, purge: u64, until: Millis) {
        if self.fences.len() < MAX_FENCES {
            self.fences.insert(purge, until);
        } else {
            self.fenced_until = self.fenced_until.max(until);
        }
    }

    /// Notes that a purge has reached every member that it can.
    pub fn lift(&mut self, purge: u64) {
        self.fences.remove(&purge);
    }

    /// Notes that a purge begins or ends now. Call it before [`Self::fence`] and [`Self::lift`].
    pub fn note_purging(&mut self, now: Millis) {
        if !self.is_fenced(now) && now >= self.burst.1.saturating_add(2 * LEAST_PATIENCE) {
            self.burst.0 = now;
        }
        self.burst.1 = now;
    }

    /// How much longer a miss may wait for the purges under way, before it goes to the origin.
    pub fn patience(&self, now: Millis) -> Duration {
        let ends = self.burst.0.saturating_add(LONGEST_FENCE);
        Duration::from_millis(ends.saturating_sub(now).max(LEAST_PATIENCE))
    }

    /// Notes that a member has missed a purge.
    pub fn suspect(&mut self, member: MemberId, now: Millis) {
        (self.suspects).insert(member.tag, now.saturating_add(SUSPECTED_FOR));
    }

    /// Whether a fill from this member could bring back what was purged.
    pub fn is_suspect(&self, member: MemberId, table: &Table, now: Millis) -> bool {
        let is_held = |it: &crate::Member| table.spec().records.purges.held.contains_key(&it.name);
        (self.suspects.get(&member.tag)).is_some_and(|&until| now < until)
            || table.member(member).is_some_and(is_held)
    }

    /// Whether any purge is under way.
    pub fn is_fenced(&self, now: Millis) -> bool {
        now < self.fenced_until || self.fences.values().any(|&until| now < until)
    }

    /// Notes a write to a URL that a former owner does not get.
    pub fn note_write(&mut self, url: u64, former: MemberId, now: Millis) {
        self.last_write = now;
        if self.written.len() < MAX_WRITTEN {
            self.written.insert(url ^ former.tag);
        }
    }

    /// Whether a former owner may be asked for a URL. nginx drops nothing on a write, so the owner
    /// would have kept the same copy.
    pub fn allows_former_owner(&self, asker: Asker<'_>, url: u64, former: MemberId) -> bool {
        matches!(asker, Asker::Nginx(_))
            || (self.written.len() < MAX_WRITTEN && !self.written.contains(&(url ^ former.tag)))
    }

    /// Notes that a URL's owner did not store it. Its misses then stay in their own zone.
    pub fn note_uncacheable(&mut self, url: u64, now: Millis) {
        let urls = (self.uncacheable).get_or_insert_with(|| Slots::new(MAX_UNCACHEABLE));
        *urls.get_or_default(url) = now.saturating_add(UNCACHEABLE_FOR);
    }

    /// Whether a URL is worth a fetch through its owner.
    pub fn allows_through(&mut self, url: u64, now: Millis) -> bool {
        let until = self.uncacheable.as_mut().and_then(|urls| urls.get(url));
        until.is_none_or(|until| now >= *until)
    }

    /// Forgets what is over.
    pub fn sweep(&mut self, table: &Table, now: Millis) {
        self.fences.retain(|_, until| now < *until);
        self.suspects.retain(|_, until| now < *until);
        let is_member = |tag: u64| table.position(MemberId { index: 0, tag }).is_some();
        self.peers.retain(|&tag, _| is_member(tag));
        if table.former_lines().is_empty()
            && now.saturating_sub(self.last_write) > WRITE_REMEMBERED_FOR
        {
            self.written = HashSet::new();
        }
    }
}
