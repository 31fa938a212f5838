//! Moves the cells that each member answers for towards its goal, a band at a time.
//!
//! A member's goal is its reservation, or nothing if it is leaving. While a band is next to move,
//! clients warm it on its new member. The step ends when their reports say that it is warm, or when
//! its share of the handoff's duration is used up.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Allocation, Pacing, Specs};
use crate::{Intervals, Millis, millis};

/// One step moves about this fraction of all keys, which bounds both the dip and the copies.
const STEPS_FOR_ALL_KEYS: u64 = 25;

/// No step is scheduled to be shorter: clients report once a second.
const SHORTEST_STEP: Millis = 1000;

/// What clients' reports say about the band that moves next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    /// Nothing yet, or that it is cold on its new member.
    Wait,
    /// It is nearly as warm there as on the incumbent.
    Step,
    /// There is nothing to protect: the pool is idle, or the band was warm from the start.
    Finish,
}

/// The schedule of one member's handoff.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Pace {
    /// How many cells it is to end with. A new goal starts a new schedule.
    pub goal: u64,
    /// The steps made.
    pub steps_done: u32,
    /// The steps to go, with the present one.
    pub steps_left: u32,
    /// When the present step ends at the latest.
    pub step_ends: Millis,
    /// When the last one does.
    pub deadline: Millis,
}

impl Pace {
    pub(super) fn percent(&self) -> u32 {
        let (done, left) = (u64::from(self.steps_done), u64::from(self.steps_left));
        (100 * done / (done + left).max(1)) as u32
    }

    /// Fits the remaining steps into the time before `deadline`.
    fn fit(&mut self, deadline: Millis, now: Millis) {
        self.deadline = self.deadline.min(deadline);
        let time = self.deadline.saturating_sub(now);
        let steps = u64::from(self.steps_left).min(time / SHORTEST_STEP).max(1);
        self.steps_left = steps as u32;
        self.step_ends = self.step_ends.min(now.saturating_add(time / steps));
    }
}

pub(super) fn advance(
    members: &mut [Allocation],
    specs: &Specs<'_>,
    duration: Duration,
    (evidence, moves_at_once): Pacing<'_>,
    now: Millis,
) {
    let up = |member: &Allocation| {
        specs
            .get(member.name.as_str())
            .copied()
            .filter(|spec| spec.is_up())
    };
    for member in members.iter_mut().filter(|member| up(member).is_none()) {
        member.serving = Intervals::default();
    }
    let anyone_stays = members.iter().filter_map(up).any(|spec| !spec.is_leaving());
    let goals: Vec<_> = members
        .iter()
        .map(|member| match up(member) {
            Some(spec) if !spec.is_leaving() => member.reserved.clone(),
            // With nobody to take over, a terminating member is better than none.
            Some(spec) if !anyone_stays && !spec.drain && spec.weight > 0 => member.serving.clone(),
            _ => Intervals::default(),
        })
        .collect();

    let serving: u64 = members.iter().map(|member| member.serving.len()).sum();
    let all_at_once =
        serving == 0 || !anyone_stays || evidence == Evidence::Finish || duration.is_zero();
    for (member, goal) in members.iter_mut().zip(&goals) {
        if all_at_once || moves_at_once(&member.name) {
            member.serving = goal.clone();
        }
    }

    // Newcomers keep up with the member that leaves first, or a rolling update would leave the
    // last old member with all the traffic.
    let leavers = members
        .iter()
        .filter(|member| !member.serving.is_empty())
        .filter_map(|member| up(member)?.leave_by);
    let deadline = leavers.fold(now.saturating_add(millis(duration)), Millis::min);
    let to_move: u64 = members
        .iter()
        .zip(&goals)
        .map(|(member, goal)| distance(&member.serving, goal))
        .sum();
    let pool = serving.max(goals.iter().map(Intervals::len).sum()).max(1);
    let steps = (to_move * STEPS_FOR_ALL_KEYS)
        .div_ceil(pool)
        .clamp(1, STEPS_FOR_ALL_KEYS) as u32;
    let fresh = Pace {
        goal: 0,
        steps_done: 0,
        steps_left: steps,
        step_ends: deadline,
        deadline,
    };

    for (member, goal) in members.iter_mut().zip(&goals) {
        step(member, goal, &fresh, evidence, now);
    }
    yield_to_owners(members, |member| &mut member.serving);
    yield_to_owners(members, |member| &mut member.next);
}

fn distance(a: &Intervals, b: &Intervals) -> u64 {
    a.minus(b).len() + b.minus(a).len()
}

/// Ends the member's present step if it is due, and sets up the next.
fn step(member: &mut Allocation, goal: &Intervals, fresh: &Pace, evidence: Evidence, now: Millis) {
    let running = member.pace.take().filter(|pace| pace.goal == goal.len());
    let is_new = running.is_none();
    let mut pace = running.unwrap_or(Pace {
        goal: goal.len(),
        ..*fresh
    });
    let hurried = fresh.deadline < pace.deadline;
    let ends =
        !is_new && member.serving != *goal && (evidence == Evidence::Step || now >= pace.step_ends);

    if now >= pace.deadline.min(fresh.deadline) {
        member.serving = goal.clone();
    } else if ends {
        member.serving = member.next.clone();
        pace.steps_done = pace.steps_done.saturating_add(1);
        pace.steps_left = pace.steps_left.saturating_sub(1);
        pace.step_ends = pace.deadline;
    }
    if member.serving == *goal {
        member.next = goal.clone();
        return;
    }
    if is_new || ends || hurried {
        pace.fit(fresh.deadline, now);
        // Both sides work from the low end, so a leaver and its heir pick the same band.
        let band =
            |cells: Intervals| cells.lowest(cells.len().div_ceil(u64::from(pace.steps_left)));
        let (gained, lost) = (
            band(goal.minus(&member.serving)),
            band(member.serving.minus(goal)),
        );
        member.next = member.serving.plus(&gained).minus(&lost);
    }
    member.pace = Some(pace);
}

/// A member may answer for cells that have become another's, but only until that one takes them.
fn yield_to_owners(members: &mut [Allocation], part: fn(&mut Allocation) -> &mut Intervals) {
    let held_by_owner =
        |member: &mut Allocation| part(member).clone().shared_with(&member.reserved);
    let owned: Vec<_> = members.iter_mut().map(held_by_owner).collect();
    let all_owned = Intervals::union_of(&owned);
    let mut taken = Intervals::default();
    for (member, own) in members.iter_mut().zip(&owned) {
        let borrowed = part(member).minus(&all_owned).minus(&taken);
        if !borrowed.is_empty() {
            taken = taken.plus(&borrowed);
        }
        *part(member) = own.plus(&borrowed);
    }
}
