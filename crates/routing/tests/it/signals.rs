//! The cache status of each cache's way of saying hit or miss. The cases are model-labelled, from the
//! caches' own documentation.

use hitlane_routing::settings::Signal;
use hitlane_routing::signal::{self, Heads};
use hitlane_routing::{CacheStatus, RequestKind, Route, Router};
use http::{HeaderMap, HeaderValue, StatusCode};
use proptest::prelude::*;

use crate::*;

pub fn headers(lines: &str) -> HeaderMap {
    let fields = lines
        .split(" | ")
        .map(|line| line.split_once(": ").unwrap());
    hitlane_testkit::headers(&Vec::from_iter(fields))
}

/// Each cache status, with the headers that give it.
fn cases() -> impl Iterator<Item = (&'static str, &'static str)> {
    let lines = include_str!("signals.txt").lines();
    let cases = lines.filter(|line| !line.starts_with('#'));
    cases
        .filter_map(|case| case.split_once(' '))
        .map(|(status, lines)| (status, lines.trim_start()))
}

#[test]
fn every_known_form_gets_its_cache_status() {
    for (expected, lines) in cases() {
        let status = signal::read(&Signal::Auto, StatusCode::OK, &headers(lines));
        assert_eq!(status.as_str(), expected, "{lines}");
    }
}

#[test]
fn a_pool_can_pin_its_signal() {
    let all = headers(
        "X-Varnish: 5 | X-Edge: Miss from child, Hit from parent | X-Cache: HIT | Cache-Status: c; fwd=bypass | Via: 1.1 p (ATS [cSsSfU])",
    );
    let pinned = [
        Signal::Varnish,
        Signal::Header("X-Edge".into()),
        Signal::Header("x-cache".into()),
        Signal::CacheStatus,
        Signal::Via,
        Signal::Header("x-none".into()),
    ];
    let statuses = pinned.map(|signal| signal::read(&signal, StatusCode::OK, &all).as_str());
    assert_eq!(
        statuses,
        ["miss", "miss", "hit", "uncacheable", "expired", "unknown"]
    );
}

#[test]
fn an_error_is_no_miss_unless_it_may_be_stored() {
    let cache_status = |status: u16, lines| {
        signal::read(
            &Signal::Auto,
            StatusCode::from_u16(status).unwrap(),
            &headers(lines),
        )
    };
    assert_eq!(cache_status(503, "X-Varnish: 5"), CacheStatus::Uncacheable);
    assert_eq!(cache_status(404, "X-Varnish: 5"), CacheStatus::Miss);
    assert_eq!(
        cache_status(302, "X-Varnish: 5 | Cache-Control: max-age=60"),
        CacheStatus::Miss
    );
}

proptest! {
    #![proptest_config(seeded(3000))]

    /// Whatever an origin sent, and a cache replays, the cache's own last line decides.
    #[test]
    fn replayed_junk_changes_no_cache_status(junk in r#"(hit|miss|fwd=|key=GET-|stale|cH|[ -~])*"#, form in 0..4usize) {
        let (name, own) = [("x-cache", "HIT"), ("x-varnish", "7 3"), ("cache-status", "c; hit"), ("via", "1.1 p (ATS [cHs f ])")][form];
        let mut headers = HeaderMap::new();
        for junk in [format!("{junk}])"), junk] {
            headers.append(name, HeaderValue::from_str(&junk).unwrap());
            // Alone, it may mean anything, but must be read without a panic.
            signal::read(&Signal::Auto, StatusCode::OK, &headers);
        }
        headers.append(name, HeaderValue::from_static(own));
        prop_assert_eq!(signal::read(&Signal::Auto, StatusCode::OK, &headers), CacheStatus::Hit);
    }
}

fn read_status(router: &mut Router, route: &Route, asked: &str, lines: &str) -> CacheStatus {
    let heads = Heads {
        asked: &headers(asked),
        status: StatusCode::OK,
        headers: &headers(lines),
    };
    router.cache_status(route, route.member, heads)
}

/// What a client makes of one member's responses for one object, and the header that it settles on.
fn learnt(responses: &[&str]) -> (String, Option<&'static str>) {
    let mut router = new_router(1, Settings::default());
    let route = decide(&mut router, key(1), RequestKind::Read, 0).unwrap();
    let read = |lines: &&str| read_status(&mut router, &route, "Accept: */*", lines).as_str();
    let statuses = responses.iter().map(read).collect::<Vec<_>>().join(" ");
    router.members.failed(route.member, 0);
    let source = router.take_report(0).signals.pop().flatten();
    (statuses, source.map(signal::Source::header))
}

#[test]
fn the_header_that_changes_is_the_members_own_wherever_it_stands() {
    for stored in [
        "CF-Cache-Status: MISS",
        "X-Varnish: 5",
        "Cache-Status: cdn; hit",
        "Via: 1.1 p (ATS [cMsSfW])",
    ] {
        for order in ["{own} | {stored}", "{stored} | {own}"] {
            let with = |own| order.replace("{own}", own).replace("{stored}", stored);
            let miss = with("X-Cache: MISS");
            let hit = with("X-Cache: HIT");
            let (statuses, source) = learnt(&[&miss, &hit, &hit, &miss]);
            assert!(statuses.ends_with(" hit hit miss"), "{miss}: {statuses}");
            assert_eq!(source, Some("X-Cache"));
        }
    }
}

#[test]
fn a_hit_behind_the_member_is_not_the_members() {
    let passed = [
        "CF-Cache-Status: MISS | CF-Ray: 1 | X-Cache: MISS",
        "CF-Cache-Status: HIT | CF-Ray: 2 | X-Cache: MISS",
    ];
    assert_eq!(learnt(&passed), ("miss miss".into(), Some("X-Cache")));
    // A member with no signal of its own replays an id that should be new each time.
    for stored in ["X-Varnish: 5 3", "CF-Cache-Status: HIT | CF-Ray: 1"] {
        assert_eq!(learnt(&[stored; 3]), ("hit unknown unknown".into(), None));
    }
}

#[test]
fn a_lone_signal_needs_no_learning() {
    for (expected, lines) in cases().filter(|(_, lines)| !lines.contains(" | ")) {
        assert_eq!(learnt(&[lines]).0, expected, "{lines}");
    }
}

/// The hit ratio that a client reports of these requests: an object, its headers and the response's.
fn reported(exchanges: impl Iterator<Item = (u32, &'static str, String)>) -> f64 {
    let mut router = new_router(3, Settings::default());
    for (object, asked, lines) in exchanges {
        let route = decide(&mut router, key(object), RequestKind::Read, 0).unwrap();
        let cache_status = read_status(&mut router, &route, asked, &lines);
        router.answered(&route, delivered(route.member, cache_status), 0);
    }
    let mut total = hitlane_routing::Counts::default();
    (router.take_report(0).members.iter()).for_each(|member| total.add(&member.counts));
    total.hit_ratio().unwrap()
}

#[test]
fn what_a_cache_stores_in_spite_of_its_headers_is_a_miss_and_what_it_passes_is_not() {
    let plain = "Accept: */*";
    for (asked, more) in [
        (plain, "Cache-Control: no-store"),
        (plain, "Cache-Control: private, max-age=0"),
        ("Authorization: Bearer a", "Server: any"),
        ("Cookie: a=1", "Server: any"),
    ] {
        let read = |object, ids: &str| (object, asked, format!("X-Varnish: {ids} | {more}"));
        let twice =
            (0..200).map(|n| read(n % 100, &format!("{n}{}", ["", " 1"][n as usize / 100])));
        assert_eq!(reported(twice), 0.5, "{asked}, {more}");

        let passed = (0..200).map(|n| read(n % 100, &n.to_string()));
        // Other visitors get hits on the same URLs.
        let hits = (0..100).map(|n| (n, plain, format!("X-Varnish: 9{n} 1")));
        assert_eq!(reported(passed.chain(hits)), 1.0, "{asked}, {more}");
    }
}
