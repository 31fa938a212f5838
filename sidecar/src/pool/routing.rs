//! A pool's router, with the way to each of its members.

use std::sync::Arc;

use hitlane_routing::{MemberId, Router, route::Peer};
use hitlane_upstream::{Upstream, Upstreams};

use crate::{fill::courier::Agents, message::error::LocalReply};

/// All that changes with a table, under one lock so that it changes as one.
pub(crate) struct Routing {
    pub(crate) router: Router,
    pub(crate) upstreams: Upstreams,
    /// Set if the pool has fill.
    pub(crate) agents: Option<Arc<Agents>>,
}

/// A member or the origin, to send a request to.
#[derive(Clone)]
pub(crate) struct Target {
    /// `None` for the origin.
    pub(crate) member: Option<MemberId>,
    pub(crate) upstream: Arc<Upstream>,
    /// Whether it is known to be in another zone than the client.
    pub(crate) cross_zone: bool,
}

impl Routing {
    /// `None` for one that has left the table.
    pub(crate) fn target(&self, peer: Peer) -> Option<Target> {
        let Peer::Member(member) = peer else {
            return Some(Target {
                member: None,
                upstream: self.upstreams.origin.clone()?,
                cross_zone: false,
            });
        };
        let table = self.router.table();
        let index = table.position(member)?;
        let zones = self
            .router
            .zone()
            .zip(table.members()[index].zone.as_deref());
        Some(Target {
            member: Some(member),
            upstream: self.upstreams.members[index].clone(),
            cross_zone: zones.is_some_and(|(client, member)| client != member),
        })
    }

    /// Why no request can be routed.
    pub(crate) fn no_member(&self) -> LocalReply {
        let table = self.router.table();
        let why = match (table.members().len(), self.router.members.census().0) {
            (0, _) => "has no members".into(),
            (members, 0) => format!("has no member in service: all {members} are down or drained"),
            (_, serving) => {
                format!("has no reachable member: all {serving} in service fail to respond")
            }
        };
        LocalReply::NoMember(table.spec().pool.clone(), why)
    }
}
