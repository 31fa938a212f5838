//! One member's part of the line, and the schedule by which that changes.

use serde::{Deserialize, Serialize};

use crate::{Intervals, MemberSpec, Millis, Phase};

/// What weight tuning has made of a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Tuned {
    /// Its weight, in percent of the given one.
    pub percent: u32,
    /// The reason for the last step: its misses for its weight, in percent of the pool's.
    pub misses_percent: u32,
}

/// One member's part of the line.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Allocation {
    /// The member.
    pub name: String,
    /// Its own cells. It keeps them while it is down, drained or briefly absent.
    pub reserved: Intervals,
    /// The cells that it answers for.
    pub serving: Intervals,
    /// The schedule of its handoff, while it has one.
    pub pace: Option<Pace>,
    /// What weight tuning has made of it.
    pub tuned: Option<Tuned>,
    /// When it vanished, if it has.
    pub absent_since: Option<Millis>,
    /// See [`MemberSpec::replaceable`].
    pub replaceable: bool,
}

impl Allocation {
    /// The phase of the member that `spec` describes.
    pub fn phase(&self, spec: &MemberSpec) -> Phase {
        if !spec.is_up() {
            Phase::Down
        } else if spec.is_leaving() {
            Phase::Draining
        } else if self.reserved.minus(&self.serving).is_empty() {
            Phase::Active
        } else {
            Phase::Warming
        }
    }

    /// How much of its handoff's schedule has passed, in percent, while it has one.
    pub fn progress_percent(&self) -> Option<u32> {
        self.pace.as_ref().map(Pace::percent)
    }
}

/// No step is scheduled to be shorter: clients report once a second.
const SHORTEST_STEP: Millis = 1000;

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
        let done = u64::from(self.steps_done);
        let left = u64::from(self.steps_left);
        (100 * done / (done + left).max(1)) as u32
    }

    /// Fits the remaining steps into the time before `deadline`, and leaves the last one time to settle.
    pub(super) fn fit(&mut self, deadline: Millis, now: Millis) {
        self.deadline = self.deadline.min(deadline);
        let time = self.deadline.saturating_sub(now);
        let steps = u64::from(self.steps_left).min(time / SHORTEST_STEP).max(1);
        self.steps_left = steps as u32;
        self.step_ends = self.step_ends.min(now.saturating_add(time / (steps + 1)));
    }
}
