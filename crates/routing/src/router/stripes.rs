//! Routes stripes, and keeps what their responses teach.

use http::HeaderMap;

use super::{MemberId, Reason, Route, Router};
use crate::{
    CacheStatus, Millis, Request,
    stripes::{Download, Fallback, Next, Observation},
};

impl Router {
    /// As [`Self::decide`], for a request from [`Request::for_stripe`] that may be a retry.
    pub fn decide_stripe(
        &mut self,
        request: &Request<'_>,
        next: &Next,
        now: Millis,
    ) -> Option<Route> {
        let mut route = self.decide(request, now)?;
        let member = match next {
            Next::Routed => None,
            Next::Refresh(member) => Some(*member).filter(|&it| self.table.member(it).is_some()),
            Next::Besides(failed) => self.failover(&route, failed),
        };
        if let Some(member) = member {
            // The download checks the version itself.
            (route.member, route.home, route.reason) = (member, member, Reason::Owner);
            route.has_copies = false;
            route.rivals.clear();
        }
        Some(route)
    }

    /// Notes that a URL's response cannot be served in stripes, so that the next read spares that request.
    pub fn note_fallback(&mut self, request: &Request<'_>, why: Option<Fallback>, now: Millis) {
        self.stripes.note_fallback(request.url, why, now);
    }

    /// Notes that the origin has refused a later stripe of a download that no cache stores.
    pub fn note_single_use(&mut self, target: &str) {
        self.stripes.note_single_use(target);
    }

    /// Set if a request for `target` is not to go by stripes, with the reason if there is one.
    pub fn fallback(
        &mut self,
        request: &Request<'_>,
        target: &str,
        now: Millis,
    ) -> Option<Option<Fallback>> {
        self.stripes.fallback(request.url, target, now)
    }

    /// Notes that the origin no longer has the version of a download that `began` then.
    pub fn note_superseded(
        &mut self,
        request: &Request<'_>,
        download: &Download,
        began: Millis,
        now: Millis,
    ) {
        (self.stripes).note_superseded(request.url, download.version(), began, now);
    }

    /// Whether a first stripe is of such a version, so that no download could be finished from it.
    pub fn is_superseded(
        &mut self,
        request: &Request<'_>,
        cache_status: CacheStatus,
        headers: &HeaderMap,
    ) -> bool {
        let is_fresh = !matches!(cache_status, CacheStatus::Hit | CacheStatus::Unknown);
        self.stripes.is_superseded(request.url, headers, is_fresh)
    }

    /// Takes in what a stripe has shown of its member, for the next report.
    pub fn note_observation(&mut self, member: MemberId, observation: Observation) {
        self.evidences.note(member, observation);
    }
}
