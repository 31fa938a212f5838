//! One pool's counters. Their labels are fixed words and the names of the pool and its members.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use hitlane_routing::CacheStatus;
use hitlane_routing::report::Responses;
use hitlane_routing::route::Role;
use hitlane_routing::stripes::{Fallback, Trouble};
use http::StatusCode;
use prometheus_client::metrics::{counter::Counter, gauge::Gauge, histogram::Histogram};

use super::routing::Target;
use crate::message::error::REASONS;

/// `other` is a write, a purge, the origin's response or the proxy's own.
pub(super) const RESULTS: [&str; 6] = ["hit", "miss", "uncacheable", "unknown", "other", "fill"];

/// What a cache said of a client's request, in the order of [`RESULTS`].
#[derive(Clone, Copy)]
pub(crate) enum CacheResult {
    Hit,
    Miss,
    Uncacheable,
    Unknown,
    Other,
    Fill,
}

impl From<Option<CacheStatus>> for CacheResult {
    fn from(cache_status: Option<CacheStatus>) -> Self {
        match cache_status {
            Some(CacheStatus::Hit) => Self::Hit,
            Some(CacheStatus::Miss | CacheStatus::Expired) => Self::Miss,
            Some(CacheStatus::Uncacheable) => Self::Uncacheable,
            Some(CacheStatus::Unknown) => Self::Unknown,
            Some(CacheStatus::Fill) => Self::Fill,
            None => Self::Other,
        }
    }
}

/// Why a tunnel ended, in the order of [`TUNNEL_ENDS`].
#[derive(Clone, Copy)]
pub(crate) enum TunnelEnd {
    Closed,
    Idle,
    Drain,
    Error,
}

pub(super) const TUNNEL_ENDS: [&str; 4] = ["closed", "idle", "drain", "error"];

const LATENCY_BUCKETS: [f64; 12] = [
    0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0,
];

#[derive(Default)]
pub(crate) struct Metrics {
    pub(super) results: [Counter; RESULTS.len()],
    /// By the first digit of the status, from 2.
    pub(super) statuses: [Counter; 4],
    pub(super) local_replies: [Counter; REASONS.len()],
    pub(super) latency: Latency,
    pub(super) bytes: Counter,
    pub(super) copies: Counter,
    pub(super) origin_requests: Counter,
    pub(super) cross_zone_requests: Counter,
    pub(super) cross_zone_bytes: Counter,
    pub(super) connections: Gauge,
    pub(super) tunnels: Gauge,
    pub(super) tunnel_ends: [Counter; TUNNEL_ENDS.len()],
    pub(crate) tunnel_bytes: Counter,
    pub(crate) refused_connections: Counter,
    pub(crate) cut_bodies: Counter,
    pub(crate) disagreements: Counter,
    /// Failures, then successes.
    pub(crate) purges: [Counter; 2],
    pub(crate) queued_purges: Counter,
    /// What the next report is to say. Purges are left out.
    responses: AtomicU64,
    errors: AtomicU64,
    shed: AtomicU64,
    pub(crate) stripes: StripeMetrics,
}

#[derive(Default)]
pub(crate) struct StripeMetrics {
    pub(crate) downloads: Counter,
    pub(crate) broken: Counter,
    pub(crate) fallbacks: [Counter; Fallback::NAMES.len()],
    pub(crate) retries: [Counter; Trouble::NAMES.len()],
    pub(crate) read_ahead: Gauge,
}

pub(super) struct Latency(pub(super) Histogram);

impl Default for Latency {
    fn default() -> Self {
        Self(Histogram::new(LATENCY_BUCKETS))
    }
}

impl Metrics {
    /// Counts the start of a response to a client.
    pub(crate) fn count_response(&self, status: StatusCode, result: CacheResult, took: Duration) {
        self.results[result as usize].inc();
        self.statuses[usize::from(status.as_u16() / 100).clamp(2, 5) - 2].inc();
        self.latency.0.observe(took.as_secs_f64());
    }

    /// Counts a response to a request that is no purge, for the operator.
    pub(crate) fn count_outcome(&self, status: StatusCode) {
        self.responses.fetch_add(1, Relaxed);
        if status.is_server_error() {
            self.errors.fetch_add(1, Relaxed);
        }
    }

    /// Other threads count on meanwhile, and no part may be larger than its whole.
    pub(crate) fn take_responses(&self) -> Responses {
        let [shed, errors, total] =
            [&self.shed, &self.errors, &self.responses].map(|it| it.swap(0, Relaxed));
        Responses {
            total: total.max(errors),
            errors,
            shed: shed.min(errors),
        }
    }

    pub(crate) fn count_local_reply(&self, reason: &str) {
        if reason.starts_with("too_many_") {
            self.shed.fetch_add(1, Relaxed);
        }
        if let Some(index) = REASONS.iter().position(|known| *known == reason) {
            self.local_replies[index].inc();
        }
    }

    /// Counts a response from a member or the origin.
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
        Open::count(&self.connections)
    }

    /// Counts a tunnel as open, until the result is dropped.
    pub(crate) fn count_tunnel(&self) -> impl Drop + use<> {
        Open::count(&self.tunnels)
    }

    pub(crate) fn count_tunnel_end(&self, end: TunnelEnd) {
        self.tunnel_ends[end as usize].inc();
    }
}

struct Open(Gauge);

impl Open {
    fn count(gauge: &Gauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.0.dec();
    }
}
