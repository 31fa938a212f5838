//! Zebra's memory, usable fractions, and advice on any reports.

use std::time::Duration;

use hitlane_routing::report::{Flow, MemberReport};
use hitlane_routing::settings::{Fuzzy, HotMode, LocalityMode, Lyapunov, Strategy, Trials};
use hitlane_routing::{Control, Counts, RequestKind, Router, TrafficReport};
use proptest::prelude::{any, prop, prop_assert, proptest};

use crate::*;

#[test]
fn zebra_remembers_for_its_window_in_fixed_memory() {
    let mut specs = members(2);
    (specs[0].zone, specs[1].zone) = (Some("home".into()), Some("here".into()));
    let mut settings = Settings::default();
    settings.hot.mode = HotMode::Disabled;
    (settings.locality.mode, settings.locality.home_zone) =
        (LocalityMode::Popular, Some("home".into()));
    let table = new_table(&specs, settings);
    let mut router = Router::new(table.clone(), Some("here".into()), 1);
    let mut is_local = |number, minute: u64| {
        let route = decide(&mut router, key(number), RequestKind::Read, minute * 60_000);
        route.unwrap().member == table.id(1)
    };
    assert_eq!(
        [0, 1, 16, 40].map(|minute| is_local(0, minute)),
        [false, true, true, false]
    );

    let mut mistaken = 0;
    let flood = allocation_counter::measure(|| {
        mistaken = (1..=200_000).filter(|&number| is_local(number, 41)).count();
    });
    assert_eq!(flood.count_total, 0);
    assert!(
        mistaken < 2_000,
        "{mistaken} new contents passed for popular"
    );
}

#[test]
fn trimming_a_member_moves_only_its_own_keys_and_in_proportion() {
    let table = new_table(&members(4), Settings::default());
    let owners = |fraction: f64| {
        let line = table
            .line()
            .trimmed(|member| if member == 0 { fraction } else { 1.0 });
        (0..40_000)
            .map(|number| line.owner(key(number).content).unwrap())
            .collect::<Vec<_>>()
    };
    let mut before = owners(1.0);
    for fraction in [0.6, 0.2, 0.0] {
        let after = owners(fraction);
        assert!(
            before
                .iter()
                .zip(&after)
                .all(|(old, new)| old == new || *old == 0)
        );
        let share = after.iter().filter(|owner| **owner == 0).count() as f64 / 40_000.0;
        assert!(
            (share - fraction / (3.0 + fraction)).abs() < 0.01,
            "{share}"
        );
        before = after;
    }
}

fn steered(strategy: Strategy) -> Settings {
    let mut settings = Settings::default();
    settings.selection.strategy = strategy;
    settings
}

fn lyapunov() -> Lyapunov {
    Lyapunov {
        capacity: 100,
        classes: vec!["/a".into()],
        ..Lyapunov::default()
    }
}

#[test]
fn what_cannot_be_combined_is_refused() {
    let refused = |strategy, change: fn(&mut Settings)| {
        let mut settings = steered(strategy);
        change(&mut settings);
        settings.validate().unwrap_err().field
    };
    assert_eq!(
        refused(Strategy::Fuzzy(Fuzzy::default()), |s| s.selection.trials =
            Trials::Always),
        "selection.trials"
    );
    assert_eq!(
        refused(Strategy::Lyapunov(lyapunov()), |s| s.locality.mode =
            LocalityMode::Popular),
        "locality.mode"
    );
    let field = |spoil: fn(&mut Lyapunov)| {
        let mut wrong = lyapunov();
        spoil(&mut wrong);
        refused(Strategy::Lyapunov(wrong), |_| ()).replace("selection.lyapunov", "")
    };
    assert_eq!(field(|it| it.capacity = 0), ".capacity");
    assert_eq!(field(|it| it.v = f64::NAN), ".v");
    assert_eq!(field(|it| it.delay_bound = Duration::ZERO), ".delayBound");
    assert_eq!(field(|it| it.classes = vec!["video".into()]), ".classes");
}

/// A report on members that may not exist, with counts of any size.
fn report(zone: u8, rows: &[(u8, u8, [u8; 3])]) -> TrafficReport {
    let mut report = TrafficReport {
        zone: Some(format!("zone-{}", zone % 20)),
        ..TrafficReport::default()
    };
    for &(member, class, [sent, answered, latency]) in rows {
        let name = format!("m{}", member % 7);
        let answered = (1 << (answered % 15)) - 1;
        let latency_micros = answered << (latency % 30);
        let counts = Counts {
            requests: answered,
            latency_micros,
            ..Counts::default()
        };
        report.members.push(MemberReport {
            name: name.clone(),
            counts,
        });
        let sent = (1 << (sent % 15)) - 1;
        let misses = answered / 2;
        report.flows.push(Flow {
            member: name,
            class: class % 9,
            sent,
            answered,
            hits: 0,
            misses,
        });
    }
    report
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn any_reports_give_a_bounded_table_that_shuts_out_no_member(
        slots in prop::collection::vec((0..6_usize, any::<Vec<(u8, [(u8, u8, [u8; 3]); 4])>>()), 1..12),
    ) {
        for strategy in [Strategy::Lyapunov(lyapunov()), Strategy::Fuzzy(Fuzzy::default())] {
let settings = steered(strategy);
let mut control = Control::default();
let mut plan = Plan::default();
            for (now, (count, reports)) in (1000..).step_by(1000).zip(&slots) {
                for (zone, rows) in reports {
                    control.record_traffic(&zone.to_string(), &report(*zone, rows), now).ok();
                }
                let outcome = control.reconcile(&plan, &members(*count), &settings, now);
                plan = outcome.plan;
                prop_assert!(outcome.steering.flows.len() <= 2 * 17 + 16);
                for row in &outcome.steering.flows {
                    prop_assert!(row.permille.values().all(|permille| (1..=1000).contains(permille)), "{row:?}");
                }
            }
        }
    }
}
