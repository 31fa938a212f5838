//! Changes move in steps, within their time, and end in the right table.

use hitlane_routing::{Intervals, MemberSpec, Millis, Phase, Plan};
use proptest::prelude::*;

use crate::*;

const DURATION: Millis = 300_000;

/// Plans as an operator that restarts every time would: from the stored form alone.
fn next(plan: &Plan, specs: &[MemberSpec], headroom: Headroom, now: Millis) -> Plan {
    let stored: Plan = serde_json::from_str(&serde_json::to_string(plan).unwrap()).unwrap();
    stored.next(specs, &Settings::default(), headroom, now)
}

/// Every distinct plan, with its time, from a change until it is done.
fn history(start: &Plan, specs: &[MemberSpec], headroom: Headroom) -> Vec<(Millis, Plan)> {
    let mut plans = vec![(0, next(start, specs, headroom, 0))];
    for now in (1000..=2 * DURATION).step_by(1000) {
        let last = &plans.last().unwrap().1;
        plans.extend(
            Some(next(last, specs, headroom, now))
                .filter(|plan| plan != last)
                .map(|plan| (now, plan)),
        );
    }
    plans
}

/// The last of those.
fn end_of(start: &Plan, specs: &[MemberSpec], headroom: Headroom) -> (Millis, Plan) {
    history(start, specs, headroom).pop().unwrap()
}

#[test]
fn a_scale_out_moves_a_hundredth_of_the_keys_a_step_and_ends_on_time() {
    let specs = members(12);
    let start = settle(&Plan::default(), &members(8));
    let plans = history(&start, &specs, Headroom::Wait);
    assert_eq!((plans.len(), plans[33].0), (34, DURATION - 8000));
    assert_eq!(plans[16].1.members[11].phase(&specs[11]), Phase::Warming);
    assert_eq!(plans[16].1.members[11].progress_percent(), Some(50));
    let mut before = owners(&table(&start, &specs), 20_000);
    for (_, plan) in &plans {
        let after = owners(&table(plan, &specs), 20_000);
        let moved = before.iter().zip(&after).filter(|(from, to)| from != to);
        // A few go from one newcomer to another.
        assert!((130..350).contains(&moved.count()));
        before = after;
    }
    assert_eq!(plans[33].1.members, settle(&start, &specs).members);
}

#[test]
fn no_key_returns_to_a_member_that_it_has_left() {
    let mut shrinking = members(6);
    (shrinking[2..].iter_mut()).for_each(|spec| spec.drain = true);
    let mut rolling = members(7);
    rolling.iter_mut().for_each(|spec| spec.replaceable = true);
    (rolling[..2].iter_mut()).for_each(|spec| spec.leave_by = Some(40_000));
    for (before, specs) in [(2, members(6)), (6, shrinking), (4, rolling)] {
        let start = settle(&Plan::default(), &members(before));
        let mut paths = vec![Vec::new(); 3000];
        for (_, plan) in history(&start, &specs, Headroom::Room(10)) {
            let owners = owners(&table(&plan, &specs), 3000);
            (paths.iter_mut().zip(owners)).for_each(|(path, owner)| path.push(owner));
        }
        for mut path in paths {
            path.dedup();
            let distinct: std::collections::BTreeSet<_> = path.iter().collect();
            assert_eq!(
                distinct.len(),
                path.len(),
                "from {before} members: {path:?}"
            );
        }
    }
}

#[test]
fn room_at_the_origin_brings_steps_forward() {
    let specs = members(12);
    let start = settle(&Plan::default(), &members(8));
    let end = |room| end_of(&start, &specs, Headroom::Room(room)).0;
    assert_eq!([5, 50, 1000].map(end), [DURATION - 8000, 6000, 0]);
}

#[test]
fn a_first_start_and_a_wholly_new_pool_serve_at_once() {
    let first = next(&Plan::default(), &members(3), Headroom::Wait, 0);
    let replaced = next(&first, &members(6)[3..], Headroom::Wait, 0);
    assert!(!first.is_moving() && !replaced.is_moving());
    assert_eq!(
        replaced.shares().filter(|(_, share)| *share > 0.33).count(),
        3
    );
}

#[test]
fn a_terminating_member_is_drained_before_it_stops_unless_it_is_the_last() {
    let mut specs = members(4);
    let start = settle(&Plan::default(), &specs);
    specs[3].leave_by = Some(15_000);
    let plans = history(&start, &specs, Headroom::Wait);
    assert!(plans.len() > 5 && plans[0].1.members[3].phase(&specs[3]) == Phase::Draining);
    let (ended, last) = plans.last().unwrap();
    assert!(*ended <= 15_000 && last.members[3].serving.is_empty());
    let (_, alone) = end_of(&start, &specs[3..], Headroom::Wait);
    assert_eq!(alone.members[0].serving.len(), 100_000);
}

#[test]
fn a_member_that_returns_or_is_undrained_gets_exactly_its_old_keys() {
    let mut specs = members(5);
    let start = settle(&Plan::default(), &specs);
    let before = owners(&table(&start, &specs), 2000);
    specs[2].drain = true;
    let newcomer = member(5, 100);
    let away = settle(&start, &[&specs[1..], &[newcomer]].concat());
    (specs[2].drain, specs[0].address) = (false, Some("elsewhere:80".parse().unwrap()));
    let (_, back) = end_of(&away, &specs, Headroom::Wait);
    assert_eq!(owners(&table(&back, &specs), 2000), before);
}

#[test]
fn a_replacement_takes_over_its_predecessors_keys_and_no_others() {
    let mut specs: Vec<_> = members(5)
        .into_iter()
        .map(|spec| MemberSpec {
            replaceable: true,
            ..spec
        })
        .collect();
    let start = settle(&Plan::default(), &specs[..4]);
    let before = owners(&table(&start, &specs), 2000);
    specs[1].leave_by = Some(20_000);
    let plans = history(&start, &specs, Headroom::Wait);
    for (_, plan) in &plans {
        let during = owners(&table(plan, &specs), 2000);
        assert!(
            before
                .iter()
                .zip(during)
                .all(|(from, to)| *from == to || (*from, to) == (Some(1), Some(4)))
        );
    }
    assert!(plans.len() > 5);
    assert_eq!(
        plans.last().unwrap().1.members[4].serving,
        start.members[1].serving
    );
}

#[test]
fn a_lost_plan_is_rebuilt_from_remembered_cells_and_a_corrupt_one_is_mended() {
    let mut specs = members(3);
    for (spec, cells) in specs.iter_mut().zip(["500000-600000", "", "550000-650000"]) {
        spec.remembered = cells.parse().unwrap();
    }
    let mut plan = settle(&Plan::default(), &specs);
    let cells = |plan: &Plan| {
        plan.members
            .iter()
            .map(|member| member.serving.to_string())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        cells(&plan),
        ["500000-600000", "0-100000", "100000-150000,600000-650000"]
    );
    plan.members[1] = hitlane_routing::Allocation {
        name: "m1".into(),
        ..plan.members[0].clone()
    };
    assert_eq!(
        cells(&settle(&plan, &specs)),
        ["500000-600000", "0-100000", "100000-150000,600000-650000"]
    );
}

fn any_state() -> impl Strategy<Value = (usize, u8, u32)> {
    (0..8usize, 0..8u8, 1..300u32)
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn overlapping_changes_end_in_the_right_table(
        replaceable: bool,
        changes in prop::collection::vec((any_state(), 0..40_000u64, any::<bool>()), 1..60),
    ) {
let mut plan = Plan::default();
let mut specs = Vec::<MemberSpec>::new();
let mut now = 0;
        for ((number, state, weight), wait, is_warm) in changes {
            now += wait;
            let spec = MemberSpec { replaceable, ready: state != 1, drain: state == 2, leave_by: (state == 3).then_some(now + 20_000), ..member(number, weight) };
            specs.retain(|other| other.name != spec.name);
            specs.extend((state != 0).then_some(spec));
            plan = next(&plan, &specs, if is_warm { Headroom::Room(30) } else { Headroom::Wait }, now);
            let anyone_stays = specs.iter().any(|spec| spec.ready && !spec.drain && spec.leave_by.is_none());
            prop_assert!(table(&plan, &specs).owner(1).is_some() || !anyone_stays);
        }
        specs.retain(|spec| spec.leave_by.is_none());
        plan = next(&plan, &specs, Headroom::Wait, now);
        plan = next(&plan, &specs, Headroom::Wait, now + DURATION);
        prop_assert!(!plan.is_moving());
        for spec in &specs {
            let allocation = plan.member(&spec.name).unwrap();
            prop_assert_eq!(allocation.reserved.len(), u64::from(spec.weight) * 1000);
            let due = if spec.ready && !spec.drain { allocation.reserved.clone() } else { Intervals::default() };
            prop_assert_eq!(&allocation.serving, &due);
        }
        prop_assert_eq!(&next(&plan, &specs, Headroom::Wait, now + DURATION), &plan);
    }
}
