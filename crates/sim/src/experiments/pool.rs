//! An experiment's table, and its requests. They take the proxy's path, through an [`Exchange`].

use std::{sync::Arc, time::Duration};

use hitlane_routing::exchange::{Action, AttemptId, Mode};
use hitlane_routing::{
    CacheStatus, Control, Exchange, Key, MemberSpec, Millis, Plan, Request, RequestKind, Response,
    Route, Router, Settings, Table, TableSpec,
};
use http::{HeaderMap, StatusCode};

use crate::world::{Error, HEADERS};

/// The table of a new pool whose members have these weights, in this order.
pub(super) fn table(
    settings: Settings,
    weights: impl IntoIterator<Item = u32>,
) -> Result<Arc<Table>, Error> {
    grown_table(&mut Plan::default(), settings, weights)
}

/// The table after `plan` has been brought up to date with these members.
pub(super) fn grown_table(
    plan: &mut Plan,
    settings: Settings,
    weights: impl IntoIterator<Item = u32>,
) -> Result<Arc<Table>, Error> {
    let member = |(index, weight): (usize, u32)| {
        let name = format!("cache-{index}");
        Ok(MemberSpec {
            weight,
            ..MemberSpec::new(&name, format!("{name}:80").parse()?)
        })
    };
    let members = weights
        .into_iter()
        .enumerate()
        .map(member)
        .collect::<Result<Vec<_>, Error>>()?;
    let outcome = Control::default().reconcile(plan, &members, &settings, 0);
    *plan = outcome.plan;
    let spec = TableSpec::assemble(
        "experiment".parse()?,
        plan,
        &members,
        settings,
        outcome.steering,
    );
    Ok(Arc::new(Table::new(spec)?))
}

/// A request that is under way.
pub(super) struct Call(Exchange);

impl Call {
    pub(super) fn start(
        router: &mut Router,
        key: Key,
        kind: RequestKind,
        now: Millis,
    ) -> Option<Self> {
        let route = router.decide(&Request::of_key(key, kind), now);
        Exchange::new(router, route, Mode::Replayable, now).map(Self)
    }

    pub(super) fn route(&self) -> Option<&Route> {
        self.0.route()
    }

    /// The next attempt to make, with its member's position in the table.
    pub(super) fn next_attempt(&mut self, table: &Table) -> Option<(AttemptId, usize)> {
        loop {
            if let Action::Send { id, to, .. } = self.0.next_action()? {
                return Some((id, table.position(to.member()?)?));
            }
        }
    }

    pub(super) fn respond(
        &mut self,
        router: &mut Router,
        id: AttemptId,
        is_hit: bool,
        latency: Duration,
        now: Millis,
    ) {
        let response = Response {
            status: StatusCode::OK,
            headers: &HEADERS,
            body: None,
            cache_status: if is_hit {
                CacheStatus::Hit
            } else {
                CacheStatus::Miss
            },
            latency,
        };
        (self.0).responded(router, id, &HeaderMap::new(), &response, now);
    }

    /// Sees it through at once. `holds` asks the member at a position, and says whether that was a hit.
    pub(super) fn finish(
        &mut self,
        router: &mut Router,
        now: Millis,
        mut holds: impl FnMut(usize) -> bool,
    ) {
        while let Some((id, member)) = self.next_attempt(router.table()) {
            self.respond(router, id, holds(member), Duration::ZERO, now);
        }
    }
}
