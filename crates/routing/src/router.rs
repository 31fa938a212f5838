//! One client's decisions for one pool: where each request goes, and what the answers teach.
//!
//! ```text
//! decide() ─► Scopes (zone) ─► the owner ─► Selector (trial, winner, hot)
//! cache_status() ─► signal::Reader          inspect() ─► Selector ─► deliver, or ask the owner
//! answered(), finished() ─► Members ─► take_report()
//! ```
//!
//! All state has a fixed size, and the default strategy decides without allocating.

use std::{sync::Arc, time::Duration};

use arrayvec::ArrayVec;
use http::HeaderMap;

use crate::members::Members;
use crate::purge::CopyFetches;
use crate::request::Part;
use crate::route::{Answer, Reason, Role};
use crate::select::{Scopes, Selector};
use crate::signal::{self, Heads};
use crate::sizing::{Detective, SampleBuffer, Sampled};
use crate::{
    CacheStatus, Inspection, MemberId, Millis, Request, RequestKind, Response, Route, Table,
    TrafficReport, fill, stripes,
};

/// One client's routing state for one pool. Each part changes only through its own methods.
pub struct Router {
    table: Arc<Table>,
    pub(crate) scopes: Scopes,
    selector: Selector,
    signals: signal::Reader,
    /// Each member's health and traffic.
    pub members: Members,
    /// What has come of hints.
    pub(crate) fill: fill::Tally,
    /// The fetches that may have undone a purge.
    pub copy_fetches: CopyFetches,
    /// What stripes have shown.
    pub stripes: stripes::Memory,
    /// The samples for sizing.
    pub samples: SampleBuffer,
    /// What explains requests to the origin.
    pub detective: Detective,
}

impl Router {
    /// A router for a client in `zone`. Each client needs its own `seed`, which breaks ties.
    pub fn new(table: Arc<Table>, zone: Option<String>, seed: u64) -> Self {
        Self {
            scopes: Scopes::new(&table, zone),
            selector: Selector::new(&table, seed),
            signals: signal::Reader::new(),
            members: Members::new(table.clone()),
            fill: fill::Tally::default(),
            copy_fetches: CopyFetches::default(),
            stripes: stripes::Memory::new(),
            samples: SampleBuffer::default(),
            detective: Detective::new(),
            table,
        }
    }

    /// The table in use.
    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }

    /// The client's zone.
    pub fn zone(&self) -> Option<&str> {
        self.scopes.zone()
    }

    /// Moves the client to another zone.
    pub fn set_zone(&mut self, zone: Option<String>) {
        self.scopes.set_zone(&self.table, zone);
    }

    /// Swaps in a new table. What was learnt about members that remain is kept.
    pub fn set_table(&mut self, table: Arc<Table>) {
        self.selector.set_table(&self.table, &table);
        self.scopes.set_table(&self.table, &table);
        self.members.set_table(&table);
        self.table = table;
    }

    /// Decides where a request goes. `None` means that no member is usable.
    pub fn decide(&mut self, request: &Request<'_>, now: Millis) -> Option<Route> {
        let sequence = self.selector.advance(now);
        let key = request.key;
        let kind = request.kind;
        let is_read = kind != RequestKind::Write;
        let side = self.scopes.choose(key.content, is_read, now);
        let usable = |index: u32| self.members.is_usable(index);
        let order = self.scopes.order(&self.table, side, key);
        let owner = order.first(usable);
        let Some(first) = owner.or_else(|| self.table.line().first(key.content, usable)) else {
            // It counts against the owner, so that reports show the trouble for as long as it lasts.
            let owner = self.table.line().owner(key.content)?;
            self.members.failed(self.table.id(owner), now);
            return None;
        };
        let mut route = Route {
            key,
            kind,
            member: self.table.id(first),
            reason: Reason::Owner,
            rivals: ArrayVec::new(),
            case: self.scopes.case(key.content, side),
            is_unsafe: request.is_unsafe,
            home: self.table.id(first),
            url: request.url,
            is_head: request.is_head,

            has_copies: false,
            is_metered: false,
            side,
            sequence,
        };
        if !is_read {
            self.selector.note_write(&self.scopes, &route, now);
        } else if owner.is_some() && request.part != Part::Head {
            let members = &mut self.members;
            (self.selector).redirect(&self.table, order, members, &mut route, request, now);
        }
        self.scopes.sent(&self.table, &route);
        Some(route)
    }

    /// The next usable candidate for a request that the members in `tried` did not answer.
    pub fn failover(&self, route: &Route, tried: &[MemberId]) -> Option<MemberId> {
        let table = &*self.table;
        let usable =
            |index: u32| self.members.is_usable(index) && !tried.contains(&table.id(index));
        let in_scope = self.scopes.order(table, route.side, route.key);
        (in_scope.first(usable))
            .or_else(|| table.line().first(route.key.content, usable))
            .map(|index| table.id(index))
    }

    /// The member whose version counts for a request that those in `tried` did not answer.
    pub(crate) fn authority(&self, route: &Route, tried: &[MemberId]) -> Option<MemberId> {
        match self.members.may_use(route.home) && !tried.contains(&route.home) {
            true => Some(route.home),
            false => self.failover(route, tried),
        }
    }

    /// Whether a trial has moved a request's key for every client.
    pub fn has_moved(&self, route: &Route) -> bool {
        self.table.moved(route.case).is_some()
    }

    /// The fraction of a member's cells that this client uses for a class of content. It is 1 but
    /// under fuzzy selection and Lyapunov routing.
    pub fn usable_fraction(&self, index: u32, class: u8) -> f64 {
        (self
            .scopes
            .usable_fraction(&self.table, index as usize, class))
        .unwrap_or(1.0)
    }

    /// Whether a member's response was a hit. This learns what the pool's caches store, and under
    /// [`crate::settings::Signal::Auto`] which of a member's headers is its own.
    #[inline]
    pub fn cache_status(
        &mut self,
        route: &Route,
        member: MemberId,
        heads: Heads<'_>,
    ) -> CacheStatus {
        let configured = &self.table.settings().signal;
        (self.signals).read(&mut self.members, configured, route, member, heads)
    }

    /// Takes in every response to a request from [`Self::decide`], copies included, before the
    /// client gets any of it. `asked` are the request's headers.
    #[inline]
    pub fn inspect(
        &mut self,
        route: &Route,
        asked: &HeaderMap,
        member: MemberId,
        response: &Response<'_>,
        now: Millis,
    ) -> Inspection {
        if route.kind == RequestKind::Write {
            self.selector.note_write(&self.scopes, route, now);
            return Inspection::default();
        }
        (self.selector).inspect(&mut self.members, route, asked, member, response, now)
    }

    /// Counts a response, once it is known who gets it.
    pub fn answered(&mut self, route: &Route, answer: Answer, now: Millis) {
        self.members.count_answer(route, answer);
        if answer.role == Role::Delivered {
            self.scopes.answered(&self.members, route, answer, now);
        }
    }

    /// Takes in the end of a response's body. `waited` is the time spent waiting for the member,
    /// without the time spent waiting for the client: a slow client is not a slow member. It is `None` for
    /// a body that the member broke off or stalled in, however fast its first `bytes` came.
    pub fn finished(
        &mut self,
        route: &Route,
        member: MemberId,
        bytes: u64,
        waited: Option<Duration>,
        now: Millis,
    ) {
        (self.members).count(member, |it| it.bytes = it.bytes.saturating_add(bytes));
        if waited.is_none() && route.reason == Reason::Hot && member != route.home {
            self.members.avoid(member, now, now);
        }
        (self.selector).note_body(self.table.settings(), route, member, bytes, waited, now);
    }

    /// Takes in a purge that this client has sent to the members.
    pub fn purged(&mut self) {
        self.selector.note_purge();
    }

    /// The traffic since the last report, for one that is sent `now`.
    pub fn take_report(&mut self, now: Millis) -> TrafficReport {
        let table = &*self.table;
        let traffic = self.members.take_report();
        let sampled = Sampled {
            samples: self.samples.take(now),
            culprits: self.detective.take(),
        };
        TrafficReport {
            sampled: (!traffic.members.is_empty() || sampled != Sampled::default())
                .then_some(sampled),
            zone: self.scopes.zone().map(Into::into),
            flows: self.scopes.take_flows(),
            proposals: self.selector.take_proposals(table),
            contents: self.selector.take_demand(table),
            fill: self.fill.take_report(table),
            copy_fetches: self.copy_fetches.take(table, now),
            stripes: self.stripes.take_report(table),
            ..traffic
        }
    }
}
