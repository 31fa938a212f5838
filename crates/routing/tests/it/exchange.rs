//! The order of an exchange's actions, where the simulator's requests are all of one kind.

use hitlane_routing::{
    CacheStatus, Exchange, Request, RequestKind, Router,
    exchange::{Action, AttemptId, Mode},
    fill::Hint,
    health::{Cause, Fault, Step},
    settings::Trials,
};
use http::HeaderMap;

use crate::*;

fn begin(kind: RequestKind, mode: Mode, settings: Settings) -> (Router, Exchange) {
    let mut router = new_router(4, settings);
    let route = router.decide(&Request::of_key(key(1), kind), 0);
    let exchange = Exchange::new(&mut router, route, mode, 0).unwrap();
    (router, exchange)
}

/// The actions that are due, in short. Every ping gets `ping`.
fn actions(router: &mut Router, exchange: &mut Exchange, ping: Cause, now: u64) -> String {
    let mut words = Vec::new();
    while let Some(action) = exchange.next_action() {
        words.push(match action {
            Action::Send { id, .. } => format!("send {}", id.0),
            Action::Cancel(id) => format!("cancel {}", id.0),
            Action::Deliver(id) => format!("deliver {}", id.0),
            Action::Discard { id, .. } => format!("discard {}", id.0),
            Action::Fail(_, fault) => format!("{fault:?}"),
            Action::Check(mut health_check) => {
                if let Some(Step::Ping(_)) = health_check.next_step(&mut router.members, now) {
                    health_check.pinged(&mut router.members, Err(ping), now);
                }
                continue;
            }
        });
    }
    words.join(", ")
}

fn respond(
    router: &mut Router,
    exchange: &mut Exchange,
    id: usize,
    cache_status: CacheStatus,
) -> String {
    respond_with(router, exchange, id, cache_status, &HeaderMap::new())
}

fn respond_with(
    router: &mut Router,
    exchange: &mut Exchange,
    id: usize,
    cache_status: CacheStatus,
    headers: &HeaderMap,
) -> String {
    let response = response(headers, cache_status);
    exchange.responded(router, AttemptId(id), &HeaderMap::new(), &response, 0);
    actions(router, exchange, Cause::Silent, 0)
}

#[test]
fn a_request_with_credentials_is_never_raced_and_a_write_never_moves() {
    use {Cause::*, RequestKind::*};
    for (kind, cause, expected) in [
        (Copyable, Silent, "send 1"),
        (Copyable, Refusing, "send 1"),
        (Read, Silent, "cancel 0, send 1"),
        (Read, Refusing, ""),
        (Write, Silent, ""),
    ] {
        let (mut router, mut exchange) = begin(kind, Mode::Replayable, Settings::default());
        let mut seen = String::new();
        for now in [0, 1000, 1250] {
            exchange.tick(&mut router, now);
            seen = actions(&mut router, &mut exchange, cause, now);
        }
        assert_eq!(seen, expected, "{kind:?} {cause:?}");
        if kind == Copyable {
            assert_eq!(
                respond(&mut router, &mut exchange, 1, CacheStatus::Miss),
                "cancel 0, deliver 1"
            );
            assert!(exchange.is_over());
        }
    }
}

#[test]
fn a_request_that_cannot_be_replayed_moves_only_if_it_was_not_sent() {
    for (fault, expected) in [
        (Fault::Unreachable(Some(Cause::Refusing)), "send 0, send 1"),
        (Fault::Broken, "send 0, Broken"),
    ] {
        let (mut router, mut exchange) = begin(RequestKind::Write, Mode::Once, Settings::default());
        exchange.failed(&mut router, AttemptId::FIRST, fault, 0);
        assert_eq!(
            actions(&mut router, &mut exchange, Cause::Silent, 0),
            expected
        );
    }
}

#[test]
fn the_incumbents_miss_waits_briefly_for_a_rival() {
    let mut settings = Settings::default();
    settings.selection.trials = Trials::Always;
    for (rival, expected) in [
        (None, "deliver 0"),
        (Some(CacheStatus::Miss), "discard 1, deliver 0"),
    ] {
        let (mut router, mut exchange) =
            begin(RequestKind::Copyable, Mode::Replayable, settings.clone());
        assert_eq!(
            respond(&mut router, &mut exchange, 0, CacheStatus::Miss),
            "send 0, send 1"
        );
        assert_eq!(exchange.deadline(), Some(5));
        let seen = match rival {
            Some(cache_status) => respond(&mut router, &mut exchange, 1, cache_status),
            None => {
                exchange.tick(&mut router, 5);
                actions(&mut router, &mut exchange, Cause::Silent, 5)
            }
        };
        assert_eq!(seen, expected);
    }
}

#[test]
fn a_crowd_that_misses_together_is_then_spread_evenly_with_no_copy() {
    // One of them is the stand-in.
    let mut router = new_router(9, Settings::default());
    let mut loads = [0; 9];
    for round in 0..25 {
        let begin = |_| {
            let route = router
                .decide(&Request::of_key(key(1), RequestKind::Copyable), 0)
                .unwrap();
            loads[router.table().position(route.member).unwrap()] += 1;
            Exchange::new(&mut router, Some(route), Mode::Replayable, 0).unwrap()
        };
        let cache_status = hit_if(round > 0);
        for mut exchange in (0..64).map(begin).collect::<Vec<_>>() {
            assert_eq!(
                respond(&mut router, &mut exchange, 0, cache_status),
                "send 0, deliver 0"
            );
        }
    }
    assert!(loads.iter().all(|&load| load <= 220), "{loads:?}");
}

#[test]
fn a_fill_that_could_show_another_visitors_headers_is_followed_by_a_hit() {
    let stored = headers(&[("hitlane-fill", "stored")]);
    let with_cookie = headers(&[("hitlane-fill", "filled"), ("set-cookie", "session=1")]);
    for first in [stored, with_cookie] {
        for is_kept in [true, false] {
            let settings = Settings {
                fill: Some(Default::default()),
                ..Settings::default()
            };
            let (mut router, mut exchange) = begin(RequestKind::Read, Mode::Replayable, settings);
            let mut respond = |id, cache_status, headers: &HeaderMap| {
                exchange.hinted(AttemptId(id), &Hint::default());
                respond_with(&mut router, &mut exchange, id, cache_status, headers)
            };
            assert_eq!(
                respond(0, CacheStatus::Miss, &first),
                "send 0, cancel 0, send 1"
            );
            if is_kept {
                assert_eq!(respond(1, CacheStatus::Hit, &HeaderMap::new()), "deliver 1");
                assert!(exchange.is_relayed(AttemptId(1)));
                let report = router.take_report(0);
                let counts = report.members[0].counts;
                assert_eq!([counts.requests, counts.fills, report.fill.finds], [1; 3]);
            } else {
                // A copy that is gone at once is not filled for ever.
                assert_eq!(respond(1, CacheStatus::Miss, &first), "cancel 1, send 2");
                respond_with(
                    &mut router,
                    &mut exchange,
                    2,
                    CacheStatus::Miss,
                    &HeaderMap::new(),
                );
                assert_eq!(router.take_report(0).members[0].counts.misses, 1);
            }
        }
    }
}
