//! When a read goes elsewhere than to its owner: for a trial, to its winner, or because it is hot.

use arrayvec::ArrayVec;

use super::hot::{Choice, Heat};
use super::selector::{Selector, shares_winners};
use super::trial::{Field, Standing};
use crate::members::Members;
use crate::route::Reason;
use crate::settings::{HotMode, MAX_SPREAD};
use crate::table::order::Order;
use crate::{MemberId, Millis, Request, Route, Table};

impl Selector {
    /// Takes a read away from its owner if it is hot or has had a trial.
    #[inline]
    pub(crate) fn redirect(
        &mut self,
        table: &Table,
        order: Order<'_>,
        members: &mut Members,
        route: &mut Route,
        request: &Request<'_>,
        now: Millis,
    ) {
        let is_shared = shares_winners(table);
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
            is_usable: |id: MemberId| members.may_use(id),
        };
        // A winner that has become the owner is compared with the one before.
        route.has_copies = order.moved.is_some();
        match self.trials.standing(route.case, route.kind, &field, now) {
            Standing::OnTrial {
                entrants,
                incumbent,
            } => {
                route.home = incumbent;
                self.enter_trial(route, request, entrants, is_shared, now);
            }
            Standing::Settled { winner, may_spread } => {
                if let Some(winner) = winner.filter(|&winner| winner != route.member) {
                    self.follow_winner(route, request, winner, is_shared, now);
                }
                if may_spread && heat.spreads() {
                    self.spread(order, members, route, request, heat, now);
                }
            }
        }
        members.note_sent(route.member, heat.starts_period);
    }

    /// Until the table makes a winner the owner, its objects are copies like any other.
    #[cold]
    fn follow_winner(
        &mut self,
        route: &mut Route,
        request: &Request<'_>,
        winner: MemberId,
        is_shared: bool,
        now: Millis,
    ) {
        if is_shared {
            route.has_copies = true;
            if !self.versions.allows_copy_on(winner, route, request, now) {
                return;
            }
        } else {
            route.home = winner;
        }
        route.member = winner;
        route.reason = Reason::Winner;
    }

    /// The client gets the incumbent's response unless a rival has a hit. Where responses are
    /// judged by their speed, it gets the leader's, as far as that can be checked.
    #[cold]
    fn enter_trial(
        &mut self,
        route: &mut Route,
        request: &Request<'_>,
        entrants: ArrayVec<MemberId, MAX_SPREAD>,
        is_shared: bool,
        now: Millis,
    ) {
        let leader = entrants[0];
        let follows_leader =
            !is_shared && self.versions.allows_copy_on(leader, route, request, now);
        let member = if follows_leader { leader } else { route.home };
        route.member = member;
        route.reason = Reason::Trial;
        route.has_copies = true;
        route
            .rivals
            .extend(entrants.into_iter().filter(|&rival| rival != member));
    }

    /// Picks a member for a popular content, if it is busy and its copies can be trusted.
    fn spread(
        &mut self,
        order: Order<'_>,
        members: &mut Members,
        route: &mut Route,
        request: &Request<'_>,
        heat: Heat,
        now: Millis,
    ) {
        let table = members.table();
        let Some(heat) = self.heat_in_pool(table, route, heat, now) else {
            return;
        };
        route.has_copies = true;
        let Some(mismatches) = self.versions.allows_spreading(route, request, now) else {
            return;
        };
        let Some(home) = table.position(route.home).map(|home| home as u32) else {
            return;
        };
        let choice = Choice {
            order,
            home,
            members,
            is_fit: |index| !mismatches.includes(index) && !members.is_avoided(index, now),
        };
        let index = heat.pick(&choice, &mut self.rng).unwrap_or(home);
        route.member = table.id(index);
        route.reason = Reason::Hot;
        if index != home {
            members.note_spread_to(index, now);
        }
    }

    /// `None` if the content is under `hot.minRate`. A client need not wait for the operator's word: its
    /// own requests for a content are the least that the pool has.
    fn heat_in_pool(
        &mut self,
        table: &Table,
        route: &mut Route,
        heat: Heat,
        now: Millis,
    ) -> Option<Heat> {
        let hot = &table.settings().hot;
        let steering = &table.spec().steering;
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
