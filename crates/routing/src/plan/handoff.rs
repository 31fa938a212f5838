//! Moves the cells that each member answers for towards its goal, in steps.
//!
//! A member's goal is its reservation, or nothing if it is leaving. A key that moves misses once on its
//! new member, so the steps spread those misses evenly over the handoff's duration. They come sooner
//! while the origin has less load than usual.
//!
//! Members gain their cells one after another, and lose them likewise. Otherwise a key could pass from
//! one newcomer to a second and back to the first, which would have missed the writes in between.

use std::time::Duration;

use super::{Allocation, Pace, member::Specs};
use crate::{Intervals, Millis, millis};

/// One step moves about this fraction of all keys. Each is a new table for every client.
const STEPS_FOR_ALL_KEYS: u64 = 100;

/// What clients' reports say about the origin's load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Headroom {
    /// Nothing yet, or that it is no lower than usual.
    Wait,
    /// It would stay as usual if this many thousandths of all keys moved now.
    Room(u32),
    /// There is nothing to protect: the pool is idle, or cold.
    Finish,
}

pub(super) fn advance(
    members: &mut [Allocation],
    specs: &Specs<'_>,
    duration: Duration,
    headroom: Headroom,
    moves_at_once: &dyn Fn(&str) -> bool,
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

    let nobody_serves = members.iter().all(|member| member.serving.is_empty());
    let all_at_once =
        nobody_serves || !anyone_stays || headroom == Headroom::Finish || duration.is_zero();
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
    let goal: u64 = goals.iter().map(Intervals::len).sum();
    let serving: u64 = members.iter().map(|member| member.serving.len()).sum();
    let pool = serving.max(goal).max(1);
    let steps = (to_move * STEPS_FOR_ALL_KEYS)
        .div_ceil(pool)
        .clamp(1, STEPS_FOR_ALL_KEYS) as u32;
    let round = Round {
        fresh: Pace {
            goal: 0,
            steps_done: 0,
            steps_left: steps,
            step_ends: now,
            deadline,
        },
        serving,
        goal,
        to_move,
        room: match headroom {
            Headroom::Room(thousandths) => pool / 1000 * u64::from(thousandths.min(1000)),
            Headroom::Wait | Headroom::Finish => 0,
        },
        now,
    };
    let mut gains = Vec::new();
    let mut losses = Vec::new();
    for (index, (member, goal)) in members.iter_mut().zip(&goals).enumerate() {
        let mut pace = round.schedule(member.pace.take(), goal);
        let step = round.step(&mut pace);
        let pending = |cells: Intervals| Pending {
            index,
            deadline: pace.deadline,
            due: round.part(cells.len(), step),
            cells,
        };
        gains.push(pending(goal.minus(&member.serving)));
        losses.push(pending(member.serving.minus(goal)));
        member.pace = Some(pace);
    }
    for (index, cells) in in_turn(gains) {
        members[index].serving = members[index].serving.plus(&cells);
    }
    for (index, cells) in in_turn(losses) {
        members[index].serving = members[index].serving.minus(&cells);
    }
    for (member, goal) in members.iter_mut().zip(&goals) {
        member.pace.take_if(|_| member.serving == *goal);
    }
    yield_to_owners(members);
}

/// The cells that one member has yet to gain, or to lose.
struct Pending {
    index: usize,
    deadline: Millis,
    cells: Intervals,
    /// How many its own schedule would move now.
    due: u64,
}

/// Gives all that is due to the members whose turn it is. One that has begun has the fewest cells left, and
/// so keeps its turn. A leaver and its heir have the same cells, and both work from the low end.
fn in_turn(mut queue: Vec<Pending>) -> impl Iterator<Item = (usize, Intervals)> {
    queue.retain(|it| !it.cells.is_empty());
    queue.sort_by_key(|it| (it.deadline, it.cells.len(), it.cells.ranges()[0].start));
    let mut due: u64 = queue.iter().map(|it| it.due).sum();
    queue.into_iter().map(move |it| {
        let cells = it.cells.lowest(due);
        due -= cells.len();
        (it.index, cells)
    })
}

/// What the members' steps have in common. Sizes are in cells, summed over the pool.
struct Round {
    /// The schedule of a handoff that begins now.
    fresh: Pace,
    serving: u64,
    goal: u64,
    to_move: u64,
    /// How much may move on top of the schedule.
    room: u64,
    now: Millis,
}

fn distance(a: &Intervals, b: &Intervals) -> u64 {
    a.minus(b).len() + b.minus(a).len()
}

/// So many of a schedule's remaining steps are due.
#[derive(Clone, Copy)]
struct Step {
    due: u64,
    left: u64,
}

impl Round {
    /// A member's schedule, which is a new one if its goal has changed.
    fn schedule(&self, running: Option<Pace>, goal: &Intervals) -> Pace {
        let running = running.filter(|pace| pace.goal == goal.len());
        let mut pace = running.unwrap_or(Pace {
            goal: goal.len(),
            ..self.fresh
        });
        if pace.steps_done == 0 || self.fresh.deadline < pace.deadline {
            pace.fit(self.fresh.deadline, self.now);
        }
        pace
    }

    /// Takes the steps that are due off a schedule.
    fn step(&self, pace: &mut Pace) -> Step {
        let left = u64::from(pace.steps_left).max(1);
        let early = u128::from(self.room) * u128::from(left) / u128::from(self.to_move.max(1));
        let due = match self.now >= pace.deadline {
            true => left,
            false => (early + u128::from(self.now >= pace.step_ends)).min(left.into()) as u64,
        };
        if due > 0 {
            pace.steps_done = pace.steps_done.saturating_add(due as u32);
            pace.steps_left = (left - due) as u32;
            pace.step_ends = pace.deadline;
            pace.fit(self.fresh.deadline, self.now);
        }
        Step { due, left }
    }

    /// How many of `cells` move now. The early steps never move fewer keys than the
    /// late ones, when misses cost more or new memory pays less. A cell is worth more keys in a small pool,
    /// so one that grows takes equal shares of the cells, and one that shrinks equal shares of the keys.
    fn part(&self, cells: u64, Step { due, left }: Step) -> u64 {
        let now = u128::from(due) * u128::from(self.serving.max(1));
        let later = u128::from(left - due) * u128::from(self.goal.min(self.serving).max(1));
        (u128::from(cells) * now).div_ceil(now + later) as u64
    }
}

/// A member may answer for cells that have become another's, but only until that one takes them.
fn yield_to_owners(members: &mut [Allocation]) {
    let held_by_owner = |member: &Allocation| member.serving.clone().shared_with(&member.reserved);
    let owned: Vec<_> = members.iter().map(held_by_owner).collect();
    let all_owned = Intervals::union_of(&owned);
    let mut taken = Intervals::default();
    for (member, own) in members.iter_mut().zip(&owned) {
        let borrowed = member.serving.minus(&all_owned).minus(&taken);
        if !borrowed.is_empty() {
            taken = taken.plus(&borrowed);
        }
        member.serving = own.plus(&borrowed);
    }
}
