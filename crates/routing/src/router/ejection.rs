//! Keeps the members that are in use in step with what is known of their health.

use std::time::Duration;

use super::{MemberId, Router};
use crate::{
    Millis, Response,
    exchange::{Fault, Peer},
    health::{Cause, Health, HealthCheck},
};

/// What failover has cost a client so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FailoverTotals {
    /// Requests that went on to another candidate.
    pub retries: u64,
    /// Times that a member was taken out of use.
    pub ejections: u64,
}

impl Router {
    /// The retries and ejections since it was made.
    pub fn failover_totals(&self) -> FailoverTotals {
        self.totals
    }

    /// How many members are in service, and how many of those are ejected.
    pub fn census(&self) -> (usize, usize) {
        let serving = self.table.line().holders();
        let ejected = serving.iter().filter(|it| self.is_ejected(it.member));
        (serving.len(), ejected.count())
    }

    /// Takes in an attempt that got no response, and ejects its member if it cannot be connected to.
    pub fn blame(&mut self, member: MemberId, fault: Fault, now: Millis) -> Option<HealthCheck> {
        match fault {
            Fault::Upload | Fault::Stale | Fault::HeadTooLarge => None,
            Fault::Unreachable(cause) => {
                self.failed(member);
                HealthCheck::unreachable(self, member, cause?)
            }
            Fault::Broken | Fault::TimedOut | Fault::Hung => {
                self.failed(member);
                self.health(member)?.failed(now);
                None
            }
        }
    }

    pub(crate) fn origin(&self) -> Option<Peer> {
        self.table.settings().origin.as_ref().map(|_| Peer::Origin)
    }

    #[inline]
    pub(crate) fn health(&mut self, member: MemberId) -> Option<&mut Health> {
        Some(&mut self.members.state(&self.table, member)?.health)
    }

    #[inline]
    pub(crate) fn health_id(&mut self, member: MemberId) -> Option<u64> {
        self.health(member).map(|health| health.id)
    }

    #[inline]
    pub(crate) fn heard_from(&mut self, member: MemberId, response: &Response<'_>, now: Millis) {
        if !response.status.is_server_error() {
            self.last_served = Some(now);
        }
        let health = self.health(member);
        if health
            .is_some_and(|health| health.responded(response.status, response.cache_status, now))
        {
            self.restore(member);
        }
    }

    pub(crate) fn keeps_failing(&mut self, member: MemberId, now: Millis) -> bool {
        let served = self.last_served;
        (self.health(member)).is_some_and(|health| health.keeps_failing(served, now))
    }

    /// Gives the wait before the member is first tried again, and the number of this ejection.
    pub(crate) fn eject(
        &mut self,
        member: MemberId,
        cause: Cause,
        can_connect: bool,
    ) -> Option<(Duration, u64)> {
        let (serving, ejected) = self.census();
        let is_last = serving - ejected <= 1 && self.origin().is_none();
        let health = self.health(member)?;
        let ejection = (health.eject(cause, can_connect, is_last)?, health.ejections);
        self.set_ejected(member, true);
        self.totals.ejections += 1;
        Some(ejection)
    }

    pub(crate) fn restore(&mut self, member: MemberId) {
        if self.health(member).is_some_and(Health::restore) {
            self.set_ejected(member, false);
        }
    }
}
