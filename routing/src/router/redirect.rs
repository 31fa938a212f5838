//! When a read goes elsewhere than to its owner: for a trial, to its winner, or because it is hot.

use arrayvec::ArrayVec;

use super::{
    MemberId, Reason, Route, Router,
    hot::{Choice, Heat},
    trial::Standing,
    versions::Dissent,
};
use crate::{
    Millis, Request, RequestKind,
    request::Recourse,
    settings::{HotMode, MAX_SPREAD, Strategy},
};

impl Router {
    /// Takes a read away from its owner if it is hot or has had a trial, or names its challenger.
    #[inline]
    pub(super) fn redirect(&mut self, route: &mut Route, request: &Request<'_>, now: Millis) {
        let (table, members) = (&*self.table, &self.members);
        let (key, kind, owner) = (route.key, route.kind, route.member.index);
        let scope = self.scopes.get(table, route.side, key.class);
        let usable = |index: u32| members.is_usable(index);
        let heat = self
            .popularity
            .count(request, scope.line.holders().len(), now);
        let is_usable = |id: MemberId| table.position(id).is_some_and(|index| usable(index as u32));
        let ids = || {
            let candidates = scope.line.candidates(key.content);
            candidates
                .filter(|&index| usable(index))
                .map(|index| table.id(index))
        };
        match self
            .trials
            .standing(route.case(), kind, ids, is_usable, now)
        {
            Standing::OnTrial {
                entrants,
                incumbent,
            } => {
                route.home = incumbent;
                self.enter_trial(route, request, entrants, now);
            }
            Standing::Settled { winner, may_spread } => {
                if let Some(winner) = winner.filter(|&winner| winner != route.member) {
                    (route.home, route.member, route.reason) = (winner, winner, Reason::Winner);
                } else if let Some(next) = scope.next.filter(|_| kind == RequestKind::Copyable) {
                    let challenger = next
                        .first(key.content, usable)
                        .filter(|&next| next != owner);
                    route.challenger = challenger.map(|index| table.id(index));
                    route.has_copies = route.challenger.is_some();
                }
                if may_spread && heat.spreads() {
                    self.spread(route, request, heat, now);
                }
                route.has_copies = route.has_copies
                    || self
                        .versions
                        .former_owner(route, request.headers, now)
                        .is_some();
            }
        }
        self.members
            .note_sent(&self.table, route.member, heat.starts_period);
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
        let goes_by_hits = self.table.settings().selection.strategy == Strategy::GoWithTheWinner;
        let leader = entrants[0];
        let follows_leader = request.recourse == Recourse::NotNeeded
            || (!goes_by_hits
                && (self.versions.allows_copies(route, request, now))
                    .is_some_and(|dissent| !dissent.includes(leader.index)));
        let member = if follows_leader { leader } else { route.home };
        (route.member, route.reason, route.has_copies) = (member, Reason::Trial, true);
        route
            .rivals
            .extend(entrants.into_iter().filter(|&rival| rival != member));
    }

    /// Picks a member for a popular content, if it is busy and its copies can be trusted.
    fn spread(&mut self, route: &mut Route, request: &Request<'_>, heat: Heat, now: Millis) {
        let table = &*self.table;
        let (content, hot) = (route.key.content, &table.settings().hot);
        if hot.mode == HotMode::Share {
            route.is_metered = heat.has_many_readers;
            let is_busy = self
                .demand
                .count(content, heat.readers, 0, &hot.min_rate, now)
                || table.spec().steering.hot.contains(&content);
            if !is_busy {
                return;
            }
        }
        route.has_copies = true;
        let is_the_papers = hot.mode != HotMode::Share && request.recourse == Recourse::NotNeeded;
        let allowed = self.versions.allows_copies(route, request, now);
        let Some(dissent) = allowed.or(is_the_papers.then(Dissent::default)) else {
            return;
        };
        let Some(home) = table.position(route.home).map(|home| home as u32) else {
            return;
        };
        let choice = Choice {
            line: self.scopes.get(table, route.side, route.key.class).line,
            content,
            home,
            members: &self.members,
            is_fit: |index| !dissent.includes(index) && !self.members.is_avoided(index, now),
        };
        let index = heat.pick(&choice, &mut self.rng).unwrap_or(home);
        if index != home {
            self.members.note_spread_to(index, now);
            route.challenger = None;
        }
        (route.member, route.reason) = (table.id(index), Reason::Hot);
    }
}
