//! Does what the caches and their agents do with a hint.

use hitlane_routing::fill::{Ability, AgentReport, Hint, Outcome, Problem};
use hitlane_routing::{MemberId, Report};

use super::{Cache, World};
use crate::lru::Object;

impl World {
    /// Has the agents report, as one.
    pub(super) fn report_checks(&mut self) {
        if self.settings.fill.is_some() {
            let reports = self.caches.iter().map(|cache| AgentReport {
                objects: 0,
                member: cache.spec.name.clone(),
                ability: match cache.can_fill {
                    true => Ability::Proven,
                    false => Ability::Unable(Problem::Unconfigured),
                },
                transfer: None,
                config: None,
            });
            let report = Report::Agent(reports.collect());
            self.control.record("fill", &report, self.now()).ok();
        }
    }

    /// `None` means that the member at `place`, which has missed, goes to the origin. A copy expires
    /// with its source.
    pub(super) fn fill(&mut self, hint: &Hint, place: usize, object: Object) -> Option<Outcome> {
        let now = self.now();
        for &member in hint.owner.iter().chain(&hint.former_owners) {
            let expiry = self
                .source(member)
                .and_then(|it| it.store.expiry(object.id).copied());
            if let Some(expires) = expiry.filter(|&expires| now < expires) {
                if let Some(copy) = self.caches[place].store.expiry(object.id) {
                    *copy = expires;
                }
                return Some(Outcome::Filled);
            }
        }
        let owner = self.source(hint.owner?)?;
        owner.store.ask(object, now);
        Some(Outcome::Fetched)
    }

    /// Counts a request to a member, if that can give raw objects.
    fn source(&mut self, member: MemberId) -> Option<&mut Cache> {
        let place = self.place(member)?;
        let cache = (self.caches.get_mut(place)).filter(|it| it.can_fill && it.outage.is_none())?;
        cache.load += 1;
        Some(cache)
    }
}
