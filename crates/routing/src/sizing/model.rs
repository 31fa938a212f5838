//! The sampled objects, in LRU caches of every size at once.

use std::collections::HashMap;

use super::lifetimes::{Evidence, Lifetimes, Tick};
use super::sample::{Sample, is_sampled};
use super::stack::Stack;
use super::tally::{Miss, SIZES, Tally, place_of};
use crate::CacheStatus;

/// About 850 bytes each.
const MAX_OBJECTS: usize = 16_384;

/// The sample is thinned only if the real caches hold so many of its objects. Otherwise the oldest are forgotten.
const PLENTY: usize = 1536;

pub(super) const MAX_LEVEL: u8 = 24;

/// What a cache spends on an object's headers and bookkeeping.
const OVERHEAD: u64 = 1024;
const MAX_BYTES: u64 = 1 << 40;

/// nginx stores an object only after `proxy_cache_min_uses` requests, which is seldom more.
const MAX_MIN_USES: u8 = 5;

#[derive(Debug)]
struct Object {
    bytes: u64,
    /// Its place in the stack, and what it takes there.
    place: usize,
    held: u64,
    is_reused: bool,
    /// Its requests, until one has hit.
    uses: u8,
    seen: Tick,
    evidence: Evidence,
    /// When the cache of each size last fetched it.
    fetched: [Tick; SIZES],
}

#[derive(Debug, Default)]
pub(super) struct Model {
    /// One object in two to the power of this is sampled.
    level: u8,
    objects: HashMap<u64, Box<Object>>,
    stack: Stack,
    lifetimes: Lifetimes,
    bytes: u64,
    now: Tick,
    /// nginx keeps what has expired, and says so. Varnish frees its room.
    keeps_expired: bool,
    /// See [`Tally::edge`].
    pub edge: Option<f64>,
    /// A miss that needs less than this was no eviction.
    pub surely_held: Option<f64>,
}

impl Model {
    pub(super) fn at_level(level: u8) -> Self {
        Self {
            level: level.min(MAX_LEVEL),
            ..Self::default()
        }
    }

    pub(super) fn level(&self) -> u8 {
        self.level
    }

    /// The requests or bytes that one of the sample's stands for.
    fn weight(&self) -> f64 {
        f64::from(1_u32 << self.level)
    }

    /// The largest cache that what it remembers would have filled.
    pub(super) fn depth(&self) -> f64 {
        self.bytes as f64 * self.weight()
    }

    /// About how many of its objects fit in `bytes`.
    pub(super) fn objects_within(&self, bytes: f64) -> usize {
        (self.objects.len() as f64 * (bytes / self.depth()).min(1.0)) as usize
    }

    /// Takes in the next sample by time, and gives the bytes that the origin has sent for it.
    pub(super) fn request(&mut self, sample: &Sample, now: Tick, tally: &mut Tally) -> f64 {
        self.now = self.now.max(now);
        if self.stack.is_full() || self.objects.len() >= MAX_OBJECTS {
            self.make_room();
        }
        if !is_sampled(sample.id, self.level) {
            return 0.0;
        }
        let (now, weight) = (self.now, self.weight());
        let is_hit = sample.cache_status == CacheStatus::Hit;
        let is_expired = sample.cache_status == CacheStatus::Expired;
        let bytes = sample.bytes.min(MAX_BYTES) + OVERHEAD;
        self.keeps_expired |= is_expired || sample.is_nginx;
        tally.samples += 1.0;
        let mut miss = Miss::First;
        let mut object = match self.objects.remove(&sample.id) {
            Some(mut object) => {
                self.bytes -= object.bytes;
                object.bytes = object.bytes.max(bytes);
                let needed = self.stack.remove(object.place, object.held) + object.bytes;
                let needed = needed as f64 * weight;
                let had_room = is_expired || self.surely_held.is_some_and(|it| needed < it);
                miss = object.request(needed, is_hit, weight, now, tally);
                object.uses = if is_hit {
                    u8::MAX
                } else {
                    object.uses.saturating_add(1)
                };
                let is_early = sample.is_nginx && !is_expired && object.uses <= MAX_MIN_USES;
                if had_room && matches!(miss, Miss::Evicted) {
                    miss = if is_early { Miss::First } else { Miss::Expired };
                }
                object
                    .evidence
                    .note(is_hit, had_room && !is_early, sample.lifetime, now);
                object
            }
            None => Box::new(Object {
                bytes,
                place: 0,
                held: 0,
                is_reused: false,
                uses: if is_hit { u8::MAX } else { 1 },
                seen: now,
                evidence: Evidence::new(sample.class, sample.lifetime, !is_hit, now),
                fetched: [now; _],
            }),
        };
        self.lifetimes.choose(&mut object.evidence, sample.id);
        object.held = object.bytes * u64::from(object.evidence.life().end > 0);
        object.place = self.stack.push(object.held);
        self.bytes += object.bytes;
        let fetched = if is_hit { 0.0 } else { weight };
        tally.misses[miss as usize] += fetched;
        let fetched = fetched * object.held as f64;
        if sample.is_nginx && !is_expired {
            tally.nginx_bytes += fetched;
        }
        self.objects.insert(sample.id, object);
        fetched
    }

    /// Samples fewer objects from now on.
    pub(super) fn thin(&mut self, steps: u8) {
        self.level = self.level.saturating_add(steps).min(MAX_LEVEL);
        self.objects.retain(|&id, _| is_sampled(id, self.level));
        self.restack(0);
    }

    fn make_room(&mut self) {
        let is_plenty = self
            .edge
            .is_some_and(|it| self.objects_within(it) >= PLENTY);
        if self.objects.len() >= MAX_OBJECTS && is_plenty {
            self.thin(1);
        }
        self.restack(self.objects.len().saturating_sub(MAX_OBJECTS * 7 / 8));
    }

    /// Forgets the `oldest`, learns the lifetimes again, and closes the stack's gaps.
    fn restack(&mut self, oldest: usize) {
        let mut objects = Vec::from_iter(std::mem::take(&mut self.objects));
        objects.sort_unstable_by_key(|it| it.1.place);
        objects.drain(..oldest);
        self.lifetimes
            .fit(objects.iter().map(|it| &it.1.evidence), self.keeps_expired);
        self.stack = Stack::new(objects.len() * 3 / 2 + 200);
        self.bytes = 0;
        for (id, object) in &mut objects {
            self.lifetimes.choose(&mut object.evidence, *id);
            if !self.keeps_expired && !object.evidence.is_fresh(self.now) {
                object.held = 0;
            }
            object.place = self.stack.push(object.held);
            self.bytes += object.bytes;
        }
        self.objects = objects.into_iter().collect();
    }
}

impl Object {
    /// Counts a repeated request that hits in caches of `needed` bytes, and says why it has missed if it has.
    fn request(
        &mut self,
        needed: f64,
        is_hit: bool,
        weight: f64,
        now: Tick,
        tally: &mut Tally,
    ) -> Miss {
        let fitting = place_of(needed).ceil() as usize;
        let life = self.evidence.life();
        for (place, (fetched, missed)) in
            (self.fetched.iter_mut().zip(&mut tally.modelled)).enumerate()
        {
            // If its lifetime has only just been learnt, it has expired before.
            let age = now - self.seen + (self.seen - *fetched) % life.end.max(1);
            if place < fitting || age >= life.end {
                *missed += weight;
            }
            if place < fitting || age >= life.ttl {
                *fetched = now;
            }
        }
        self.seen = now;
        if !std::mem::replace(&mut self.is_reused, true) {
            tally.seconds += weight;
        }
        match self.evidence.is_fresh(now) {
            true => {
                tally.fresh[fitting] += 1.0;
                tally.hits[fitting] += f64::from(is_hit);
                Miss::Evicted
            }
            false if life.end == 0 => Miss::Unstored,
            false => Miss::Expired,
        }
    }
}
