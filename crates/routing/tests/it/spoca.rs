//! Intervals never overlap, shares match weights, and only the keys that must move do.

use hitlane_routing::{Intervals, MemberSpec, Plan, Table, table::TableError};
use proptest::prelude::*;

use crate::*;

fn assert_shares_match(owners: &[Option<usize>], members: &[MemberSpec]) {
    let total: f64 = members.iter().map(|member| f64::from(member.weight)).sum();
    let mut counts = vec![0.0; 10_000];
    owners
        .iter()
        .flatten()
        .for_each(|&owner| counts[owner] += 1.0);
    for member in members {
        let expected = owners.len() as f64 * f64::from(member.weight) / total;
        let count = counts[member.name[1..].parse::<usize>().unwrap()];
        assert!(
            (count - expected).abs() <= 5.0 * expected.sqrt() + 2.0,
            "{}: {count}, not {expected}",
            member.name
        );
    }
}

fn assert_only_keys_of_moved(changed: usize, before: &[Option<usize>], after: &[Option<usize>]) {
    assert!(
        before
            .iter()
            .zip(after)
            .all(|(from, to)| from == to || [from, to].contains(&&Some(changed)))
    );
}

proptest! {
    #![proptest_config(seeded(24))]

    /// Building a table refuses overlaps, so each step checks for them too.
    #[test]
    fn under_joins_leaves_and_weight_changes(changes in prop::collection::vec((0..12usize, prop::option::weighted(0.7, 10..400u32)), 1..30)) {
let mut plan = Plan::default();
let mut specs = Vec::new();
let mut before = vec![None; 4000];
        for (index, (number, weight)) in changes.into_iter().enumerate() {
            specs.retain(|spec: &MemberSpec| spec.name != format!("m{number}"));
            specs.extend(weight.map(|weight| member(number, weight)));
            // Some of those who left are forgotten on the way, and their cells used again.
            plan = plan.next(&specs, &Settings::default(), Headroom::Finish, index as u64 * 200_000);
            let after = owners(&table(&plan, &specs), 4000);
            assert_only_keys_of_moved(number, &before, &after);
            assert_shares_match(&after, &specs);
            before = after;
        }
    }

    #[test]
    fn interval_sets_behave_as_sets_of_cells(a in prop::collection::vec((0..60u64, 0..9u64), 0..6), b in prop::collection::vec((0..60u64, 0..9u64), 0..6), count in 0..40usize) {
        let [a, b]: [Intervals; 2] = [a, b].map(|ranges| ranges.into_iter().map(|(start, length)| start..start + length).collect());
        let cells = |set: &Intervals| set.ranges().iter().cloned().flatten().collect::<std::collections::BTreeSet<_>>();
        prop_assert_eq!(cells(&a.plus(&b)), &cells(&a) | &cells(&b));
        prop_assert_eq!(cells(&a.minus(&b)), &cells(&a) - &cells(&b));
        prop_assert_eq!(cells(&a.shared_with(&b)), &cells(&a) & &cells(&b));
        prop_assert_eq!(cells(&a.lowest(count as u64)), cells(&a).into_iter().take(count).collect());
        prop_assert_eq!(a.to_string().parse(), Ok(a));
    }
}

#[test]
fn growing_from_one_to_a_thousand_moves_keys_only_to_each_newcomer() {
    let all = members(1000);
    let mut plan = Plan::default();
    let mut before = vec![None; 2000];
    for count in 1..=1000 {
        plan = settle(&plan, &all[..count]);
        let after = owners(&table(&plan, &all[..count]), 2000);
        assert_only_keys_of_moved(count - 1, &before, &after);
        before = after;
    }
    assert_shares_match(&owners(&table(&plan, &all), 500_000), &all);
}

#[test]
fn a_keys_next_candidate_is_its_owner_once_the_first_has_gone() {
    let mut specs = members(9);
    let plan = settle(&Plan::default(), &specs);
    let whole = table(&plan, &specs);
    specs.remove(8);
    let without = table(&settle(&plan, &specs), &specs);
    for content in (0..500).map(|number| key(number).content) {
        let names = |table: &Table| {
            table
                .candidates(content)
                .map(|member| member.name.clone())
                .collect::<Vec<_>>()
        };
        let mut expected = names(&whole);
        assert_eq!(expected.len(), 9);
        expected.retain(|name| name != "m8");
        assert_eq!(names(&without), expected);
    }
}

#[test]
fn the_owner_is_the_first_candidate_however_full_the_line() {
    for count in [1, 2, 10, 11, 21, 100, 170] {
        let all = members(count);
        let thinned: Vec<_> = all.iter().step_by(3).cloned().collect();
        let plan = settle(&Plan::default(), &all);
        for table in [
            table(&plan, &all),
            table(&settle(&plan, &thinned), &thinned),
        ] {
            let line = table.line();
            for content in (0..20_000).map(|number| key(number).content) {
                assert_eq!(line.owner(content), line.candidates(content).next());
            }
        }
    }
}

#[test]
fn lookups_end_and_stay_fair_on_a_line_that_is_all_but_empty() {
    let mut specs = vec![member(0, 1_000_000), member(1, 1), member(2, 3)];
    let plan = settle(&Plan::default(), &specs);
    assert_eq!(table(&plan, &specs).candidates(key(1).content).count(), 3);
    specs.remove(0);
    assert_shares_match(
        &owners(&table(&settle(&plan, &specs), &specs), 2000),
        &specs,
    );

    let many = members(10_000);
    let many = new_table(&many, Settings::default());
    assert!(
        (0..100)
            .all(|number| many.line().first(key(number).content, |index| index == 7) == Some(7))
    );
    assert_eq!(many.line().first(key(1).content, |_| false), None);
}

#[test]
fn a_malformed_table_is_refused() {
    let specs = members(2);
    let good = new_table(&specs, Settings::default()).spec().clone();
    let refusal = |change: fn(&mut TableSpec)| {
        let mut spec = good.clone();
        change(&mut spec);
        Table::new(spec).unwrap_err()
    };
    assert_eq!(
        refusal(|spec| spec.members[1].intervals = "5-6".parse().unwrap()),
        TableError::Overlap("m0".into(), "m1".into())
    );
    assert_eq!(
        refusal(|spec| spec.members[1].name = "m0".into()),
        TableError::Duplicate("m0".into())
    );
    assert_eq!(
        refusal(|spec| spec.members[1].name = "a\r\nb".into()),
        TableError::BadName("a\r\nb".into())
    );
    assert_eq!(
        refusal(|spec| spec.settings.selection.spread = 0).to_string(),
        "selection.spread: 0 is not from 1 to 6"
    );
    for text in ["5", "6-5", "1-2,,3-4", "-1-2", "0-4503599627370497"] {
        assert!(text.parse::<Intervals>().is_err(), "{text}");
    }
}
