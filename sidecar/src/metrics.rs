//! One pool's counters. Their labels are fixed words and the names of the pool and its members.

use std::time::Duration;

use hitlane_routing::{Verdict, router::Role};
use http::StatusCode;
use prometheus_client::metrics::{counter::Counter, gauge::Gauge, histogram::Histogram};

use crate::{error::REASONS, proxy::Target};

mod export;

pub(crate) use export::{CONTENT_TYPE, export};

/// `other` is a write, a purge, the origin's answer or the proxy's own.
const RESULTS: [&str; 5] = ["hit", "miss", "uncacheable", "unknown", "other"];

const LATENCY_BUCKETS: [f64; 12] = [
    0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0,
];

pub(crate) struct Metrics {
    results: [Counter; RESULTS.len()],
    /// By the first digit of the status, from 2.
    statuses: [Counter; 4],
    refusals: [Counter; REASONS.len()],
    latency: Histogram,
    bytes: Counter,
    copies: Counter,
    origin_requests: Counter,
    cross_zone_requests: Counter,
    cross_zone_bytes: Counter,
    connections: Gauge,
    pub(crate) refused_connections: Counter,
    pub(crate) retries: Counter,
    pub(crate) ejections: Counter,
    pub(crate) cut_bodies: Counter,
    pub(crate) disagreements: Counter,
    /// Failures, then successes.
    pub(crate) purges: [Counter; 2],
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            results: Default::default(),
            statuses: Default::default(),
            refusals: Default::default(),
            latency: Histogram::new(LATENCY_BUCKETS),
            bytes: Counter::default(),
            copies: Counter::default(),
            origin_requests: Counter::default(),
            cross_zone_requests: Counter::default(),
            cross_zone_bytes: Counter::default(),
            connections: Gauge::default(),
            refused_connections: Counter::default(),
            retries: Counter::default(),
            ejections: Counter::default(),
            cut_bodies: Counter::default(),
            disagreements: Counter::default(),
            purges: Default::default(),
        }
    }
}

impl Metrics {
    /// Counts the start of an answer to a client.
    pub(crate) fn count_answer(
        &self,
        status: StatusCode,
        verdict: Option<Verdict>,
        took: Duration,
    ) {
        let result = match verdict {
            Some(Verdict::Hit) => 0,
            Some(Verdict::Miss | Verdict::Expired) => 1,
            Some(Verdict::Uncacheable) => 2,
            Some(Verdict::Unknown) => 3,
            None => 4,
        };
        self.results[result].inc();
        self.statuses[usize::from(status.as_u16() / 100).clamp(2, 5) - 2].inc();
        self.latency.observe(took.as_secs_f64());
    }

    pub(crate) fn count_refusal(&self, reason: &str) {
        if let Some(index) = REASONS.iter().position(|known| *known == reason) {
            self.refusals[index].inc();
        }
    }

    /// Counts an answer from a member or the origin.
    pub(crate) fn count_exchange(&self, target: &Target, role: Role) {
        let counters = [
            (role == Role::Copy, &self.copies),
            (target.member.is_none(), &self.origin_requests),
            (target.cross_zone, &self.cross_zone_requests),
        ];
        for (_, counter) in counters.into_iter().filter(|(applies, _)| *applies) {
            counter.inc();
        }
    }

    pub(crate) fn count_bytes(&self, bytes: u64, cross_zone: bool) {
        self.bytes.inc_by(bytes);
        if cross_zone {
            self.cross_zone_bytes.inc_by(bytes);
        }
    }

    pub(crate) fn open_connections(&self) -> i64 {
        self.connections.get()
    }

    /// Counts a client's connection as open until the result is dropped.
    pub(crate) fn count_connection(&self) -> impl Drop + use<> {
        struct Open(Gauge);
        impl Drop for Open {
            fn drop(&mut self) {
                self.0.dec();
            }
        }
        self.connections.inc();
        Open(self.connections.clone())
    }
}
