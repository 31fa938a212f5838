//! What a client tells the operator about its traffic.

use serde::{Deserialize, Serialize};

use crate::{fill, signal::Source, table::moves::Proposal};

/// The most contents in one report.
pub const MAX_REPORTED_CONTENTS: usize = 32;

/// Clients are dealt into this many groups. A judgement that takes the median over the groups,
/// or that must hold with each left out, cannot be swung by one client.
pub(crate) const GROUPS: usize = 5;

/// Counts of one client's traffic to one member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Clients' requests that the member answered.
    pub requests: u64,
    /// Of those, the hits.
    pub hits: u64,
    /// The misses, with earlier answers that have turned out to be some.
    pub misses: u64,
    /// The fills: the member lacked the object, and got it from another's store.
    pub fills: u64,
    /// The answers to GET and HEAD that had no hit signal.
    pub unknown: u64,
    /// Attempts that the member did not answer, and requests for its keys that found no member.
    pub errors: u64,
    /// Its responses with a 5xx, copies included.
    pub server_errors: u64,
    /// Its answers that no client got: copies for trials, and those that were replaced.
    pub copies: u64,
    /// Of those, the misses, each of which cost an origin fetch.
    pub copy_misses: u64,
    /// The body bytes of all its answers.
    pub bytes: u64,
    /// The sum of the times to the start of an answer, over `requests`, in microseconds.
    pub latency_micros: u64,
}

impl Counts {
    fn combine(&self, other: &Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            requests: with(self.requests, other.requests),
            hits: with(self.hits, other.hits),
            misses: with(self.misses, other.misses),
            fills: with(self.fills, other.fills),
            unknown: with(self.unknown, other.unknown),
            errors: with(self.errors, other.errors),
            server_errors: with(self.server_errors, other.server_errors),
            copies: with(self.copies, other.copies),
            copy_misses: with(self.copy_misses, other.copy_misses),
            bytes: with(self.bytes, other.bytes),
            latency_micros: with(self.latency_micros, other.latency_micros),
        }
    }

    /// Adds `other` to these counts.
    pub fn add(&mut self, other: &Self) {
        *self = self.combine(other, u64::saturating_add);
    }

    /// What was counted after `earlier`.
    pub fn since(&self, earlier: &Self) -> Self {
        self.combine(earlier, u64::saturating_sub)
    }

    /// Hits among hits, fills and misses, if there was any.
    pub fn hit_ratio(&self) -> Option<f64> {
        self.among_judged(self.hits)
    }

    /// Fills among the same.
    pub fn fill_ratio(&self) -> Option<f64> {
        self.among_judged(self.fills)
    }

    /// Requests to the origin for each request of a client's, be they misses, copies, writes or
    /// uncacheable. Responses with no hit signal are left out.
    pub fn origin_ratio(&self) -> Option<f64> {
        let known = self.requests.saturating_sub(self.unknown);
        let passed = known.saturating_sub(self.hits.saturating_add(self.fills));
        (known > 0).then(|| passed.saturating_add(self.copy_misses) as f64 / known as f64)
    }

    fn among_judged(&self, part: u64) -> Option<f64> {
        let judged = (self.hits.saturating_add(self.misses)).saturating_add(self.fills);
        (judged > 0).then(|| part as f64 / judged as f64)
    }
}

/// What a client's own callers got, from a member, the origin or the proxy. Purges are left out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Responses {
    /// All of them.
    pub total: u64,
    /// Those with a 5xx.
    pub errors: u64,
    /// Of those, the ones that the proxy refused for being too many.
    pub shed: u64,
}

impl Responses {
    /// Adds `other` to these counts.
    pub fn add(&mut self, other: &Self) {
        self.total = self.total.saturating_add(other.total);
        self.errors = self.errors.saturating_add(other.errors);
        self.shed = self.shed.saturating_add(other.shed);
    }

    /// Errors among them, if there was any response.
    pub fn error_ratio(&self) -> Option<f64> {
        (self.total > 0).then(|| self.errors as f64 / self.total as f64)
    }
}

/// One member's part of a [`TrafficReport`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MemberReport {
    /// The member's name.
    pub name: String,
    /// The client's traffic to it.
    pub counts: Counts,
}

/// One client's demand for a content that is popular with it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ContentReport {
    /// See [`crate::Key::content`].
    pub content: u64,
    /// Its requests.
    pub requests: u64,
    /// Its requests, with the ranges of one download counted as one.
    pub readers: u64,
    /// The body bytes of its responses.
    pub bytes: u64,
}

/// One client's traffic of one class of content to one member, for Lyapunov routing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Flow {
    /// The member's name.
    pub member: String,
    /// See [`crate::Key::class`].
    pub class: u8,
    /// The requests routed to it.
    pub sent: u64,
    /// The requests that it answered, whenever they were sent.
    pub answered: u64,
    /// Of those, the hits.
    pub hits: u64,
    /// The misses.
    pub misses: u64,
}

/// What the operator hears of a pool.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Report {
    /// From a client.
    Traffic(Box<TrafficReport>),
    /// From an agent.
    Agent(Vec<fill::AgentReport>),
    /// From a server, whose pool has clients that send no reports: Envoy, or users of DNS.
    SilentClients,
}

impl From<TrafficReport> for Report {
    fn from(report: TrafficReport) -> Self {
        Self::Traffic(Box::new(report))
    }
}

/// One client's traffic to one pool since its last report.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TrafficReport {
    /// The client's zone.
    pub zone: Option<String>,
    /// The members that had any traffic.
    pub members: Vec<MemberReport>,
    /// For each of `members`, the header that the client has found to be its own hit signal. The
    /// list ends with the last one that is known.
    pub signals: Vec<Option<Source>>,
    /// The step of the plan in the client's table.
    pub step: u64,
    /// The keys that its trials have found another owner for.
    pub proposals: Vec<Proposal>,
    /// Under Lyapunov routing, the same traffic by class of content.
    pub flows: Vec<Flow>,
    /// Its busiest contents, from which the operator finds their rates in the whole pool.
    pub contents: Vec<ContentReport>,
    /// What its callers got.
    pub responses: Responses,
    /// The members in service that it does not use.
    pub ejected: Vec<String>,
    /// Empty unless the pool has fill.
    pub fill: fill::Searches,
    /// When members were fetching copies for it.
    pub copy_fetches: Vec<crate::purge::CopyFetch>,
    /// What stripes have shown of how members store them.
    pub stripes: Vec<crate::stripes::Evidence>,
    /// Set if it has had traffic, and samples that.
    pub sampled: Option<crate::sizing::Sampled>,
}
