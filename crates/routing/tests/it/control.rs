//! What the operator makes of reports, true and false.

use hitlane_routing::control::ReportError;
use hitlane_routing::report::ContentReport;
use hitlane_routing::settings::Tuning;
use hitlane_routing::{Control, TrafficReport};

use crate::*;

fn report(misses: &[u64]) -> TrafficReport {
    let member = |(index, &misses)| (format!("m{index}"), counts(3 * misses, misses));
    traffic(misses.iter().enumerate().map(member))
}

fn tuning(tuning: Tuning) -> Operator {
    Operator::new(settings(|it| it.tuning = Some(tuning)))
}

#[test]
fn reports_add_up_and_an_idle_pool_keeps_its_ratio() {
    let mut operator = Operator::default();
    operator.round(&members(2), 0);
    for second in 1..=30 {
        for client in ["a", "b"] {
            operator.hear(client, &report(&[10, 15, 25]), second * 1000);
        }
    }
    let stats = operator.control.stats(30_500);
    assert_eq!(stats.clients, 2);
    assert_eq!(stats.pool.hit_ratio(), Some(0.75));
    assert_eq!(stats.members.len(), 2);
    assert!(
        (stats.pool.request_rate - 400.0).abs() < 20.0
            && (stats.members["m0"].request_rate - 80.0).abs() < 4.0
    );

    operator.round(&members(2), 100_000);
    let idle = operator.control.stats(100_000);
    assert_eq!(idle.clients, 0);
    assert_eq!(idle.pool.hit_ratio(), Some(0.75));
    assert_eq!(idle.pool.request_rate, 0.0);
    assert_eq!(operator.control.stats(9_000_000), idle);
}

#[test]
fn reports_that_cannot_be_true_are_ignored() {
    let mut control = Control::default();
    assert_eq!(
        control.record_traffic("a", &report(&[u64::MAX / 4]), 0),
        Err(ReportError::Implausible)
    );
    let mut contradictory = report(&[10]);
    contradictory.members[0].counts.hits = u64::MAX;
    assert_eq!(
        control.record_traffic("a", &contradictory, 0),
        Err(ReportError::Inconsistent)
    );
    assert_eq!(control.stats(0).pool.hit_ratio(), None);
    // Reporting more often buys nothing.
    assert_eq!(
        (0..1000)
            .filter(|_| control.record_traffic("a", &report(&[25_000]), 0).is_ok())
            .count(),
        5
    );
}

#[test]
fn one_client_cannot_move_a_weight_but_most_clients_can() {
    let tuned = |liars: usize, honest: usize| {
        let mut operator = tuning(Tuning::default());
        for now in (0..100).map(|second| second * 1000) {
            for client in 0..liars + honest {
                let misses = if client < liars {
                    [50_000, 0, 0]
                } else {
                    [100; 3]
                };
                operator.hear(&client.to_string(), &report(&misses), now);
            }
            operator.round(&members(3), now);
        }
        operator.plan.members[0].tuned.map(|tuned| tuned.percent)
    };
    assert_eq!(
        [tuned(1, 1), tuned(1, 2), tuned(1, 20), tuned(2, 1)],
        [None, None, None, Some(85)]
    );
}

#[test]
fn a_liar_is_not_the_only_control_where_the_others_only_hit() {
    let mut operator = tuning(Tuning::default());
    let mut hits = report(&[100; 3]);
    hits.members.iter_mut().for_each(|m| m.counts.misses = 0);
    for now in (0..100).map(|second| second * 1000) {
        operator.hear("honest", &hits, now);
        operator.hear("liar", &report(&[50_000, 0, 0]), now);
        operator.round(&members(3), now);
    }
    assert_eq!(operator.plan.members[0].tuned, None);
}

#[test]
fn the_leeway_for_long_downloads_is_spent_once() {
    let mut control = Control::default();
    let mut download = report(&[1]);
    download.members[0].counts.bytes = 700_000_000_000;
    let accepted =
        [0, 1_000, 2_000, 60_000].map(|now| control.record_traffic("a", &download, now).is_ok());
    assert_eq!(accepted, [true, false, false, true]);
}

#[test]
fn a_liar_gains_no_jury_by_reconnecting_or_by_falling_silent() {
    for (disconnects, period) in [(true, 1), (false, 31)] {
        let interval = std::time::Duration::from_secs(200);
        let mut operator = tuning(Tuning {
            interval,
            ..Tuning::default()
        });
        for second in 0..250 {
            let now = second * 1000;
            for honest in ["a", "b", "c", "d"] {
                operator.hear(honest, &report(&[100; 3]), now);
            }
            if second % period == 0 {
                operator.hear("liar", &report(&[50_000, 0, 0]), now);
            }
            if disconnects {
                operator.control.disconnect("liar");
            }
            operator.round(&members(3), now);
        }
        assert_eq!(operator.plan.members[0].tuned, None);
    }
}

#[test]
fn reconnecting_does_not_reset_the_rate_limit() {
    let mut control = Control::default();
    let accepted = (0..100).filter(|_| {
        control.disconnect("a");
        control.record_traffic("a", &report(&[25_000]), 0).is_ok()
    });
    assert_eq!(accepted.count(), 5);
}

#[test]
fn an_idle_pool_switches_at_once_but_a_new_operator_first_waits_for_its_clients() {
    let next = |control: &mut Control, plan: &Plan, count, now| {
        let next = control.reconcile(plan, &members(count), &Settings::default(), now);
        next.plan
    };
    let control = &mut Control::default();
    let first = next(control, &Plan::default(), 2, 0);
    assert!(!next(control, &first, 3, 1).is_moving());
    control.record_traffic("a", &report(&[1]), 2).unwrap();
    let moving = next(control, &first, 3, 3);
    assert!(moving.is_moving());

    let restarted = &mut Control::default();
    assert_eq!(next(restarted, &moving, 3, 5_000), moving);
    assert!(!next(restarted, &moving, 3, 30_000).is_moving());
}

#[test]
fn members_that_are_seconds_late_for_a_first_start_join_at_once() {
    let moves = |hits: u64, now: u64| {
        let mut operator = Operator::default();
        operator.round(&members(1), 0);
        operator.hear("a", &traffic([("m0", counts(hits, 10))]), now);
        operator.round(&members(3), now);
        operator.plan.is_moving()
    };
    assert_eq!(
        [moves(1, 2_000), moves(30, 2_000), moves(1, 20_000)],
        [false, true, true]
    );
}

/// What the table says in each second, as clients report `readers` of content 7 among 400 requests.
fn steerings(clients: usize, readers: impl Fn(u64) -> u64) -> Vec<Steering> {
    let mut operator = Operator::default();
    let second = |second: u64| {
        let contents = vec![ContentReport {
            content: 7,
            requests: readers(second),
            readers: readers(second),
            bytes: 0,
        }];
        let report = TrafficReport {
            contents,
            ..report(&[100])
        };
        let now = second * 1000;
        (0..clients).for_each(|client| operator.hear(&client.to_string(), &report, now));
        operator.round(&members(2), now).spec().steering.clone()
    };
    (1..=40).map(second).collect()
}

#[test]
fn a_content_is_named_while_clients_together_make_it_hot() {
    let seconds = |all: Vec<Steering>| all.iter().filter(|it| !it.hot_shares.is_empty()).count();
    assert_eq!(seconds(steerings(20, |_| 2)), 0);
    assert_eq!(
        seconds(steerings(20, |second| 2 + second % 2)),
        0,
        "every other second is chance"
    );
    assert_eq!(seconds(steerings(20, |_| 3)), 39);
    assert_eq!(
        seconds(steerings(20, |second| if second <= 10 { 5 } else { 0 })),
        24
    );
    assert_eq!(seconds(steerings(1, |_| 300)), 0, "a sole client knows");
}

#[test]
fn a_share_that_wavers_causes_no_new_tables() {
    let mut all = steerings(20, |second| 20 + 4 * (second % 2));
    all.dedup();
    assert_eq!(all.len(), 1);
    assert_eq!(all[0].hot_shares[&7], 60_000);
    assert_eq!(all[0].request_rate, 10_000);
}

#[test]
fn a_pool_with_only_silent_clients_is_handed_over_in_steps() {
    let silent = hitlane_routing::Report::SilentClients;
    // The second of the first sign of such a client, that of the scale-out, and whether it is paced.
    for (noticed, joins, is_paced) in [
        (3, 5, true),
        (3, 100, true),
        (999, 100, false),
        (0, 5, false),
    ] {
        let mut operator = Operator::default();
        for second in 0..joins + 5 {
            if second >= noticed {
                operator.control.record("", &silent, second * 1000).unwrap();
            }
            let count = 2 * usize::from(second >= 2) + usize::from(second >= joins);
            operator.round(&members(count), second * 1000);
        }
        assert_eq!(
            (operator.plan.is_moving(), operator.control.stats(0).clients),
            (is_paced, 0),
            "{noticed}, {joins}"
        );
    }
}
