//! The status that a cluster would show, for `hitlane local`.

use hitlane_crds::{CacheServer, ContentPool};
use hitlane_routing::{Intervals, MemberSpec, Millis};
use kube::ResourceExt;

use super::conditions::TierFindings;
use super::membership::{Membership, Sources};
use super::round::{InForce, Round};

/// Gives `pool` and its `servers` the status that follows from a round of planning.
/// `members` says which of them are ready.
pub fn describe(
    pool: &mut ContentPool,
    servers: &mut [CacheServer],
    members: &[MemberSpec],
    mut outcome: hitlane_control::Round,
    now: Millis,
) {
    let Ok(mut in_force) = InForce::of(pool) else {
        return;
    };
    (in_force.spec.selector, in_force.spec.port) = (None, None);
    in_force.spec.gateway = None;
    let sources = Sources {
        pods: Vec::new(),
        servers: servers.iter().collect(),
        zone_of_node: &|_| None,
    };
    let mut membership = Membership::new(&pool.name_any(), &in_force.spec, &sources, now);
    for member in members.iter().filter(|it| !it.ready) {
        if let Some(entry) = membership.entries.get_mut(&member.name) {
            (entry.spec.ready, entry.down) = (false, Some("it takes no connections"));
        }
    }
    // The plan keeps a member's cells through a short outage, and the table does not.
    for member in &mut outcome.plan.members {
        let is_up = (membership.entries.get(&member.name)).is_some_and(|it| it.spec.is_up());
        if !is_up || outcome.journal.state.held.contains_key(&member.name) {
            member.serving = Intervals::default();
        }
    }
    let tier = TierFindings::default();
    let round = Round::describe(pool, &in_force, &mut membership, outcome, &tier, now);
    let mut statuses = round.summary.unwrap_or_default().members;
    for server in servers {
        server.status = statuses.remove(&server.name_any());
    }
    pool.status = Some(round.status);
}
