//! One client's decisions.

use std::time::Duration;

use hitlane_routing::route::Reason;
use hitlane_routing::settings::HotMode;
use hitlane_routing::{CacheStatus, MemberId, RequestKind, Route, Router};
use http::HeaderMap;

use crate::*;

fn without_spreading() -> Settings {
    settings(|it| it.hot.mode = HotMode::Disabled)
}

fn reason(router: &mut Router, kind: RequestKind, now: u64) -> Reason {
    decide(router, key(1), kind, now).unwrap().reason
}

fn answer(router: &mut Router, route: &Route, member: MemberId, cache_status: CacheStatus) {
    let none = HeaderMap::new();
    router.inspect(route, &none, member, &response(&none, cache_status), 0);
    router.answered(route, delivered(member, cache_status), 0);
    router.finished(route, member, 1, Some(Duration::ZERO), 0);
}

fn request(router: &mut Router, key: Key, cache_status: impl Fn(MemberId) -> CacheStatus) -> Route {
    let route = decide(router, key, RequestKind::Copyable, 0).unwrap();
    for &member in [route.member].iter().chain(&route.rivals) {
        answer(router, &route, member, cache_status(member));
    }
    route
}

#[test]
fn requests_that_find_no_member_are_reported_as_errors() {
    let mut router = new_router(1, Settings::default());
    router.members.set_ejected(router.table().id(0), true);
    assert!((0..3).all(|n| decide(&mut router, key(n), RequestKind::Read, 0).is_none()));
    assert_eq!(router.take_report(0).members[0].counts.errors, 3);
}

#[test]
fn two_repeat_misses_open_a_trial_whose_decision_lasts_until_its_member_goes() {
    let plan = settle(&Plan::default(), &members(4));
    let table_of = |specs: &[_]| table_with(&settle(&plan, specs), specs, without_spreading());
    let mut router = new_router(4, without_spreading());
    let owner = request(&mut router, key(1), |_| CacheStatus::Miss).member;
    let thrashing = |member| hit_if(member != owner);
    let reasons: Vec<_> = (0..14)
        .map(|_| request(&mut router, key(1), thrashing).reason)
        .collect();
    assert_eq!(
        reasons,
        [
            &[Reason::Owner; 2][..],
            &[Reason::Trial; 11],
            &[Reason::Winner]
        ]
        .concat()
    );

    let winner = request(&mut router, key(1), thrashing).member;
    let winner_name = router.table().member(winner).unwrap().name.clone();
    let mut specs = members(5);
    specs.rotate_right(1);
    router.set_table(table_of(&specs));
    assert_eq!(request(&mut router, key(1), thrashing).member, winner);
    assert_eq!(reason(&mut router, RequestKind::Write, 0), Reason::Owner);

    specs
        .iter_mut()
        .for_each(|spec| spec.drain = spec.name == winner_name);
    router.set_table(table_of(&specs));
    assert_eq!(
        request(&mut router, key(1), thrashing).reason,
        Reason::Owner
    );
}

#[test]
fn first_misses_expiries_and_unknown_answers_open_no_trial() {
    let mut router = new_router(4, without_spreading());
    for cache_status in [
        CacheStatus::Expired,
        CacheStatus::Uncacheable,
        CacheStatus::Unknown,
    ] {
        assert!((0..50).all(|_| {
            request(&mut router, key(1), |_| cache_status)
                .rivals
                .is_empty()
        }));
    }
    let segments = (0..50).map(|number| Key {
        object: key(number).object,
        ..key(99)
    });
    assert!(segments.into_iter().all(|segment| {
        request(&mut router, segment, |_| CacheStatus::Miss)
            .rivals
            .is_empty()
    }));
}

/// Routes 64 requests for one object before any is answered.
fn burst(router: &mut Router, cache_status: CacheStatus) -> Vec<Route> {
    let routes: Vec<_> = (0..64)
        .map(|_| decide(router, key(1), RequestKind::Copyable, 0).unwrap())
        .collect();
    for route in &routes {
        answer(router, route, route.member, cache_status);
    }
    routes
}

#[test]
fn misses_that_were_under_way_together_count_as_one() {
    let mut router = new_router(4, without_spreading());
    let reasons = [(); 4].map(|()| burst(&mut router, CacheStatus::Miss)[0].reason);
    // A first miss, and then the two repeat misses that a trial takes.
    assert_eq!(
        reasons,
        [Reason::Owner, Reason::Owner, Reason::Owner, Reason::Trial]
    );
}

#[test]
fn a_crowd_that_misses_together_does_not_stop_the_spreading() {
    let mut router = new_router(8, Settings::default());
    // Cold, then warm, then purged.
    for cache_status in [
        CacheStatus::Miss,
        CacheStatus::Hit,
        CacheStatus::Hit,
        CacheStatus::Miss,
    ] {
        burst(&mut router, cache_status);
    }
    let routes = burst(&mut router, CacheStatus::Hit);
    assert!(routes.iter().all(|route| route.reason == Reason::Hot));
}

#[test]
fn copies_stay_within_the_budget_when_nothing_ever_hits() {
    let mut router = new_router(4, without_spreading());
    let copies: usize = (0..100_000)
        .map(|number| {
            request(&mut router, key(number % 5), |_| CacheStatus::Miss)
                .rivals
                .len()
        })
        .sum();
    assert!((500..=100 + 500).contains(&copies), "{copies}");
}

#[test]
fn the_popularity_window_moves_on_with_each_repeat_until_it_closes() {
    let mut settings = Settings::default();
    settings.hot.mode = HotMode::PopularityWindow;
    settings.hot.window = Duration::from_millis(500);
    let mut router = new_router(3, settings);
    let table = router.table().clone();
    let order = Vec::from_iter(table.line().candidates(key(1).content));
    let asked = [0, 1, 2, 3, 4, 5, 6, 500].map(|now| {
        let route = decide(&mut router, key(1), RequestKind::Copyable, now).unwrap();
        answer(&mut router, &route, route.member, CacheStatus::Hit);
        route.member
    });
    // The first round stays with the owner, until that has confirmed the object's version.
    assert_eq!(
        asked,
        [0, 0, 0, 0, 1, 2, 0, 0].map(|rank| table.id(order[rank]))
    );
}

#[test]
fn a_hot_content_cools_with_time_alone() {
    let mut router = new_router(8, Settings::default());
    assert_eq!(
        (0..100)
            .map(|_| request(&mut router, key(1), |_| CacheStatus::Hit).reason)
            .last(),
        Some(Reason::Hot)
    );
    assert_eq!(
        reason(&mut router, RequestKind::Copyable, 150_000),
        Reason::Owner
    );
}

#[test]
fn deciding_and_learning_allocate_nothing() {
    for count in [8, 100, 2_000] {
        assert_eq!(allocations(count), 0, "among {count} members");
    }
}

fn allocations(count: usize) -> u64 {
    let mut router = new_router(count, Settings::default());
    let table = router.table().clone();
    let headers = http::HeaderMap::new();
    let targets: Vec<_> = (0..50_000)
        .map(|number| format!("/{}?v=1", if number % 3 == 0 { 0 } else { number % 700 }))
        .collect();
    let mut run = || {
        for target in &targets {
            let cache_status = hit_if(target.len() <= 7);
            request(
                &mut router,
                table.key_rule().key(b"Example.com", target, &headers),
                |_| cache_status,
            );
        }
    };
    // The tables of trials take their memory once, on first use.
    run();
    allocation_counter::measure(run).count_total
}
