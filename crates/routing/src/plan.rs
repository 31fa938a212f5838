//! The planner: members and weights in, interval table out.
//!
//! Planning has two parts. `reserve` decides which cells are each member's own, which depends on
//! weights alone. `handoff` moves the cells that a member answers for towards those, in steps.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::{Address, Intervals, Millis, Settings, fill, moves::Moves, purge, table::MAX_MEMBERS};

mod handoff;
mod reserve;

pub use handoff::{Evidence, Pace};

/// The cells that one unit of weight is worth. It leaves room for small steps at weight 1.
pub const CELLS_PER_WEIGHT: u64 = 1000;

/// The weight of a member that is given none.
pub const DEFAULT_WEIGHT: u32 = 100;

/// The highest weight.
pub const MAX_WEIGHT: u32 = 1_000_000;

/// A member as its resources describe it now.
#[derive(Clone, Debug, PartialEq)]
pub struct MemberSpec {
    /// Its identity, which outlives its address: a DNS name, unique in the pool.
    pub name: String,
    /// Where it listens, if anywhere yet.
    pub address: Option<Address>,
    /// Its topology zone.
    pub zone: Option<String>,
    /// Its capacity relative to the others, up to [`MAX_WEIGHT`]. Zero takes it out of service.
    pub weight: u32,
    /// The requests a second that it can carry, if not the pool's. Only Lyapunov routing reads it.
    pub capacity: Option<u32>,
    /// Whether it can answer requests. A terminating pod can, until it stops.
    pub ready: bool,
    /// Whether its owner wants it emptied.
    pub drain: bool,
    /// When it will stop serving, if it is terminating.
    pub leave_by: Option<Millis>,
    /// Whether its name dies with it, as a Deployment's pod's does. A replaceable newcomer
    /// inherits the cells of a replaceable member that is terminating or gone.
    pub replaceable: bool,
    /// Cells that it is known to have had. They are used if the plan has lost track of it.
    pub remembered: Intervals,
}

impl MemberSpec {
    /// A ready member of the default weight.
    pub fn new(name: impl Into<String>, address: Address) -> Self {
        Self {
            name: name.into(),
            address: Some(address),
            zone: None,
            weight: DEFAULT_WEIGHT,
            capacity: None,
            ready: true,
            drain: false,
            leave_by: None,
            replaceable: false,
            remembered: Intervals::default(),
        }
    }

    /// Whether requests can be sent to it.
    pub fn is_up(&self) -> bool {
        self.ready && self.address.is_some()
    }

    fn is_leaving(&self) -> bool {
        self.drain || self.leave_by.is_some() || self.weight == 0
    }
}

/// Where a member is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    /// It is taking over its cells.
    Warming,
    /// It answers for all its cells.
    Active,
    /// It is giving up its cells, or has done so.
    Draining,
    /// It cannot answer.
    Down,
}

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

/// The interval table: the one thing about a pool that must be stored.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Plan {
    /// Counts the changes of what members answer for, so that reports on an old step are known.
    pub step: u64,
    /// The members, present or briefly absent, in the natural order of their names.
    pub members: Vec<Allocation>,
    /// Empty unless the pool has fill.
    #[serde(skip_serializing_if = "fill::State::is_empty")]
    pub fill: fill::State,
    /// The keys that trials have moved.
    #[serde(skip_serializing_if = "Moves::is_empty")]
    pub moves: Moves,
    /// Who owes purges, by the last table. It keeps them out if the journal is lost.
    #[serde(skip_serializing_if = "purge::State::is_empty")]
    pub purges: purge::State,
}

impl Plan {
    /// The plan that follows this one. It is equal to this one unless something has to change.
    pub fn next(
        &self,
        members: &[MemberSpec],
        settings: &Settings,
        evidence: Evidence,
        now: Millis,
    ) -> Self {
        self.next_with(members, settings, (evidence, &|_| false), now)
    }

    /// The next plan, where fill spares some members a handoff.
    pub(crate) fn next_with(
        &self,
        members: &[MemberSpec],
        settings: &Settings,
        pacing: Pacing<'_>,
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
            pacing,
            now,
        );
        if settings.fill.is_some() {
            let is_up = |name: &str| specs.get(name).is_some_and(|spec| spec.is_up());
            plan.fill.follow(&self.members, &plan.members, is_up);
        } else {
            plan.fill = fill::State::default();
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

/// What reports say of the origin's load, and which members move at once.
pub(crate) type Pacing<'a> = (Evidence, &'a dyn Fn(&str) -> bool);

type Specs<'a> = HashMap<&'a str, &'a MemberSpec>;
