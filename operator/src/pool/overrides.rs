//! Which CacheServers carry a user's settings.

use std::collections::HashMap;

use hitlane_crds::{CacheServer, CacheServerSpec};
use kube::ResourceExt;

use crate::api::{MANAGED_BY_LABEL, MANAGER};

/// The CacheServer that speaks for each pod. Of two, the one that says something wins.
pub fn by_member<'a>(servers: &[&'a CacheServer]) -> HashMap<&'a str, &'a CacheServer> {
    let rank = |server: &CacheServer| {
        (
            has_settings(&server.spec) || server.spec.drain,
            !is_made_here(server),
        )
    };
    let mut chosen = HashMap::new();
    for &server in servers {
        if let Some(member) = &server.spec.member {
            let best = chosen.entry(member.as_str()).or_insert(server);
            if rank(server) > rank(best) {
                *best = server;
            }
        }
    }
    chosen
}

pub fn is_made_here(server: &CacheServer) -> bool {
    let manager = server.labels().get(MANAGED_BY_LABEL);
    server.spec.member.is_some() && manager.is_some_and(|manager| manager == MANAGER)
}

pub fn has_settings(spec: &CacheServerSpec) -> bool {
    spec.weight.is_some() || spec.zone.is_some() || spec.capacity.is_some()
}
