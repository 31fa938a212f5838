//! The members that advice is worked out for.

use std::collections::HashMap;

use crate::{MemberSpec, Plan};

/// A member that answers for some cells.
pub(crate) struct Serving<'a> {
    pub spec: &'a MemberSpec,
    pub cells: f64,
}

pub(super) fn serving<'a>(plan: &Plan, members: &'a [MemberSpec]) -> Vec<Serving<'a>> {
    let up = members.iter().filter(|spec| spec.is_up());
    let specs: HashMap<_, _> = up.map(|spec| (&spec.name, spec)).collect();
    let allocations = plan
        .members
        .iter()
        .filter(|member| !member.serving.is_empty());
    let serving = allocations.filter_map(|member| {
        Some(Serving {
            spec: specs.get(&member.name)?,
            cells: member.serving.len() as f64,
        })
    });
    serving.collect()
}
