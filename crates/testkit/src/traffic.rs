//! Requests, responses and reports.

use std::time::Duration;

use hitlane_routing::report::MemberReport;
use hitlane_routing::route::{Answer, Role};
use hitlane_routing::{
    CacheStatus, Counts, Key, MemberId, Millis, Request, RequestKind, Response, Route, Router,
    TrafficReport,
};
use http::{HeaderMap, StatusCode};
use proptest::test_runner::{Config, RngSeed};

/// So many cases, the same in every run.
pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

/// The key of an object's number.
pub fn key(number: u32) -> Key {
    Key::of_name(&number.to_le_bytes())
}

/// Names and values.
pub fn headers(lines: &[(&str, &str)]) -> HeaderMap {
    let line = |(name, value): &(&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
    lines.iter().map(line).collect()
}

/// Routes a request with no headers.
pub fn decide(router: &mut Router, key: Key, kind: RequestKind, now: Millis) -> Option<Route> {
    router.decide(&Request::of_key(key, kind), now)
}

/// A hit or a miss.
pub fn hit_if(is_hit: bool) -> CacheStatus {
    [CacheStatus::Miss, CacheStatus::Hit][usize::from(is_hit)]
}

/// A 200 with an empty body, that has come at once.
pub fn response(headers: &HeaderMap, cache_status: CacheStatus) -> Response<'_> {
    Response {
        status: StatusCode::OK,
        headers,
        body: Some(b""),
        cache_status,
        latency: Duration::ZERO,
    }
}

/// An answer that has come at once, and that the client gets.
pub fn delivered(member: MemberId, cache_status: CacheStatus) -> Answer {
    Answer {
        member,
        role: Role::Delivered,
        cache_status,
        latency: Duration::ZERO,
    }
}

/// So many hits and misses.
pub fn counts(hits: u64, misses: u64) -> Counts {
    Counts {
        requests: hits.saturating_add(misses),
        hits,
        misses,
        ..Counts::default()
    }
}

/// A client's report of these members.
pub fn traffic<N: Into<String>>(members: impl IntoIterator<Item = (N, Counts)>) -> TrafficReport {
    let member = |(name, counts): (N, Counts)| MemberReport {
        name: name.into(),
        counts,
    };
    TrafficReport {
        members: members.into_iter().map(member).collect(),
        ..TrafficReport::default()
    }
}
