//! What a client measures for the strategies that follow load.

use std::{collections::BTreeMap, time::Duration};

use super::{MemberId, Route, Router};
use crate::{CacheStatus, Millis, Table, fuzzy::Tracker, report::Flow, settings::Strategy};

pub(super) enum Steer {
    Fuzzy(Tracker),
    /// The traffic since the last report, by member's tag and class.
    Lyapunov(BTreeMap<(u64, u8), Flow>),
}

impl Steer {
    /// The state for `new`, with whatever still holds of the state for the table before it.
    pub(super) fn follow(last: Option<(Self, &Table)>, new: &Table) -> Option<Self> {
        match (&new.settings().selection.strategy, last) {
            (Strategy::Fuzzy(_), Some((Self::Fuzzy(mut tracker), old))) => {
                tracker.update(old, new);
                Some(Self::Fuzzy(tracker))
            }
            (Strategy::Lyapunov(_), Some((Self::Lyapunov(mut flows), _))) => {
                flows.retain(|&(tag, _), _| new.position(MemberId { index: 0, tag }).is_some());
                Some(Self::Lyapunov(flows))
            }
            (Strategy::Fuzzy(_), _) => Some(Self::Fuzzy(Tracker::new(new))),
            (Strategy::Lyapunov(_), _) => Some(Self::Lyapunov(BTreeMap::new())),
            _ => None,
        }
    }

    /// The usable fractions, where they are the client's own.
    pub(super) fn fractions(&self) -> Option<&[f64]> {
        match self {
            Self::Fuzzy(tracker) => Some(tracker.fractions()),
            Self::Lyapunov(_) => None,
        }
    }

    /// Counts a request as it leaves: an overloaded member's answers say what it can carry, not
    /// what it is asked to.
    pub(super) fn sent(&mut self, table: &Table, route: &Route) {
        if let Some(flow) = self.flow(table, route.member, route.key.class) {
            flow.sent += 1;
        }
    }

    pub(super) fn take_flows(&mut self) -> Vec<Flow> {
        match self {
            Self::Fuzzy(_) => Vec::new(),
            Self::Lyapunov(flows) => std::mem::take(flows).into_values().collect(),
        }
    }

    fn flow(&mut self, table: &Table, member: MemberId, class: u8) -> Option<&mut Flow> {
        let Self::Lyapunov(flows) = self else {
            return None;
        };
        let name = &table.member(member)?.name;
        let blank = || Flow {
            member: name.clone(),
            class,
            ..Flow::default()
        };
        Some(flows.entry((member.tag, class)).or_insert_with(blank))
    }
}

impl Router {
    /// The fraction of a member's cells that this client uses for a class of content. It is 1 but
    /// under fuzzy selection and Lyapunov routing.
    pub fn usable_fraction(&self, index: u32, class: u8) -> f64 {
        let index = index as usize;
        let fraction = self
            .steer
            .as_ref()
            .and_then(|steer| match steer.fractions() {
                Some(fractions) => fractions.get(index).copied(),
                None => {
                    let row = self.table.spec().steering.fractions(self.zone(), class)?;
                    Some(row.of(&self.table.members().get(index)?.name))
                }
            });
        fraction.unwrap_or(1.0)
    }

    pub(super) fn update_scopes(&mut self) {
        let fractions = self.steer.as_ref().and_then(Steer::fractions);
        self.scopes
            .update(&self.table, self.zone.as_deref(), fractions);
    }

    /// Takes in an answer that the client got.
    pub(super) fn steer_by(
        &mut self,
        route: &Route,
        member: MemberId,
        cache_status: CacheStatus,
        latency: Duration,
        now: Millis,
    ) {
        let table = &*self.table;
        match (&mut self.steer, &table.settings().selection.strategy) {
            (Some(Steer::Fuzzy(tracker)), Strategy::Fuzzy(settings)) => {
                let is_own_time = route.kind != super::RequestKind::Write
                    && matches!(cache_status, CacheStatus::Hit | CacheStatus::Unknown);
                if let Some(index) = table.position(member).filter(|_| is_own_time) {
                    tracker.measure(index, latency, now);
                }
                if tracker.tick(settings, table, |index| self.members.is_usable(index), now) {
                    self.update_scopes();
                }
            }
            (Some(steer), _) => {
                if let Some(flow) = steer.flow(table, member, route.key.class) {
                    flow.answered += 1;
                    flow.hits += u64::from(cache_status == CacheStatus::Hit);
                    flow.misses += u64::from(matches!(
                        cache_status,
                        CacheStatus::Miss | CacheStatus::Expired
                    ));
                }
            }
            (None, _) => {}
        }
    }
}
