//! One client's decisions for one pool: where each request goes, and what the answers teach.
//!
//! ```text
//! decide() ─► scope (zone) ─► trial or winner? ─► hot? ─► owner
//! cache_status(), inspect() ─► versions, strikes, trials ─► deliver, or ask the owner
//! answered(), finished() ─► counts ─► take_report()
//! ```
//!
//! All state has a fixed size, and the default strategy decides without allocating.

use std::{sync::Arc, time::Duration};

use arrayvec::ArrayVec;
use http::{HeaderMap, StatusCode};
use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};

use crate::{
    CacheStatus, Counts, Key, Millis, Report, Request, RequestKind, Response, Table,
    budget::Budget,
    fill,
    purge::CopyFetches,
    request::{MismatchPolicy, Part},
    settings::Strategy,
    signal::{Learner, Storing},
};

mod demand;
mod ejection;
mod fetches;
mod hint;
mod hot;
mod inspect;
mod members;
mod moves;
mod redirect;
mod route;
mod scope;
mod steer;
mod stripes;
mod trial;
mod versions;

use demand::Demand;
pub use ejection::FailoverTotals;
use fetches::{Fetches, Sequence};
use hot::Popularity;
use members::Members;
use moves::Writes;
pub use route::{Inspection, MemberId, Reason, Role, Route};
use scope::{Scopes, Side};
use steer::Steer;
use trial::{Judgement, Trials};
use versions::Versions;

/// Shorter bodies fit in socket buffers, and say nothing of a member's throughput.
const LEAST_BYTES_FOR_A_RATE: u64 = 16 << 10;

/// Retries of requests that were sent: enough for all that a dying member has under way, and then
/// one for every five requests.
const BURST_RETRIES: u32 = 1000;
const RETRIES_PER_THOUSAND: u32 = 200;

/// One client's routing state for one pool.
pub struct Router {
    table: Arc<Table>,
    zone: Option<String>,
    scopes: Scopes,
    members: Members,
    popularity: Popularity,
    trials: Trials,
    writes: Writes,
    fetches: Fetches,
    demand: Demand,
    versions: Versions,
    signals: Learner,
    storing: Storing,
    pub(crate) retries: Budget,
    pub(crate) totals: FailoverTotals,
    /// What is to be reported of fill.
    pub(crate) fill: fill::Report,
    pub(crate) stale_copies: fill::StaleCopies,
    copy_fetches: CopyFetches,
    stripes: crate::stripes::Memory,
    evidences: crate::stripes::Evidences,
    /// When a member last gave a response that was no server error.
    last_served: Option<Millis>,
    /// The turn and the time of the last request.
    sequence: Sequence,
    now: Millis,
    /// Set under the strategies that follow load.
    steer: Option<Steer>,
    rng: Xoshiro256PlusPlus,
}

impl Router {
    /// A router for a client in `zone`. Each client needs its own `seed`, which breaks ties.
    pub fn new(table: Arc<Table>, zone: Option<String>, seed: u64) -> Self {
        Self {
            scopes: Scopes::new(&table, zone.as_deref()),
            members: Members::new(&table),
            popularity: Popularity::new(&table.settings().hot),
            trials: Trials::new(&table.settings().selection),
            writes: Writes::default(),
            fetches: Fetches::new(),
            demand: Demand::new(),
            versions: Versions::new(),
            signals: Learner::new(),
            storing: Storing::new(),
            retries: Budget::new(BURST_RETRIES, RETRIES_PER_THOUSAND),
            totals: FailoverTotals::default(),
            fill: empty_fill_report(),
            stale_copies: fill::StaleCopies::default(),
            copy_fetches: CopyFetches::default(),
            stripes: crate::stripes::Memory::new(),
            evidences: crate::stripes::Evidences::default(),
            last_served: None,
            sequence: Sequence::default(),
            now: 0,
            steer: Steer::follow(None, &table),
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            zone,
            table,
        }
    }

    /// The table in use.
    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }

    /// The client's zone.
    pub fn zone(&self) -> Option<&str> {
        self.zone.as_deref()
    }

    /// Moves the client to another zone.
    pub fn set_zone(&mut self, zone: Option<String>) {
        self.zone = zone;
        self.update_scopes();
    }

    /// Swaps in a new table. What was learnt about members that remain is kept.
    pub fn set_table(&mut self, table: Arc<Table>) {
        let old = self.table.settings();
        let new = table.settings();
        if (old.hot.mode, old.hot.window) != (new.hot.mode, new.hot.window) {
            self.popularity = Popularity::new(&new.hot);
        }
        if old.selection != new.selection {
            self.trials = Trials::new(&new.selection);
        }
        self.trials.forget_leavers(&table);
        self.follow_moves(&table);
        self.members.update(&self.table, &table);
        self.steer = Steer::follow(self.steer.take().zip(Some(&*self.table)), &table);
        self.table = table;
        self.update_scopes();
    }

    /// As [`Self::decide`], for a caller whose objects never change, and which therefore does not
    /// call [`Self::inspect`].
    pub fn route(&mut self, key: Key, kind: RequestKind, now: Millis) -> Option<Route> {
        let request = Request {
            mismatch_policy: MismatchPolicy::NotNeeded,
            ..Request::of_key(key, kind)
        };
        self.decide(&request, now)
    }

    /// Decides where a request goes. `None` means that no member is usable.
    pub fn decide(&mut self, request: &Request<'_>, now: Millis) -> Option<Route> {
        self.sequence.advance();
        self.now = now;
        let key = request.key;
        let kind = request.kind;
        let is_read = kind != RequestKind::Write;
        let side = self.scopes.choose(key.content, is_read, now);
        let usable = |index: u32| self.members.is_usable(index);
        let owner = self.scopes.order(&self.table, side, key).first(usable);
        let Some(first) = owner.or_else(|| self.table.line().first(key.content, usable)) else {
            self.count_unroutable(key);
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
            mismatch_policy: request.mismatch_policy,
            has_copies: false,
            is_metered: false,
            side,
            sequence: self.sequence,
        };
        if !is_read {
            self.note_write(&route, now);
        } else if owner.is_some() && request.part != Part::Head {
            self.redirect(&mut route, request, now);
        }
        if let Some(steer) = &mut self.steer {
            steer.sent(&self.table, &route);
        }
        Some(route)
    }

    /// Counts against the owner, so that reports show the trouble for as long as it lasts.
    #[cold]
    fn count_unroutable(&mut self, key: Key) {
        if let Some(owner) = self.table.line().owner(key.content) {
            self.failed(self.table.id(owner));
        }
    }

    /// A write goes to the owner alone, so no copy and no winner is to be trusted after it. This is
    /// called as it leaves and again as it is answered, as the owner may act on it at either time.
    fn note_write(&mut self, route: &Route, now: Millis) {
        if !route.is_unsafe {
            return;
        }
        self.versions.forget(route, self.sequence);
        for side in [Side::Home, Side::Local] {
            let case = self.scopes.case(route.key.content, side);
            self.trials.forget(case);
            self.writes.note(case, now);
        }
    }

    /// Takes in a purge that this client has sent to the members.
    pub fn purged(&mut self) {
        self.versions.purge(self.sequence);
        self.fetches.purge(self.sequence);
    }

    /// Takes in a miss that `member` took from `began` to `now` to fetch and send. If that made a
    /// copy, it may have undone a purge.
    pub fn fetched(&mut self, route: &Route, member: MemberId, began: Millis, now: Millis) {
        if member != route.home && route.kind != RequestKind::Write {
            self.copy_fetches.note(member, began, now);
        }
    }

    /// [`Report::copy_fetches`], for a report that is sent `now`.
    pub fn take_copy_fetches(&mut self, now: Millis) -> Vec<crate::purge::CopyFetch> {
        self.copy_fetches.take(&self.table, now)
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
        let place = self.table.position(route.home);
        let is_usable = place.is_some_and(|place| self.members.is_usable(place as u32));
        match is_usable && !tried.contains(&route.home) {
            true => Some(route.home),
            false => self.failover(route, tried),
        }
    }

    /// Takes a member out of use, or puts it back. A member with a new address starts in use.
    pub fn set_ejected(&mut self, member: MemberId, ejected: bool) {
        self.members.set_ejected(&self.table, member, ejected);
    }

    /// Whether the member at this position of the table is out of use.
    pub fn is_ejected(&self, index: u32) -> bool {
        !self.members.is_usable(index)
    }

    /// Counts a response, `latency` after the request was sent, once it is known who gets it.
    pub fn answered(
        &mut self,
        route: &Route,
        member: MemberId,
        role: Role,
        cache_status: CacheStatus,
        latency: Duration,
        now: Millis,
    ) {
        if route.mismatch_policy == MismatchPolicy::NotNeeded {
            let headers = &HeaderMap::new();
            let response = Response {
                status: StatusCode::OK,
                headers,
                body: Some(&[]),
                cache_status,
                latency,
            };
            self.inspect(route, headers, member, &response, now);
        }
        self.members
            .count_answer(&self.table, route, member, role, cache_status, latency);
        if self.steer.is_some() && role == Role::Delivered {
            self.steer_by(route, member, cache_status, latency, now);
        }
    }

    /// As [`Self::answered`], for a response that its member got from another's store.
    pub(crate) fn filled(
        &mut self,
        route: &Route,
        member: MemberId,
        role: Role,
        latency: Duration,
        now: Millis,
    ) {
        // This status counts as neither a hit nor a miss.
        self.answered(route, member, role, CacheStatus::Uncacheable, latency, now);
        if let Some(state) = self.members.state(&self.table, member) {
            state.counts.fills += u64::from(role == Role::Delivered);
        }
    }

    /// Takes in the end of a response's body. `waited` is the time spent waiting for the member,
    /// without the time spent waiting for the client: a slow client is not a slow member.
    pub fn finished(
        &mut self,
        route: &Route,
        member: MemberId,
        bytes: u64,
        waited: Duration,
        now: Millis,
    ) {
        self.count_bytes(route, member, bytes, now);
        if let Strategy::MaxBitRate { bits_per_second } = self.table.settings().selection.strategy
            && bytes >= LEAST_BYTES_FOR_A_RATE
        {
            let is_fast = bytes as f64 * 8.0 >= bits_per_second as f64 * waited.as_secs_f64();
            self.judge_speed(route, member, is_fast, now);
        }
    }

    /// In place of [`Self::finished`], for a body that the member broke off or stalled in. However
    /// fast its first `bytes` came, that is not the target bit rate.
    pub fn cut_short(&mut self, route: &Route, member: MemberId, bytes: u64, now: Millis) {
        self.count_bytes(route, member, bytes, now);
        if route.reason == Reason::Hot && member != route.home {
            self.members.avoid(&self.table, member, now, now);
        }
        if let Strategy::MaxBitRate { .. } = self.table.settings().selection.strategy {
            self.judge_speed(route, member, false, now);
        }
    }

    #[inline]
    fn count_bytes(&mut self, route: &Route, member: MemberId, bytes: u64, now: Millis) {
        if let Some(state) = self.members.state(&self.table, member) {
            state.counts.bytes = state.counts.bytes.saturating_add(bytes);
        }
        if route.is_metered && member == route.member {
            let floor = &self.table.settings().hot.min_rate;
            self.demand.count(route.key.content, 0.0, bytes, floor, now);
        }
    }

    fn judge_speed(&mut self, route: &Route, member: MemberId, is_fast: bool, now: Millis) {
        let judgement = if is_fast {
            Judgement::Good
        } else {
            Judgement::Strike
        };
        self.trials.record(route, member, judgement, now);
    }

    /// Takes in an attempt that the member did not answer.
    pub fn failed(&mut self, member: MemberId) {
        if let Some(state) = self.members.state(&self.table, member) {
            state.counts.errors += 1;
        }
        self.members.avoid(&self.table, member, self.now, self.now);
    }

    /// The traffic since the last report.
    pub fn take_report(&mut self) -> Report {
        let fill = std::mem::replace(&mut self.fill, empty_fill_report());
        Report {
            fill: (self.table.settings().fill.as_ref()).map_or_else(Default::default, |_| fill),
            zone: self.zone.clone(),
            proposals: self.take_proposals(),
            stripes: self.evidences.take(&self.table),
            contents: self.demand.take_report(&self.table.settings().hot.min_rate),
            flows: self
                .steer
                .as_mut()
                .map(Steer::take_flows)
                .unwrap_or_default(),
            ..self.members.take_report(&self.table)
        }
    }

    /// The traffic to each of the table's members since it joined, in the table's order.
    pub fn totals(&self) -> impl Iterator<Item = &Counts> {
        self.members.totals()
    }
}

fn empty_fill_report() -> fill::Report {
    fill::Report {
        gives_hints: true,
        ..fill::Report::default()
    }
}
