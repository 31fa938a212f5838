//! A copy of each member's intervals in an annotation of the pool.
//!
//! Backup tools and `kubectl apply` drop status and keep annotations, so this is what lets a
//! restored pool give every key to its old owner.

use std::collections::BTreeMap;

use hitlane_crds::{ContentPool, names::BACKUP_ANNOTATION};
use hitlane_routing::{Allocation, Intervals, Plan};
use kube::ResourceExt;

/// All of an object's annotations together may have 256 KiB, and `kubectl apply` may copy this one.
const MAX_BYTES: usize = 100 << 10;

/// A new value for the annotation. `None` removes it.
#[derive(Debug)]
pub struct Rewrite(pub Option<String>);

/// What brings the annotation of `pool` up to date with `plan`, if anything is needed.
///
/// A plan that is too large has no copy: an old one would win over the CacheServers on a restore.
pub fn rewrite(pool: &ContentPool, plan: &Plan) -> Option<Rewrite> {
    let reserving = plan
        .members
        .iter()
        .filter(|member| !member.reserved.is_empty());
    let cells: BTreeMap<_, _> = reserving
        .map(|member| (&member.name, &member.reserved))
        .collect();
    let text = serde_json::to_string(&cells)
        .ok()
        .filter(|text| text.len() <= MAX_BYTES);
    let is_current = pool.annotations().get(BACKUP_ANNOTATION) == text.as_ref();
    (!cells.is_empty() && !is_current).then_some(Rewrite(text))
}

/// The plan to go on from, if `pool` has a readable annotation.
pub fn restore(pool: &ContentPool) -> Option<Plan> {
    let text = pool.annotations().get(BACKUP_ANNOTATION)?;
    let cells: BTreeMap<String, Intervals> = serde_json::from_str(text).ok()?;
    let allocation = |(name, reserved)| Allocation {
        name,
        reserved,
        ..Allocation::default()
    };
    Some(Plan {
        members: cells.into_iter().map(allocation).collect(),
        ..Plan::default()
    })
}
