//! A table's contents, as the operator puts them together.

use std::collections::HashMap;

use super::Records;
use crate::{Intervals, Member, MemberSpec, Plan, PoolName, Settings, Steering};

/// The contents of a table, not yet checked.
#[derive(Clone, Debug, PartialEq)]
pub struct TableSpec {
    /// The pool.
    pub pool: PoolName,
    /// See [`Plan::step`].
    pub step: u64,
    /// The pool's settings.
    pub settings: Settings,
    /// Every member that has an address.
    pub members: Vec<Member>,
    /// The operator's advice on load.
    pub steering: Steering,
    /// What must outlast any one operator.
    pub records: Records,
}

impl TableSpec {
    /// Whether the two differ in nothing but the operator's advice.
    pub fn routes_like(&self, other: &Self) -> bool {
        (self.step, &self.members, &self.settings, &self.records)
            == (other.step, &other.members, &other.settings, &other.records)
    }

    /// Joins a plan with what is known of the members now. The plan may lag: a member that has
    /// just gone down is taken out of service all the same.
    pub fn assemble(
        pool: PoolName,
        plan: &Plan,
        members: &[MemberSpec],
        settings: Settings,
        steering: Steering,
    ) -> Self {
        let specs: HashMap<_, _> = members
            .iter()
            .map(|member| (member.name.as_str(), member))
            .collect();
        let members = plan.members.iter().filter_map(|allocation| {
            let spec = specs.get(allocation.name.as_str())?;
            Some(Member {
                name: spec.name.clone(),
                address: spec.address.clone()?,
                zone: spec.zone.clone(),
                phase: allocation.phase(spec),
                intervals: match spec.is_up() {
                    true => allocation.serving.clone(),
                    false => Intervals::default(),
                },
            })
        });
        Self {
            pool,
            step: plan.step,
            settings,
            members: members.collect(),
            steering,
            records: Records::of(plan),
        }
    }
}
