//! Finds caches that store more than the stripe that they are asked for.
//!
//! With the settings from `hitlane cache-config`, a cache says what it stores. Any other gives itself
//! away by hits that nobody has paid for: it misses one stripe of a download, and then has the rest. Other
//! readers of the object cause such hits too, but then one of them reports the miss.

use std::collections::{BTreeMap, HashMap};

use http::HeaderMap;
use serde::{Deserialize, Serialize};

use super::headers::Ack;
use crate::{CacheStatus, MAX_REPORT_INTERVAL, MemberId, MemberSpec, Millis, Table};

/// The most members that one download watches, and that one report has evidence on.
const MAX_WATCHED: usize = 64;

/// So many hits with no miss give a cache away.
const ENOUGH_HITS: u64 = 3;

/// A miss speaks for a cache for this long.
const MISS_LASTS: Millis = 3_600_000;

/// A cache that mixes stripes still gives the first rightly, so that does not clear it.
const MIXING_LASTS: Millis = 600_000;

/// What one stripe shows of its member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Observation {
    /// It says that it stores so many bytes at a time.
    Size(u64),
    /// Whether it had the stripe after one that it had missed. A slice of twice the size has both.
    Near(bool),
    /// It had a stripe, and missed the next. Another reader may have paid for that hit, and then sees
    /// the opposite. But the two requests may also have reached one slice out of order.
    Reversed,
    /// Whether it had a stripe further on. A download gives one such hit at most, as an eviction can
    /// cause many.
    Far(bool),
    /// It has found another stripe under this one's key.
    Mixed,
}

/// One download's view of the members.
#[derive(Debug, Default)]
pub struct Watch(Vec<Seen>);

#[derive(Debug)]
struct Seen {
    member: MemberId,
    /// The first stripe that it was asked for.
    first: u64,
    /// Whether it missed that.
    began_cold: bool,
    /// Its last stripe, and whether it missed that.
    last: (u64, bool),
}

impl Watch {
    /// Takes in a stripe, in their order. It `follows` if it was asked for after the client had had the
    /// stripes up to that one, so that it cannot have raced with those.
    pub fn note(
        &mut self,
        member: MemberId,
        index: u64,
        follows: u64,
        cache_status: CacheStatus,
        headers: &HeaderMap,
        size: u64,
    ) -> Option<Observation> {
        match Ack::of(headers) {
            Some(Ack::Mixed) => return Some(Observation::Mixed),
            Some(Ack::Stripes) => return Some(Observation::Size(size)),
            Some(Ack::Slices(size)) => return Some(Observation::Size(size)),
            _ if !matches!(cache_status, CacheStatus::Hit | CacheStatus::Miss) => return None,
            _ => {}
        }
        let is_hit = cache_status == CacheStatus::Hit;
        let Some(seen) = self.0.iter_mut().find(|seen| seen.member == member) else {
            if self.0.len() < MAX_WATCHED {
                self.0.push(Seen {
                    member,
                    first: index,
                    began_cold: !is_hit,
                    last: (index, !is_hit),
                });
            }
            return None;
        };
        let (last, was_miss) = std::mem::replace(&mut seen.last, (index, !is_hit));
        if last ^ 1 == index {
            match was_miss {
                true => Some(Observation::Near(is_hit)),
                false => (!is_hit).then_some(Observation::Reversed),
            }
        } else if is_hit {
            std::mem::take(&mut seen.began_cold).then_some(Observation::Far(true))
        } else {
            (seen.first < follows).then_some(Observation::Far(false))
        }
    }
}

/// A client's observations of one member since its last report.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Evidence {
    /// The member.
    pub member: String,
    /// See [`Observation::Size`].
    pub size: Option<u64>,
    /// The misses and the hits of [`Observation::Near`].
    pub near: (u64, u64),
    /// Those of [`Observation::Far`].
    pub far: (u64, u64),
    /// The count of [`Observation::Reversed`].
    pub reversed: u64,
    /// See [`Observation::Mixed`].
    pub mixes: bool,
}

#[derive(Default)]
pub(crate) struct Evidences(Vec<(MemberId, Evidence)>);

impl Evidences {
    pub(crate) fn note(&mut self, member: MemberId, observation: Observation) {
        if self.0.len() < MAX_WATCHED && self.0.iter().all(|(known, _)| *known != member) {
            self.0.push((member, Evidence::default()));
        }
        let Some((_, evidence)) = self.0.iter_mut().find(|(known, _)| *known == member) else {
            return;
        };
        let ((misses, hits), is_hit) = match observation {
            Observation::Size(size) => return evidence.size = Some(size),
            Observation::Mixed => return evidence.mixes = true,
            Observation::Reversed => return evidence.reversed += 1,
            Observation::Near(is_hit) => (&mut evidence.near, is_hit),
            Observation::Far(is_hit) => (&mut evidence.far, is_hit),
        };
        *(if is_hit { hits } else { misses }) += 1;
    }

    pub(crate) fn take(&mut self, table: &Table) -> Vec<Evidence> {
        let named = self.0.drain(..).filter_map(|(member, evidence)| {
            let member = table.member(member)?.name.clone();
            Some(Evidence { member, ..evidence })
        });
        named.collect()
    }
}

/// How a cache's storage differs from the pool's stripes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SliceMismatch {
    /// It stores the whole object for a stripe.
    WholeObjects,
    /// It stores slices of this size, or of a larger one that is not known.
    Slices(Option<u64>),
    /// It keeps all stripes of an object under one key.
    Mixed,
}

impl std::fmt::Display for SliceMismatch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::WholeObjects => f.write_str("stores the whole object for a stripe"),
            Self::Mixed => f.write_str(
                "stores one stripe for all, as its VCL takes Hitlane-Stripe out of Vary",
            ),
            Self::Slices(Some(size)) => write!(f, "stores slices of {size} bytes"),
            Self::Slices(None) => f.write_str("stores slices that are larger than a stripe"),
        }
    }
}

#[derive(Debug, Default)]
struct Tally {
    hits: u64,
    /// How many of them another reader may have paid for.
    paid: u64,
    /// Since when there have been enough others.
    suspected: Option<Millis>,
    cleared_until: Millis,
}

impl Tally {
    fn add(&mut self, counts: (u64, u64), paid: u64, now: Millis) {
        let (misses, hits) = counts;
        if misses > 0 {
            *self = Self {
                cleared_until: now.saturating_add(MISS_LASTS),
                ..Self::default()
            };
        } else if now >= self.cleared_until {
            self.hits = self.hits.saturating_add(hits);
            self.paid = self.paid.saturating_add(paid);
            let is_enough = self.hits.saturating_sub(self.paid) >= ENOUGH_HITS;
            self.suspected = is_enough.then(|| self.suspected.unwrap_or(now));
        }
    }

    /// Other readers get the time to report their misses.
    fn convicts(&self, now: Millis) -> bool {
        let wait = crate::millis(MAX_REPORT_INTERVAL);
        self.suspected.is_some_and(|since| now > since + wait)
    }
}

#[derive(Debug, Default)]
struct Layout {
    /// What it has said.
    size: Option<u64>,
    mixes_until: Millis,
    near: Tally,
    far: Tally,
}

/// The operator's sum of the evidence on each member.
#[derive(Debug, Default)]
pub(crate) struct Layouts {
    /// The pool's size of a stripe.
    size: Option<u64>,
    members: HashMap<String, Option<Layout>>,
}

impl Layouts {
    /// Forgets what a change may have outdated: a cache that is down may return with other settings.
    pub(crate) fn track(&mut self, members: &[MemberSpec], size: Option<u64>) {
        let mut before = std::mem::take(&mut self.members);
        let is_same = std::mem::replace(&mut self.size, size) == size;
        let up = members.iter().filter(|it| size.is_some() && it.is_up());
        self.members.extend(up.map(|member| {
            let known = before.remove(&member.name).flatten();
            (member.name.clone(), known.filter(|_| is_same))
        }));
    }

    pub(crate) fn record(&mut self, evidences: &[Evidence], now: Millis) {
        for evidence in evidences {
            if let Some(layout) = self.members.get_mut(&evidence.member) {
                let layout = layout.get_or_insert_default();
                layout.size = evidence.size;
                if evidence.mixes {
                    layout.mixes_until = now.saturating_add(MIXING_LASTS);
                }
                layout.near.add(evidence.near, evidence.reversed, now);
                layout.far.add(evidence.far, 0, now);
            }
        }
    }

    /// `None` while there is no evidence on any member.
    pub(crate) fn slice_mismatches(&self, now: Millis) -> Option<BTreeMap<String, SliceMismatch>> {
        let mut known = (self.members.iter())
            .filter_map(|(name, layout)| Some((name, layout.as_ref()?)))
            .peekable();
        known.peek()?;
        let slice_mismatches = known.filter_map(|(name, layout)| {
            let mismatch = match layout.size {
                _ if now < layout.mixes_until => SliceMismatch::Mixed,
                Some(0) => SliceMismatch::WholeObjects,
                Some(size) if Some(size) == self.size => return None,
                Some(size) => SliceMismatch::Slices(Some(size)),
                None if layout.far.convicts(now) => SliceMismatch::WholeObjects,
                None if layout.near.convicts(now) => SliceMismatch::Slices(None),
                None => return None,
            };
            Some((name.clone(), mismatch))
        });
        Some(slice_mismatches.collect())
    }
}
