//! What the operator makes of reports, true and false.

use hitlane_routing::{
    Control, Counts, Report,
    control::ReportError,
    report::{ContentReport, MemberReport},
    settings::Tuning,
};

use crate::*;

fn report(misses: &[u64]) -> Report {
    let member = |(index, &misses): (usize, &u64)| MemberReport {
        name: format!("m{index}"),
        counts: Counts {
            requests: 4 * misses,
            hits: 3 * misses,
            misses,
            ..Counts::default()
        },
    };
    Report {
        members: misses.iter().enumerate().map(member).collect(),
        ..Report::default()
    }
}

#[test]
fn reports_add_up_and_an_idle_pool_keeps_its_ratio() {
    let mut control = Control::default();
    control.reconcile(&Plan::default(), &members(2), &Settings::default(), 0);
    for second in 1..=30 {
        for client in ["a", "b"] {
            control
                .record(client, &report(&[10, 15, 25]), second * 1000)
                .unwrap();
        }
    }
    let stats = control.stats(30_500);
    assert_eq!(
        (stats.clients, stats.pool.hit_ratio(), stats.members.len()),
        (2, Some(0.75), 2)
    );
    assert!(
        (stats.pool.request_rate - 400.0).abs() < 20.0
            && (stats.members["m0"].request_rate - 80.0).abs() < 4.0
    );

    control.reconcile(&Plan::default(), &members(2), &Settings::default(), 100_000);
    let idle = control.stats(100_000);
    assert_eq!(
        (idle.clients, idle.pool.hit_ratio(), idle.pool.request_rate),
        (0, Some(0.75), 0.0)
    );
    assert_eq!(control.stats(9_000_000), idle);
}

#[test]
fn reports_that_cannot_be_true_are_ignored() {
    let mut control = Control::default();
    assert_eq!(
        control.record("a", &report(&[u64::MAX / 4]), 0),
        Err(ReportError::Implausible)
    );
    let mut contradictory = report(&[10]);
    contradictory.members[0].counts.hits = u64::MAX;
    assert_eq!(
        control.record("a", &contradictory, 0),
        Err(ReportError::Inconsistent)
    );
    assert_eq!(control.stats(0).pool.hit_ratio(), None);
    // Reporting more often buys nothing.
    assert_eq!(
        (0..1000)
            .filter(|_| control.record("a", &report(&[25_000]), 0).is_ok())
            .count(),
        5
    );
}

#[test]
fn one_client_cannot_move_a_weight_but_most_clients_can() {
    let tuned = |liars: usize, honest: usize| {
        let settings = Settings {
            tuning: Some(Tuning::default()),
            ..Settings::default()
        };
        let mut control = Control::default();
        let mut plan = Plan::default();
        for now in (0..100).map(|second| second * 1000) {
            for client in 0..liars + honest {
                let misses = if client < liars {
                    [50_000, 0, 0]
                } else {
                    [100; 3]
                };
                control
                    .record(&client.to_string(), &report(&misses), now)
                    .unwrap();
            }
            plan = control.reconcile(&plan, &members(3), &settings, now).plan;
        }
        plan.members[0].tuned.map(|tuned| tuned.percent)
    };
    assert_eq!(
        [tuned(1, 1), tuned(1, 2), tuned(1, 20), tuned(2, 1)],
        [None, None, None, Some(85)]
    );
}

#[test]
fn a_liar_is_not_the_only_witness_where_the_others_only_hit() {
    let settings = Settings {
        tuning: Some(Tuning::default()),
        ..Settings::default()
    };
    let mut hits = report(&[100; 3]);
    hits.members.iter_mut().for_each(|m| m.counts.misses = 0);
    let mut control = Control::default();
    let mut plan = Plan::default();
    for now in (0..100).map(|second| second * 1000) {
        control.record("honest", &hits, now).unwrap();
        control
            .record("liar", &report(&[50_000, 0, 0]), now)
            .unwrap();
        plan = control.reconcile(&plan, &members(3), &settings, now).plan;
    }
    assert_eq!(plan.members[0].tuned, None);
}

#[test]
fn the_leeway_for_long_downloads_is_spent_once() {
    let mut control = Control::default();
    let mut download = report(&[1]);
    download.members[0].counts.bytes = 700_000_000_000;
    let accepted = [0, 1_000, 2_000, 60_000].map(|now| control.record("a", &download, now).is_ok());
    assert_eq!(accepted, [true, false, false, true]);
}

#[test]
fn a_liar_gains_no_jury_by_reconnecting_or_by_falling_silent() {
    for (disconnects, period) in [(true, 1), (false, 31)] {
        let settings = Settings {
            tuning: Some(Tuning {
                interval: std::time::Duration::from_secs(200),
                ..Tuning::default()
            }),
            ..Settings::default()
        };
        let mut control = Control::default();
        let mut plan = Plan::default();
        for second in 0..250 {
            let now = second * 1000;
            for honest in ["a", "b", "c", "d"] {
                control.record(honest, &report(&[100; 3]), now).unwrap();
            }
            if second % period == 0 {
                control
                    .record("liar", &report(&[50_000, 0, 0]), now)
                    .unwrap();
            }
            if disconnects {
                control.disconnect("liar");
            }
            plan = control.reconcile(&plan, &members(3), &settings, now).plan;
        }
        assert_eq!(plan.members[0].tuned, None);
    }
}

#[test]
fn reconnecting_earns_no_allowance() {
    let mut control = Control::default();
    let accepted = (0..100).filter(|_| {
        control.disconnect("a");
        control.record("a", &report(&[25_000]), 0).is_ok()
    });
    assert_eq!(accepted.count(), 5);
}

#[test]
fn an_idle_pool_switches_at_once_but_a_new_operator_first_waits_for_its_clients() {
    let settings = Settings::default();
    let mut control = Control::default();
    let first = control
        .reconcile(&Plan::default(), &members(2), &settings, 0)
        .plan;
    assert!(
        !control
            .reconcile(&first, &members(3), &settings, 1)
            .plan
            .is_moving()
    );
    control.record("a", &report(&[1]), 2).unwrap();
    let moving = control.reconcile(&first, &members(3), &settings, 3).plan;
    assert!(moving.is_moving());

    let mut restarted = Control::default();
    assert_eq!(
        restarted
            .reconcile(&moving, &members(3), &settings, 5_000)
            .plan,
        moving
    );
    assert!(
        !restarted
            .reconcile(&moving, &members(3), &settings, 30_000)
            .plan
            .is_moving()
    );
}

#[test]
fn members_that_are_seconds_late_for_a_first_start_join_at_once() {
    let moves = |hits: u64, now: u64| {
        let mut control = Control::default();
        let settings = Settings::default();
        let first = control
            .reconcile(&Plan::default(), &members(1), &settings, 0)
            .plan;
        let mut traffic = report(&[10]);
        traffic.members[0].counts.hits = hits;
        control.record("a", &traffic, now).unwrap();
        control
            .reconcile(&first, &members(3), &settings, now)
            .plan
            .is_moving()
    };
    assert_eq!(
        [moves(1, 2_000), moves(30, 2_000), moves(1, 20_000)],
        [false, true, true]
    );
}

/// What the table says in each second, as clients report `readers` of content 7 among 400 requests.
fn steerings(clients: usize, readers: impl Fn(u64) -> u64) -> Vec<Steering> {
    let mut control = Control::default();
    let second = |second: u64| {
        let contents = vec![ContentReport {
            content: 7,
            requests: readers(second),
            readers: readers(second),
            bytes: 0,
        }];
        let report = Report {
            contents,
            ..report(&[100])
        };
        let now = second * 1000;
        (0..clients).for_each(|client| control.record(&client.to_string(), &report, now).unwrap());
        let next = control.reconcile(&Plan::default(), &members(2), &Settings::default(), now);
        next.steering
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
    assert_eq!(
        (all[0].hot_shares[&7], all[0].request_rate),
        (60_000, 10_000)
    );
}

#[test]
fn a_pool_with_only_silent_clients_is_handed_over_in_steps() {
    let silent = Report {
        stands_for_silent_clients: true,
        ..Report::default()
    };
    // The second of the first sign of such a client, that of the scale-out, and whether it is paced.
    for (noticed, joins, is_paced) in [
        (3, 5, true),
        (3, 100, true),
        (999, 100, false),
        (0, 5, false),
    ] {
        let mut control = Control::default();
        let mut plan = Plan::default();
        for second in 0..joins + 5 {
            if second >= noticed {
                control.record("", &silent, second * 1000).unwrap();
            }
            let count = 2 * usize::from(second >= 2) + usize::from(second >= joins);
            plan = control
                .reconcile(&plan, &members(count), &Settings::default(), second * 1000)
                .plan;
        }
        assert_eq!(
            (plan.is_moving(), control.stats(0).clients),
            (is_paced, 0),
            "{noticed}, {joins}"
        );
    }
}
