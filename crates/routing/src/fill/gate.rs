//! Whom an agent may ask for an object.

use std::collections::HashMap;
use std::time::Duration;

use crate::{MemberId, Millis, Table, slots::Slots};

/// How long a member gets to begin a response that it needs no origin for, and to go on with one.
pub const PEER_WAIT: Duration = Duration::from_secs(1);

/// How long all members in a hint get together. The printed VCL waits for longer than this.
pub const SEARCH_WAIT: Duration = Duration::from_secs(2);

/// One that fails is left alone for this long, and twice as long each time that it fails again.
const SHUNNED_FOR: Millis = 1000;
const MAX_DOUBLINGS: u32 = 4;

/// nginx has no hit-for-miss, so the agent remembers so many uncacheable URLs, for so long.
const MAX_UNCACHEABLE: usize = 4096;
const UNCACHEABLE_FOR: Millis = 120_000;

/// A member that has missed a purge is not filled from for this long. By then it is held back, or has had it.
const SUSPECTED_FOR: Millis = 20_000;

#[derive(Debug, Default)]
struct Peer {
    /// In a row.
    failures: u32,
    shunned_until: Millis,
    /// Until when it is taken to hold a purged object.
    suspected_until: Millis,
}

/// One agent's memory of one pool.
pub struct Gate {
    peers: HashMap<u64, Peer>,
    /// Until when each URL is taken to be uncacheable.
    uncacheable: Slots<Millis>,
}

impl Default for Gate {
    fn default() -> Self {
        Self {
            peers: HashMap::new(),
            uncacheable: Slots::new(MAX_UNCACHEABLE),
        }
    }
}

impl Gate {
    /// Whether a member may be filled from. It may not if it has just failed, or could bring back what was purged.
    pub fn allows(&self, member: MemberId, table: &Table, now: Millis) -> bool {
        let is_held = |it: &crate::Member| table.spec().records.purges.held.contains_key(&it.name);
        (self.peers.get(&member.tag))
            .is_none_or(|it| now >= it.shunned_until.max(it.suspected_until))
            && !table.member(member).is_some_and(is_held)
    }

    /// Takes in a response from a member's agent.
    pub fn trust(&mut self, member: MemberId) {
        if let Some(known) = self.peers.get_mut(&member.tag) {
            known.failures = 0;
        }
    }

    /// Takes in a failure. Says whether that is news, as requests that fail together count as one.
    pub fn shun(&mut self, member: MemberId, now: Millis) -> bool {
        let known = self.peers.entry(member.tag).or_default();
        let is_news = now >= known.shunned_until;
        if is_news {
            known.shunned_until = now + (SHUNNED_FOR << known.failures.min(MAX_DOUBLINGS));
            known.failures = known.failures.saturating_add(1);
        }
        is_news
    }

    /// Notes that a member has missed a purge.
    pub fn suspect(&mut self, member: MemberId, table: &Table, now: Millis) {
        if table.member(member).is_some() {
            self.peers.entry(member.tag).or_default().suspected_until = now + SUSPECTED_FOR;
        }
    }

    /// Notes that a URL's owner did not store it. Its misses then stay in their own zone.
    pub fn note_uncacheable(&mut self, url: u64, now: Millis) {
        *self.uncacheable.get_or_default(url) = now.saturating_add(UNCACHEABLE_FOR);
    }

    /// Whether a URL is worth a fetch through its owner.
    pub fn allows_through(&mut self, url: u64, now: Millis) -> bool {
        self.uncacheable.get(url).is_none_or(|until| now >= *until)
    }

    /// Forgets the members that have left.
    pub fn follow(&mut self, table: &Table) {
        (self.peers).retain(|&tag, _| table.position(tag.into()).is_some());
    }
}
