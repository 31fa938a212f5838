//! The one version rule: when a member stores an object from the origin, or passes a write on, every
//! member drops what it has from before.
//!
//! Each object has a *stamp*, the time at which it came from the origin, and keeps that through fills. An
//! agent puts what its own members have done in a [`Log`], and sends that to the agent of every member. So
//! nobody needs to know who holds what, and a member that was away gets just what it has missed.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::Url;
use crate::{MemberId, Millis, Phase, hash, slots::Slots};

/// About 130,000 entries. A member that is further behind than this is emptied.
const MAX_LOG_BYTES: usize = 8 << 20;

/// The most in one message.
const MAX_BATCH_BYTES: usize = 128 << 10;

/// A member can have filled before an agent hears of it, so it gets the entries of this last stretch too.
const NEWCOMERS_GET: Millis = 5000;

/// By this time an object that was on its way when it was replaced has arrived. The bar must end, as Varnish
/// names a whole hash, whose other variants are older and good.
const BARRED_FOR: Millis = 10_000;
const REMEMBERED: usize = 1 << 16;

/// Names an object in the same way on every member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectId {
    /// For Varnish, [`Url::slot`]. For nginx, the hash of the key.
    pub subject: u64,
    /// For Varnish, [`super::RequestHead::part`]. For nginx, the hash of the variant.
    pub part: u64,
    /// For Varnish, [`super::note::Stored::id`].
    pub id: u64,
}

impl ObjectId {
    fn hash(self) -> u64 {
        hash::stream(hash::stream(self.subject, 1) ^ self.part, self.id | 1)
    }
}

/// What makes the objects with an earlier stamp old.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Invalidation {
    /// A member has stored an object from the origin.
    Replaced {
        /// The object.
        object: ObjectId,
        /// Its stamp.
        stamp: Millis,
        /// The member.
        by: MemberId,
    },
    /// A write has succeeded.
    Written {
        /// What it has outdated.
        url: Url,
        /// When.
        stamp: Millis,
    },
}

impl Invalidation {
    fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Replaced { .. } => 0,
                Self::Written { url, .. } => url.host.len() + url.target.len(),
            }
    }

    fn stamp(&self) -> Millis {
        let (Self::Replaced { stamp, .. } | Self::Written { stamp, .. }) = self;
        *stamp
    }
}

/// What one member is sent at once.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batch {
    /// Whether it has missed entries that are gone. It must then be emptied.
    pub has_gap: bool,
    /// In their order.
    pub entries: Vec<Invalidation>,
}

/// One agent's latest invalidations, numbered from 0.
#[derive(Default)]
pub struct Log {
    first: u64,
    entries: VecDeque<Invalidation>,
    bytes: usize,
}

impl Log {
    /// The number of the next entry.
    pub fn end(&self) -> u64 {
        self.first + self.entries.len() as u64
    }

    /// Where a member begins that has only just been heard of.
    pub fn start_for_newcomer(&self, now: Millis) -> u64 {
        let is_recent = |it: &&Invalidation| it.stamp().saturating_add(NEWCOMERS_GET) > now;
        self.end() - self.entries.iter().rev().take_while(is_recent).count() as u64
    }

    /// Adds an entry, and drops the oldest if there is no room.
    pub fn push(&mut self, entry: Invalidation) {
        self.bytes += entry.bytes();
        self.entries.push_back(entry);
        while self.bytes > MAX_LOG_BYTES
            && let Some(oldest) = self.entries.pop_front()
        {
            self.bytes -= oldest.bytes();
            self.first += 1;
        }
    }

    /// What to send a member that has had all before number `from`, and the number after that.
    pub fn batch(&self, member: MemberId, from: u64) -> (Batch, u64) {
        let mut batch = Batch::default();
        let Some(skipped) = from.checked_sub(self.first) else {
            batch.has_gap = true;
            return (batch, self.end());
        };
        let mut next = from;
        let mut bytes = 0;
        for entry in self.entries.iter().skip(skipped as usize) {
            if bytes >= MAX_BATCH_BYTES {
                break;
            } else if !matches!(entry, Invalidation::Replaced { by, .. } if *by == member) {
                bytes += entry.bytes();
                batch.entries.push(entry.clone());
            }
            next += 1;
        }
        (batch, next)
    }
}

/// Whether a member that has fallen silent must be held back until it has caught up. `phase` is the last one
/// in which it was up. One that drains gets no keys, and may only be stopping.
pub fn must_hold(phase: Option<Phase>) -> bool {
    matches!(phase, Some(Phase::Active | Phase::Warming))
}

/// The invalidations that an agent has lately had, for the objects that were on their way meanwhile.
pub struct Recent(Slots<Bar>);

#[derive(Default)]
struct Bar {
    stamp: Millis,
    /// This member's own objects are good whatever their stamps.
    exempt: Option<MemberId>,
    until: Millis,
}

impl Default for Recent {
    fn default() -> Self {
        Self(Slots::new(REMEMBERED))
    }
}

impl Recent {
    /// Takes in an invalidation.
    pub fn note(&mut self, invalidation: &Invalidation, now: Millis) {
        let (key, exempt, until) = match invalidation {
            Invalidation::Replaced { object, by, .. } => {
                (object.hash(), Some(*by), now.saturating_add(BARRED_FOR))
            }
            Invalidation::Written { url, .. } => (url.id(), None, Millis::MAX),
        };
        let stamp = invalidation.stamp();
        let bar = self.0.get_or_default(key);
        if stamp >= bar.stamp {
            *bar = Bar {
                stamp,
                exempt,
                until,
            };
        }
    }

    /// Whether a URL has been written since then.
    pub fn is_written(&mut self, url: &Url, since: Millis) -> bool {
        self.0.get(url.id()).is_some_and(|it| since <= it.stamp)
    }

    /// Whether an object that has just come from `source` is old already. `url` is its [`Url::id`].
    pub fn bars(
        &mut self,
        object: ObjectId,
        url: u64,
        stamp: Millis,
        source: MemberId,
        now: Millis,
    ) -> bool {
        [object.hash(), url].into_iter().any(|key| {
            (self.0.get(key))
                .is_some_and(|it| stamp < it.stamp && now < it.until && it.exempt != Some(source))
        })
    }
}

/// In the journal of purges, this stands for all that a silent member has missed of one agent's log. Its
/// replay has the member's agent catch up. It is stored, so it is a format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CatchUp {
    /// A member of the agent that has the log.
    pub at: MemberId,
    /// Differs each time that agent starts.
    pub run: u64,
    /// The first entry that was missed.
    pub from: u64,
}

impl CatchUp {
    const START: &str = "OPTIONS /.well-known/hitlane-catch-up/";
    const END: &str = " HTTP/1.1\r\n\r\n";

    /// As the journal holds it.
    pub fn request(&self) -> String {
        let Self { at, run, from } = self;
        format!("{}{}/{run}/{from}{}", Self::START, at.tag, Self::END)
    }

    /// `None` for a purge.
    pub fn read(request: &[u8]) -> Option<Self> {
        let path = str::from_utf8(request.strip_prefix(Self::START.as_bytes())?).ok()?;
        let mut numbers = path.strip_suffix(Self::END)?.splitn(3, '/');
        let mut next = || numbers.next()?.parse::<u64>().ok();
        Some(Self {
            at: next()?.into(),
            run: next()?,
            from: next()?,
        })
    }
}
