//! The planner: members and weights in, interval table out.
//!
//! Planning has two parts. `reserve` decides which cells are each member's own, which depends on
//! weights alone. `handoff` moves the cells that a member answers for towards those, in steps.

use serde::{Deserialize, Serialize};

use crate::table::MAX_MEMBERS;
use crate::table::moves::Moves;
use crate::{Intervals, Millis, Settings, fill, purge};

mod allocation;
mod handoff;
mod member;
mod reserve;

pub use allocation::{Allocation, Pace, Tuned};
pub use handoff::Headroom;
use member::Specs;
pub use member::{CELLS_PER_WEIGHT, DEFAULT_WEIGHT, MAX_WEIGHT, MemberSpec, Phase};

/// The interval table: the one thing about a pool that must be stored.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Plan {
    /// Counts the changes of what members answer for, so that reports on an old step are known.
    pub step: u64,
    /// The members, present or briefly absent, in the natural order of their names.
    pub members: Vec<Allocation>,
    /// Empty unless the pool has fill.
    #[serde(skip_serializing_if = "fill::History::is_empty")]
    pub fill: fill::History,
    /// The keys that trials have moved.
    #[serde(skip_serializing_if = "Moves::is_empty")]
    pub moves: Moves,
    /// Who owes purges, by the last table. It keeps them out if the journal is lost.
    #[serde(skip_serializing_if = "purge::Holds::is_empty")]
    pub purges: purge::Holds,
}

impl Plan {
    /// The plan that follows this one. It is equal to this one unless something has to change.
    pub fn next(
        &self,
        members: &[MemberSpec],
        settings: &Settings,
        headroom: Headroom,
        now: Millis,
    ) -> Self {
        self.next_with(members, settings, headroom, &|_| false, now)
    }

    /// The next plan, where fill spares some members a handoff.
    pub(crate) fn next_with(
        &self,
        members: &[MemberSpec],
        settings: &Settings,
        headroom: Headroom,
        moves_at_once: &dyn Fn(&str) -> bool,
        now: Millis,
    ) -> Self {
        let specs: Specs<'_> = members
            .iter()
            .take(MAX_MEMBERS)
            .map(|spec| (spec.name.as_str(), spec))
            .collect();
        let mut plan = self.clone();
        reserve::update(&mut plan.members, &specs, now);
        handoff::advance(
            &mut plan.members,
            &specs,
            settings.handoff.duration,
            headroom,
            moves_at_once,
            now,
        );
        if settings.fill.is_some() {
            let is_up = |name: &str| specs.get(name).is_some_and(|spec| spec.is_up());
            plan.fill.follow(&self.members, &plan.members, is_up);
        } else {
            plan.fill = fill::History::default();
        }
        if !plan.in_service().eq(self.in_service()) {
            plan.step = plan.step.wrapping_add(1);
        }
        plan
    }

    fn in_service(&self) -> impl Iterator<Item = (&String, &Intervals)> {
        let members = self.members.iter().filter(|it| !it.serving.is_empty());
        members.map(|member| (&member.name, &member.serving))
    }

    /// A member's allocation. This is a linear search.
    pub fn member(&self, name: &str) -> Option<&Allocation> {
        self.members.iter().find(|member| member.name == name)
    }

    /// Every allocation, with the fraction of all keys that its member answers for.
    pub fn shares(&self) -> impl Iterator<Item = (&Allocation, f64)> {
        let total = self
            .members
            .iter()
            .map(|member| member.serving.len() as f64)
            .sum::<f64>()
            .max(1.0);
        self.members
            .iter()
            .map(move |member| (member, member.serving.len() as f64 / total))
    }

    /// Whether a handoff is under way.
    pub fn is_moving(&self) -> bool {
        self.members.iter().any(|member| member.pace.is_some())
    }
}
