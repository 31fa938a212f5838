//! Logs what a ContentPool's Events would tell.

use std::collections::{BTreeMap, HashMap};

use hitlane_crds::conditions::STRIPES_ADVICE;
use hitlane_routing::fill::{AgentReport, Unavailable};
use hitlane_routing::stripes::SliceMismatch;
use hitlane_routing::{Phase, Plan, PoolName, TableSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use tracing::{info, warn};

pub(super) fn log_unavailable(pool: &PoolName, before: &Plan, after: &Plan) {
    let unavailable = after.fill.unavailable.iter();
    for (member, reason) in
        unavailable.filter(|(name, reason)| before.fill.unavailable.get(*name) != Some(reason))
    {
        // An agent names the members that lack their configuration itself.
        if *reason == Unavailable::Agent {
            warn!(%pool, "member {member} cannot fill: no agent runs on its machine");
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

pub(super) type States = HashMap<String, &'static str>;

pub(super) const DRAINED: &str = "drained";

/// A member is drained when stopping it loses nothing. With fill, only its agent can say so.
pub(super) fn log_changes(
    states: &mut States,
    is_first: bool,
    table: &TableSpec,
    agents: &BTreeMap<String, AgentReport>,
) {
    let pool = &table.pool;
    let has_handed_over = |name: &String| {
        table.settings.fill.is_none()
            || table.records.fill.unavailable.contains_key(name)
            || agents
                .get(name)
                .and_then(|it| it.transfer)
                .is_some_and(|it| it.is_over)
    };
    let mut before = std::mem::take(states);
    for member in &table.members {
        let state = match member.phase {
            Phase::Warming => "warming",
            Phase::Active => "active",
            Phase::Draining if member.intervals.is_empty() && has_handed_over(&member.name) => {
                DRAINED
            }
            Phase::Draining => "draining",
            Phase::Down => "down",
        };
        if before.remove(&member.name) != Some(state) && !is_first {
            info!(%pool, "member {} is {state}", member.name);
        }
        states.insert(member.name.clone(), state);
    }
    if is_first {
        info!(%pool, members = table.members.len(), "planned");
    }
    for member in before.keys() {
        info!(%pool, "member {member} is gone");
    }
}

/// Logs the start of an outage, each new cause, and its end.
pub(super) fn log_health(pool: &PoolName, old: Option<Condition>, new: Option<Condition>) {
    match old.zip(new).filter(|(old, new)| old.message != new.message) {
        Some((_, new)) if new.status == "False" => warn!(%pool, "{}", new.message),
        Some((_, new)) => info!(%pool, "{}", new.message),
        None => {}
    }
}
