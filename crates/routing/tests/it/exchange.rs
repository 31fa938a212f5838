//! The order of an exchange's actions, where the simulator's requests are all of one kind.

use hitlane_routing::exchange::{Action, AttemptId, Mode};
use hitlane_routing::fill::Hint;
use hitlane_routing::health::{Cause, Fault, Step};
use hitlane_routing::settings::Trials;
use hitlane_routing::{CacheStatus, Exchange, RequestKind, Router};
use http::HeaderMap;

use crate::*;

/// One request, through a client of its own.
struct Call {
    router: Router,
    exchange: Exchange,
}

impl Call {
    fn begin(kind: RequestKind, mode: Mode, settings: Settings) -> Self {
        let mut router = new_router(4, settings);
        let route = decide(&mut router, key(1), kind, 0);
        let exchange = Exchange::new(&mut router, route, mode, 0).unwrap();
        Self { router, exchange }
    }

    /// The actions that are due by `now`, in short. Every ping gets `ping`.
    fn actions(&mut self, ping: Cause, now: u64) -> String {
        let members = &mut self.router.members;
        let mut words = Vec::new();
        while let Some(action) = self.exchange.next_action() {
            words.push(match action {
                Action::Send { id, .. } => format!("send {}", id.0),
                Action::Cancel(id) => format!("cancel {}", id.0),
                Action::Deliver(id) => format!("deliver {}", id.0),
                Action::Discard { id, .. } => format!("discard {}", id.0),
                Action::Fail(_, fault) => format!("{fault:?}"),
                Action::Check(mut check) => {
                    if let Some(Step::Ping(_)) = check.next_step(members, now) {
                        check.pinged(members, Err(ping), now);
                    }
                    continue;
                }
            });
        }
        words.join(", ")
    }

    fn tick(&mut self, ping: Cause, now: u64) -> String {
        self.exchange.tick(&mut self.router, now);
        self.actions(ping, now)
    }

    fn respond(&mut self, id: usize, status: CacheStatus, lines: &[(&str, &str)]) -> String {
        let asked = HeaderMap::new();
        let headers = headers(lines);
        let response = response(&headers, status);
        (self.exchange).responded(&mut self.router, AttemptId(id), &asked, &response, 0);
        self.actions(Cause::Silent, 0)
    }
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
        let mut call = Call::begin(kind, Mode::Replayable, Settings::default());
        let [.., seen] = [0, 1000, 1250].map(|now| call.tick(cause, now));
        assert_eq!(seen, expected, "{kind:?} {cause:?}");
        if kind == Copyable {
            assert_eq!(
                call.respond(1, CacheStatus::Miss, &[]),
                "cancel 0, deliver 1"
            );
            assert!(call.exchange.is_over());
        }
    }
}

#[test]
fn a_request_that_cannot_be_replayed_moves_only_if_it_was_not_sent() {
    for (fault, expected) in [
        (Fault::Unreachable(Some(Cause::Refusing)), "send 0, send 1"),
        (Fault::Broken, "send 0, Broken"),
    ] {
        let mut call = Call::begin(RequestKind::Write, Mode::Once, Settings::default());
        call.exchange
            .failed(&mut call.router, AttemptId::FIRST, fault, 0);
        assert_eq!(call.actions(Cause::Silent, 0), expected);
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
        let mut call = Call::begin(RequestKind::Copyable, Mode::Replayable, settings.clone());
        assert_eq!(call.respond(0, CacheStatus::Miss, &[]), "send 0, send 1");
        assert_eq!(call.exchange.deadline(), Some(5));
        let seen = match rival {
            Some(cache_status) => call.respond(1, cache_status, &[]),
            None => call.tick(Cause::Silent, 5),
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
            let route = decide(&mut router, key(1), RequestKind::Copyable, 0).unwrap();
            loads[router.table().position(route.member).unwrap()] += 1;
            Exchange::new(&mut router, Some(route), Mode::Replayable, 0).unwrap()
        };
        let cache_status = hit_if(round > 0);
        for exchange in (0..64).map(begin).collect::<Vec<_>>() {
            let mut call = Call { router, exchange };
            assert_eq!(call.respond(0, cache_status, &[]), "send 0, deliver 0");
            router = call.router;
        }
    }
    assert!(loads.iter().all(|&load| load <= 220), "{loads:?}");
}

#[test]
fn a_fill_that_could_show_another_visitors_headers_is_followed_by_a_hit() {
    let stored = &[("hitlane-fill", "stored")][..];
    let with_cookie = &[("hitlane-fill", "filled"), ("set-cookie", "session=1")];
    for first in [stored, with_cookie] {
        for is_kept in [true, false] {
            let settings = settings(|it| it.fill = Some(Default::default()));
            let mut call = Call::begin(RequestKind::Read, Mode::Replayable, settings);
            let mut respond = |id, cache_status, lines: &[_]| {
                call.exchange.hinted(AttemptId(id), &Hint::default());
                call.respond(id, cache_status, lines)
            };
            assert_eq!(
                respond(0, CacheStatus::Miss, first),
                "send 0, cancel 0, send 1"
            );
            if is_kept {
                assert_eq!(respond(1, CacheStatus::Hit, &[]), "deliver 1");
                assert!(call.exchange.is_relayed(AttemptId(1)));
                let report = call.router.take_report(0);
                let counts = report.members[0].counts;
                assert_eq!([counts.requests, counts.fills, report.fill.finds], [1; 3]);
            } else {
                // A copy that is gone at once is not filled for ever.
                assert_eq!(respond(1, CacheStatus::Miss, first), "cancel 1, send 2");
                call.respond(2, CacheStatus::Miss, &[]);
                assert_eq!(call.router.take_report(0).members[0].counts.misses, 1);
            }
        }
    }
}

#[test]
fn a_copy_that_nobody_holds_goes_by_way_of_its_agent_and_does_without_one_that_fails() {
    for has_owner in [true, false] {
        let settings = settings(|it| it.fill = Some(Default::default()));
        let mut call = Call::begin(RequestKind::Read, Mode::Replayable, settings);
        let hint = Hint {
            owner: has_owner.then(|| call.router.table().id(0)),
            ..Hint::default()
        };
        call.exchange.hinted(AttemptId(0), &hint);
        let seen = call.respond(0, CacheStatus::Miss, &[("hitlane-fill", "through")]);
        assert_eq!(seen, "send 0, cancel 0, send 1");
        call.exchange.hinted(AttemptId(1), &hint);
        assert_eq!(call.exchange.goes_to_agent(AttemptId(1)), has_owner);
        if has_owner {
            let fault = Fault::Unreachable(Some(Cause::Refusing));
            (call.exchange).failed(&mut call.router, AttemptId(1), fault, 0);
            assert!(call.actions(Cause::Silent, 0).ends_with("send 2"));
            assert!(!call.exchange.goes_to_agent(AttemptId(2)));
        }
    }
}
