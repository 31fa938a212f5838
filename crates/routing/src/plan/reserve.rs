//! Decides which cells are each member's own.

use std::collections::HashSet;

use super::{Allocation, CELLS_PER_WEIGHT, MAX_WEIGHT, MemberSpec, member::Specs};
use crate::{Intervals, Millis};

/// How long an absent member keeps its cells: enough for a pod to move to a new node.
const RETENTION: Millis = 10 * 60 * 1000;

/// The most absent members remembered, which bounds the plan's size under churn.
const MAX_ABSENT: usize = 1000;

/// Each change of a weight can split a range, so with no limit a plan would grow for ever. Past
/// this many ranges in all, a member that grows is left with at most [`KEPT_RANGES`] and one more.
const CROWDED: usize = 3000;
const KEPT_RANGES: usize = 2;

pub(super) fn update(members: &mut Vec<Allocation>, specs: &Specs<'_>, now: Millis) {
    enrol(members, specs, now);
    mend(members);
    inherit(members, specs);
    forget(members, now);
    resize(members, specs);
}

/// Orders `cache-2` before `cache-10`, so that a lost plan is rebuilt as a StatefulSet first grew.
fn natural(name: &str) -> (&str, usize, &str) {
    let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
    (stem, name.len(), name)
}

/// Adds newcomers and notes absences.
fn enrol(members: &mut Vec<Allocation>, specs: &Specs<'_>, now: Millis) {
    let known: HashSet<_> = members.iter().map(|member| member.name.as_str()).collect();
    let newcomers: Vec<_> = specs
        .values()
        .filter(|spec| !known.contains(spec.name.as_str()))
        .collect();
    if !newcomers.is_empty() {
        let taken = Intervals::union_of(members.iter().map(|member| &member.reserved));
        members.extend(newcomers.into_iter().map(|spec| Allocation {
            name: spec.name.clone(),
            reserved: spec.remembered.minus(&taken),
            ..Allocation::default()
        }));
    }
    members.sort_by(|a, b| natural(&a.name).cmp(&natural(&b.name)));
    members.dedup_by(|a, b| a.name == b.name);
    for member in members {
        let spec = specs.get(member.name.as_str());
        member.absent_since = spec.is_none().then(|| member.absent_since.unwrap_or(now));
        member.replaceable = spec.map_or(member.replaceable, |spec| spec.replaceable);
    }
}

/// Stored plans and remembered cells come from outside. Of two claims on a cell, the first holds.
fn mend(members: &mut [Allocation]) {
    let parts: [fn(&mut Allocation) -> &mut Intervals; 2] =
        [|member| &mut member.reserved, |member| &mut member.serving];
    for part in parts {
        let claimed = members
            .iter_mut()
            .map(|member| part(member).len())
            .fold(0, u64::saturating_add);
        if claimed == Intervals::union_of(members.iter_mut().map(|member| &*part(member))).len() {
            continue;
        }
        let mut taken = Intervals::default();
        for cells in members.iter_mut().map(part) {
            *cells = cells.minus(&taken);
            taken = taken.plus(cells);
        }
    }
}

/// Gives each replaceable newcomer the cells of a member that will not be back, so that keys move
/// from the one to the other and nowhere else.
fn inherit(members: &mut [Allocation], specs: &Specs<'_>) {
    let is_going = |member: &Allocation| {
        specs
            .get(member.name.as_str())
            .is_none_or(|spec| spec.leave_by.is_some())
    };
    let replaceable = members.iter_mut().filter(|member| member.replaceable);
    let (mut going, staying): (Vec<_>, Vec<_>) = replaceable.partition(|member| is_going(member));
    going.retain(|member| !member.reserved.is_empty());
    going.sort_by_key(|member| std::cmp::Reverse(member.absent_since.unwrap_or(Millis::MAX)));
    let heirs = staying.into_iter().filter(|member| {
        member.reserved.is_empty()
            && specs
                .get(member.name.as_str())
                .is_some_and(|spec| spec.weight > 0)
    });
    for (heir, vacated) in heirs.zip(going) {
        heir.reserved = std::mem::take(&mut vacated.reserved);
    }
}

fn forget(members: &mut Vec<Allocation>, now: Millis) {
    let mut room = MAX_ABSENT;
    members.retain(|member| {
        member.absent_since.is_none_or(|since| {
            let keep =
                room > 0 && !member.reserved.is_empty() && now.saturating_sub(since) < RETENTION;
            room -= usize::from(keep);
            keep
        })
    });
}

fn cells_due(member: &Allocation, spec: &MemberSpec) -> u64 {
    let percent = member
        .tuned
        .map_or(100, |tuned| tuned.percent.clamp(1, 1000));
    u64::from(spec.weight.min(MAX_WEIGHT)) * CELLS_PER_WEIGHT * u64::from(percent) / 100
}

/// Trims and grows reservations to their weights. Taking the lowest free cells keeps the line
/// dense, and lookups short.
fn resize(members: &mut [Allocation], specs: &Specs<'_>) {
    let due = |member: &Allocation| {
        let staying = specs
            .get(member.name.as_str())
            .filter(|spec| spec.leave_by.is_none());
        staying.map(|spec| cells_due(member, spec))
    };
    for member in members.iter_mut() {
        if let Some(due) = due(member) {
            member.reserved = member.reserved.lowest(due);
        }
    }
    let mut free = Intervals::union_of(members.iter().map(|member| &member.reserved)).complement();
    let mut ranges: usize = (members.iter().map(|it| it.reserved.ranges().len())).sum();
    let mut growing: Vec<_> = (members.iter_mut())
        .filter_map(|member| {
            Some((
                due(member).filter(|&it| it > member.reserved.len())?,
                member,
            ))
        })
        .collect();
    // Cells that a member still answers for move no key, so they are its first choice.
    for own_first in [true, false] {
        for (due, member) in &mut growing {
            let had = member.reserved.ranges().len();
            let lacking = *due - member.reserved.len();
            let gained = if own_first {
                member.serving.shared_with(&free).lowest(lacking)
            } else if ranges > CROWDED {
                free = free.plus(&member.reserved);
                member.reserved = longest(&member.reserved);
                free = free.minus(&member.reserved);
                one_run(&free, *due - member.reserved.len())
            } else {
                free.lowest(lacking)
            };
            if !gained.is_empty() {
                free = free.minus(&gained);
                member.reserved = member.reserved.plus(&gained);
            }
            ranges = ranges - had + member.reserved.ranges().len();
        }
    }
}

fn longest(cells: &Intervals) -> Intervals {
    let mut ranges = cells.ranges().to_vec();
    ranges.sort_by_key(|range| std::cmp::Reverse(range.end - range.start));
    ranges.into_iter().take(KEPT_RANGES).collect()
}

/// The start of the lowest range that has `count` cells.
fn one_run(free: &Intervals, count: u64) -> Intervals {
    let fitting = (free.ranges().iter()).find(|range| range.end - range.start >= count);
    let run = fitting.map(|range| Intervals::from_iter([range.clone()]));
    run.as_ref().unwrap_or(free).lowest(count)
}
