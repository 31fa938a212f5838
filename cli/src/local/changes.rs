//! Logs what a ContentPool's Events would tell.

use std::collections::{BTreeMap, HashMap};

use hitlane_crds::conditions::STRIPES_ADVICE;
use hitlane_routing::fill::Unavailable;
use hitlane_routing::stripes::SliceMismatch;
use hitlane_routing::{Phase, Plan, PoolName, Table};
use tracing::{info, warn};

pub(super) fn log_unavailable(pool: &PoolName, before: &Plan, after: &Plan) {
    let unavailable = after.fill.unavailable.iter();
    for (member, reason) in
        unavailable.filter(|(name, reason)| before.fill.unavailable.get(*name) != Some(reason))
    {
        // A listener names the members that lack their configuration itself.
        if *reason == Unavailable::Listener {
            warn!(%pool, "member {member} cannot fill: no fill listener runs on its machine");
        }
    }
}

pub(super) type SliceMismatches = BTreeMap<String, SliceMismatch>;

pub(super) fn log_slice_mismatches(
    pool: &PoolName,
    before: &SliceMismatches,
    after: &SliceMismatches,
) {
    for (member, mismatch) in (after.iter()).filter(|(name, it)| before.get(*name) != Some(it)) {
        warn!(%pool, "member {member} {mismatch}. {STRIPES_ADVICE}");
    }
}

pub(super) fn log_changes(last: Option<&Table>, table: &Table) {
    let pool = &table.spec().pool;
    let Some(last) = last else {
        return info!(%pool, members = table.members().len(), "planned");
    };
    let states = |table: &Table| -> HashMap<String, &str> {
        let state = |member: &hitlane_routing::Member| match member.phase {
            Phase::Warming => "warming",
            Phase::Active => "active",
            Phase::Draining if member.intervals.is_empty() => "drained",
            Phase::Draining => "draining",
            Phase::Down => "down",
        };
        table
            .members()
            .iter()
            .map(|member| (member.name.clone(), state(member)))
            .collect()
    };
    let mut before = states(last);
    for (member, state) in states(table) {
        if before.remove(&member) != Some(state) {
            info!(%pool, "member {member} is {state}");
        }
    }
    for member in before.keys() {
        info!(%pool, "member {member} is gone");
    }
}
