//! What a client measures for the strategies that follow load.

use std::collections::BTreeMap;

use crate::fuzzy::Tracker;
use crate::members::Members;
use crate::report::Flow;
use crate::route::Answer;
use crate::settings::Strategy;
use crate::{CacheStatus, MemberId, Millis, RequestKind, Route, Table};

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

    /// Takes in an answer that the client got. Says whether the usable fractions have changed.
    pub(super) fn answered(
        &mut self,
        members: &Members,
        route: &Route,
        answer: Answer,
        now: Millis,
    ) -> bool {
        let table = members.table();
        let status = answer.cache_status;
        if let (Self::Fuzzy(tracker), Strategy::Fuzzy(settings)) =
            (&mut *self, &table.settings().selection.strategy)
        {
            let is_own_time = route.kind != RequestKind::Write
                && matches!(status, CacheStatus::Hit | CacheStatus::Unknown);
            if let Some(index) = table.position(answer.member).filter(|_| is_own_time) {
                tracker.measure(index, answer.latency, now);
            }
            return tracker.tick(settings, table, |index| members.is_usable(index), now);
        }
        if let Some(flow) = self.flow(table, answer.member, route.key.class) {
            flow.answered += 1;
            flow.hits += u64::from(status == CacheStatus::Hit);
            flow.misses += u64::from(status.is_miss());
        }
        false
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
