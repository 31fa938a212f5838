//! From a log's entries to what the simulated pools are asked.

use std::{collections::VecDeque, sync::Arc};

use hitlane_routing::settings::{KeySettings, Stripes};
use hitlane_routing::{Millis, key::KeyRule, millis, sizing::class};

use super::evidence::{Clock, Hits, Keys};
use super::lifetimes::Lifetimes;
use super::merge::Merge;
use super::request::Request;
use super::sizes::Sizes;
use super::{Capacity, Caveat, Error, Expiry, Model, Setup, Timing, stripes};
use crate::lru::Object;

/// Requests handed to the threads at a time.
const BATCH: usize = 8192;

/// The most requests that are read ahead, to find the log's clock and its lifetimes.
const SAMPLE: usize = 400_000;

/// Fewer hits than these say nothing of lifetimes.
const LEAST_HITS: u64 = 50;

pub(super) struct Requests<'a> {
    logs: Merge<'a>,
    rule: KeyRule,
    /// The rule without its group, if it has one.
    ungrouped: Option<KeyRule>,
    /// For caches that are sized in bytes.
    sizes: Option<Sizes>,
    ahead: VecDeque<Request>,
    clock: Clock,
    /// Set if requests come at this rate, and not at the log's times.
    rate: Option<u64>,
    ttl: Option<Millis>,
    lifetimes: Option<Lifetimes>,
    keys: Keys,
    hits: Hits,
    stripes: Option<Stripes>,
    /// The log's requests that have been read, and that have been handed on.
    lines: u64,
    given: u64,
    uncacheable: u64,
}

impl<'a> Requests<'a> {
    pub fn new(logs: Merge<'a>, setup: &Setup, timing: &Timing) -> Result<Self, Error> {
        let key = &setup.settings.key;
        let ungrouped = key.group.is_some().then(|| KeySettings {
            group: None,
            ..key.clone()
        });
        let mut requests = Self {
            logs,
            rule: KeyRule::new(key)?,
            ungrouped: ungrouped.as_ref().map(KeyRule::new).transpose()?,
            sizes: match setup.cache {
                Capacity::Objects(_) => None,
                Capacity::Bytes(capacity) => Some(Sizes::new(capacity)),
            },
            ahead: VecDeque::new(),
            clock: Clock::default(),
            rate: None,
            ttl: timing.ttl.map(millis),
            lifetimes: None,
            keys: Keys::default(),
            hits: Hits::default(),
            stripes: setup.settings.stripes.clone(),
            lines: 0,
            given: 0,
            uncacheable: 0,
        };
        requests.study(setup, timing)?;
        Ok(requests)
    }

    /// Reads as far ahead as it takes to choose the clock and the lifetimes.
    fn study(&mut self, setup: &Setup, timing: &Timing) -> Result<(), Error> {
        let may_estimate = |this: &Self| {
            this.ttl.is_none() && !timing.ignores_times && this.hits.ratio(this.lines).is_some()
        };
        while (self.ahead.len() < BATCH || self.clock.now == 0 || may_estimate(self))
            && self.ahead.len() < SAMPLE
            && self.read()?
        {}
        self.rate = (timing.ignores_times || self.clock.now == 0).then_some(setup.rate);
        if self.rate.is_none() && may_estimate(self) && self.hits.hits >= LEAST_HITS {
            let (Capacity::Objects(capacity) | Capacity::Bytes(capacity)) = setup.cache;
            let servers = timing.logged_servers.unwrap_or(setup.servers).max(1);
            let (servers, capacity) = match self.logs.summary().is_own {
                true => (1, capacity.saturating_mul(servers as u64)),
                false => (servers, capacity),
            };
            self.lifetimes = Some(Lifetimes::estimate(
                self.ahead.make_contiguous(),
                servers,
                capacity,
            ));
        }
        Ok(())
    }

    /// Puts the next line's requests behind those that wait. False at the end of the log.
    fn read(&mut self) -> Result<bool, Error> {
        let Some((entry, facts)) = self.logs.next()? else {
            return Ok(false);
        };
        let no_headers = http::HeaderMap::new();
        let key_by = |rule: &KeyRule| rule.key(entry.host.as_bytes(), &entry.target, &no_headers);
        let key = key_by(&self.rule);
        let stored_as = self.ungrouped.as_ref().map_or(key, key_by);
        self.clock.follow(facts.time);
        self.keys.count(stored_as.content);
        self.hits.count(facts.logged);
        self.lines += 1;
        self.uncacheable += u64::from(!facts.is_cacheable);
        let lifetime = if facts.is_cacheable {
            self.ttl.unwrap_or(Millis::MAX)
        } else {
            0
        };
        let sent = entry.size.or(self.sizes.is_none().then_some(0));
        let sent = sent.ok_or(Error::NoSizes)?;
        let size = (self.stripes.as_ref())
            .filter(|it| self.sizes.is_some() && facts.is_cacheable && it.covers(&entry.target))
            .map_or(u64::MAX, |it| it.size);
        let mut parts = stripes::sent(facts.body, sent, size).peekable();
        while let Some((index, length, bytes)) = parts.next() {
            let id = stripes::key(stored_as, index).content;
            let cost = (self.sizes.as_mut()).map_or(1, |it| it.cost(id, length, facts.body));
            self.ahead.push_back(Request {
                key: if index == 0 {
                    key
                } else {
                    stripes::key(key, index)
                },
                object: Object { id, cost, lifetime },
                bytes,
                at: self.clock.now,
                logged: facts.logged,
                class: facts.logged.map_or(0, |_| class(&entry.target)),
                is_last: parts.peek().is_none(),
            });
        }
        Ok(true)
    }

    /// Empty at the end of the log.
    pub fn next_batch(&mut self) -> Result<Arc<[Request]>, Error> {
        let mut batch = Vec::with_capacity(BATCH);
        while batch.len() < BATCH
            && (!self.ahead.is_empty() || self.read()?)
            && let Some(mut request) = self.ahead.pop_front()
        {
            if let Some(rate) = self.rate {
                request.at = self.given * 1000 / rate.max(1);
            }
            if let Some(lifetimes) = self
                .lifetimes
                .as_ref()
                .filter(|_| request.object.lifetime > 0)
            {
                request.object.lifetime = lifetimes.of(&request);
            }
            self.given += u64::from(request.is_last);
            batch.push(request);
        }
        Ok(batch.into())
    }

    /// What only the whole log shows.
    pub fn finish(self) -> Result<(hitlane_logs::Summary, Model, Vec<Caveat>), Error> {
        if self.sizes.as_ref().is_some_and(Sizes::are_missing) {
            return Err(Error::NoSizes);
        }
        let model = Model {
            seconds: self
                .rate
                .is_none()
                .then_some(self.clock.now as f64 / 1000.0),
            expiry: match (self.ttl, &self.lifetimes) {
                (Some(_), _) => Expiry::Given,
                (None, Some(_)) => Expiry::Estimated,
                (None, None) => Expiry::Never,
            },
            uncacheable_requests: self.uncacheable,
            logged_hit_ratio: self.hits.ratio(self.given),
        };
        let times = self.clock.restarts;
        let caveats = [
            self.sizes.as_ref().and_then(Sizes::caveat),
            self.sizes.as_ref().and_then(Sizes::unknown_ranges),
            self.keys.caveat(),
            (times > 0 && self.rate.is_none()).then_some(Caveat::OutOfOrder { times }),
            (self.ttl.and(self.rate)).map(|_| Caveat::NoTimes),
        ];
        Ok((
            self.logs.summary(),
            model,
            caveats.into_iter().flatten().collect(),
        ))
    }
}
