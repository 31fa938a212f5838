//! When a read goes elsewhere than to its owner: for a trial, to its winner, or because it is hot.

use arrayvec::ArrayVec;

use super::{
    MemberId, Reason, Route, Router,
    hot::{Choice, Heat},
    trial::{Field, Standing},
    versions::Mismatches,
};
use crate::{
    Millis, Request,
    request::MismatchPolicy,
    settings::{HotMode, MAX_SPREAD, Strategy},
};

impl Router {
    /// Takes a read away from its owner if it is hot or has had a trial.
    #[inline]
    pub(super) fn redirect(&mut self, route: &mut Route, request: &Request<'_>, now: Millis) {
        let is_shared = self.shares_winners(route);
        let table = &*self.table;
        let members = &self.members;
        let order = self.scopes.order(table, route.side, route.key);
        let heat = (self.popularity).count(request, order.line.holders().len(), now);
        let usable = |index: &u32| members.is_usable(*index);
        let field = Field {
            owner: route.home,
            is_shared,
            rivals: || {
                let safe = is_shared.then(|| order.copy_holders());
                let any = (!is_shared).then(|| order.ranked());
                let rivals = safe.into_iter().flatten().chain(any.into_iter().flatten());
                rivals.filter(usable).map(|index| table.id(index))
            },
            has_stand_in: || order.ranked().filter(usable).nth(1).is_some(),
            is_usable: |id: MemberId| table.position(id).is_some_and(|it| usable(&(it as u32))),
        };
        // A winner that has become the owner is compared with the one before.
        route.has_copies = order.moved.is_some();
        match self.trials.standing(route.case, route.kind, &field, now) {
            Standing::OnTrial {
                entrants,
                incumbent,
            } => {
                route.home = incumbent;
                self.enter_trial(route, request, entrants, now);
            }
            Standing::Settled { winner, may_spread } => {
                if let Some(winner) = winner.filter(|&winner| winner != route.member) {
                    self.follow_winner(route, request, winner, now);
                }
                if may_spread && heat.spreads() {
                    self.spread(route, request, heat, now);
                }
            }
        }
        self.members
            .note_sent(&self.table, route.member, heat.starts_period);
    }

    /// Whether a winner becomes the owner for every client. Otherwise it takes the owner's place for this
    /// client alone, as in the paper: a stream needs bandwidth, which no one member has for all of them.
    pub(super) fn shares_winners(&self, route: &Route) -> bool {
        let strategy = &self.table.settings().selection.strategy;
        matches!(strategy, Strategy::GoWithTheWinner)
            && route.mismatch_policy != MismatchPolicy::NotNeeded
    }

    /// Until the table makes a winner the owner, its objects are copies like any other.
    #[cold]
    fn follow_winner(
        &mut self,
        route: &mut Route,
        request: &Request<'_>,
        winner: MemberId,
        now: Millis,
    ) {
        if self.shares_winners(route) {
            route.has_copies = true;
            if !self.versions.allows_copy_on(winner, route, request, now) {
                return;
            }
        } else {
            route.home = winner;
        }
        (route.member, route.reason) = (winner, Reason::Winner);
    }

    /// The client gets the incumbent's response unless a rival has a hit. Where responses are
    /// judged by their speed, it gets the leader's, as far as that can be checked.
    #[cold]
    fn enter_trial(
        &mut self,
        route: &mut Route,
        request: &Request<'_>,
        entrants: ArrayVec<MemberId, MAX_SPREAD>,
        now: Millis,
    ) {
        let leader = entrants[0];
        let follows_leader = request.mismatch_policy == MismatchPolicy::NotNeeded
            || (!self.shares_winners(route)
                && self.versions.allows_copy_on(leader, route, request, now));
        let member = if follows_leader { leader } else { route.home };
        (route.member, route.reason, route.has_copies) = (member, Reason::Trial, true);
        route
            .rivals
            .extend(entrants.into_iter().filter(|&rival| rival != member));
    }

    /// Picks a member for a popular content, if it is busy and its copies can be trusted.
    fn spread(&mut self, route: &mut Route, request: &Request<'_>, heat: Heat, now: Millis) {
        let Some(heat) = self.heat_in_pool(route, heat, now) else {
            return;
        };
        route.has_copies = true;
        let table = &*self.table;
        let is_the_papers = table.settings().hot.mode != HotMode::Share
            && request.mismatch_policy == MismatchPolicy::NotNeeded;
        let allowed = self.versions.allows_spreading(route, request, now);
        let Some(mismatches) = allowed.or(is_the_papers.then(Mismatches::default)) else {
            return;
        };
        let Some(home) = table.position(route.home).map(|home| home as u32) else {
            return;
        };
        let choice = Choice {
            order: self.scopes.order(table, route.side, route.key),
            home,
            members: &self.members,
            is_fit: |index| !mismatches.includes(index) && !self.members.is_avoided(index, now),
        };
        let index = heat.pick(&choice, &mut self.rng).unwrap_or(home);
        if index != home {
            self.members.note_spread_to(index, now);
        }
        (route.member, route.reason) = (table.id(index), Reason::Hot);
    }

    /// `None` if the content is under `hot.minRate`. A client need not wait for the operator's word: its
    /// own requests for a content are the least that the pool has.
    fn heat_in_pool(&mut self, route: &mut Route, heat: Heat, now: Millis) -> Option<Heat> {
        let hot = &self.table.settings().hot;
        let steering = &self.table.spec().steering;
        if hot.mode != HotMode::Share {
            return Some(heat);
        }
        route.is_metered = heat.has_many_readers;
        let content = route.key.content;
        let own_rate = (self.demand).count(content, heat.readers, 0, &hot.min_rate, now);
        let told = (steering.hot_shares.get(&content)).map(|&millionths| millionths as f32 / 1e6);
        let in_pool = |own_share: f32| {
            let least = own_rate.map_or(0.0, |rate| rate / steering.request_rate as f32);
            told.unwrap_or(0.0).max(least.min(own_share))
        };
        own_rate.or(told).map(|_| heat.in_pool(in_pool))
    }
}
