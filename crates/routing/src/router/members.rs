//! What a client knows of each member, carried from one table to the next.

use std::time::Duration;

use super::{MemberId, RequestKind, Role, Route};
use crate::{
    CacheStatus, Counts, Millis, Report, Table, hash, health::Health, report::MemberReport,
    signal::Votes, table::MAX_MEMBERS,
};

/// A member that errs or lags gets no spread request for this long, and then one to see if it is
/// better. The wait doubles each time that it is not.
const FIRST_AVOIDED_FOR: Millis = 250;
const MAX_DOUBLINGS: u8 = 7;

#[derive(Debug, Default)]
pub(super) struct MemberState {
    /// Changes with the member's address, which is when its cache is likely to be new.
    pub(super) incarnation: u64,
    pub(super) counts: Counts,
    pub(super) signal: Votes,
    pub(super) health: Health,
    /// When it last erred or lagged.
    faulted: Millis,
}

/// What choosing among members reads. It is apart so that a large pool's stay in the CPU's cache.
#[derive(Clone, Copy, Default)]
struct Use {
    ejected: bool,
    /// Reads sent to it in this period of the popularity window, and in the last.
    sent: [u32; 2],
    /// How often in a row it has erred or lagged.
    faults: u8,
    avoided_until: Millis,
}

impl Use {
    fn avoid_from(&mut self, now: Millis) {
        let doublings = self.faults.saturating_sub(1).min(MAX_DOUBLINGS);
        self.avoided_until = now.saturating_add(FIRST_AVOIDED_FOR << doublings);
    }
}

pub(super) struct Members {
    /// In the order of the table's members.
    states: Vec<MemberState>,
    uses: Vec<Use>,
    /// Each state's counts as of the last report. No request reads them, so they too are apart.
    reported: Vec<Counts>,
    /// The unreported counts of members that have left.
    departed: Vec<MemberReport>,
    /// How many tables it has had.
    tables: u64,
}

impl Members {
    pub(super) fn new(table: &Table) -> Self {
        Self::after(0, table)
    }

    fn after(tables: u64, table: &Table) -> Self {
        let states = (0..table.members().len() as u32).map(|index| MemberState {
            incarnation: incarnation(table, index),
            health: Health::since(tables),
            ..MemberState::default()
        });
        Self {
            states: states.collect(),
            uses: vec![Use::default(); table.members().len()],
            reported: vec![Counts::default(); table.members().len()],
            departed: Vec::new(),
            tables: tables + 1,
        }
    }

    pub(super) fn update(&mut self, old: &Table, new: &Table) {
        let before = std::mem::replace(self, Self::after(self.tables, new));
        let same_tls = old.settings().tls == new.settings().tls;
        self.departed = before.departed;
        let known = before.states.into_iter().zip(before.uses);
        for (index, ((state, used), reported)) in (0..).zip(known.zip(before.reported)) {
            if let Some(place) = new.position(old.id(index)) {
                if same_tls && state.incarnation == self.states[place].incarnation {
                    (self.states[place], self.uses[place]) = (state, used);
                } else {
                    (self.states[place].counts, self.uses[place].sent) = (state.counts, used.sent);
                }
                self.reported[place] = reported;
            } else if state.counts != reported && self.departed.len() < MAX_MEMBERS {
                let name = old.members()[index as usize].name.clone();
                self.departed.push(MemberReport {
                    name,
                    counts: state.counts.since(&reported),
                });
            }
        }
    }

    pub(super) fn state(&mut self, table: &Table, member: MemberId) -> Option<&mut MemberState> {
        self.states.get_mut(table.position(member)?)
    }

    pub(super) fn set_ejected(&mut self, table: &Table, member: MemberId, ejected: bool) {
        if let Some(place) = table.position(member) {
            self.uses[place].ejected = ejected;
        }
    }

    #[inline]
    pub(super) fn is_usable(&self, index: u32) -> bool {
        self.uses
            .get(index as usize)
            .is_some_and(|used| !used.ejected)
    }

    /// Whether the member is to get no spread request now.
    pub(super) fn is_avoided(&self, index: u32, now: Millis) -> bool {
        now < self.uses[index as usize].avoided_until
    }

    /// Notes that a member erred or lagged on a request from the time `sent`.
    pub(super) fn avoid(&mut self, table: &Table, member: MemberId, sent: Millis, now: Millis) {
        let Some(place) = table.position(member) else {
            return;
        };
        let used = &mut self.uses[place];
        let state = &mut self.states[place];
        // Requests that were under way together count as one.
        if used.faults == 0 || sent > state.faulted {
            (used.faults, state.faulted) = (used.faults.saturating_add(1), now);
        }
        used.avoid_from(now);
    }

    /// Notes that a member served a spread request well.
    pub(super) fn trust(&mut self, table: &Table, member: MemberId) {
        if let Some(used) = table.position(member).map(|place| &mut self.uses[place]) {
            (used.faults, used.avoided_until) = (0, 0);
        }
    }

    /// A member in doubt gets one spread request at a time.
    pub(super) fn note_spread_to(&mut self, index: u32, now: Millis) {
        let used = &mut self.uses[index as usize];
        if used.faults > 0 {
            used.avoid_from(now);
        }
    }

    /// The reads sent to a member within the popularity window.
    pub(super) fn sent(&self, index: u32) -> u32 {
        self.uses[index as usize].sent.iter().sum()
    }

    pub(super) fn note_sent(&mut self, table: &Table, member: MemberId, starts_period: bool) {
        if starts_period {
            self.uses
                .iter_mut()
                .for_each(|used| used.sent = [0, used.sent[0]]);
        }
        if let Some(place) = table.position(member) {
            let sent = &mut self.uses[place].sent[0];
            *sent = sent.saturating_add(1).min(u32::MAX / 2);
        }
    }

    pub(super) fn count_answer(
        &mut self,
        table: &Table,
        route: &Route,
        member: MemberId,
        role: Role,
        cache_status: CacheStatus,
        latency: Duration,
    ) {
        let hit = u64::from(cache_status == CacheStatus::Hit);
        let miss = u64::from(matches!(
            cache_status,
            CacheStatus::Miss | CacheStatus::Expired
        ));
        let Some(MemberState { counts, .. }) = self.state(table, member) else {
            return;
        };
        if role == Role::Copy {
            counts.copies += 1;
            counts.copy_misses += miss;
            return;
        }
        counts.requests += 1;
        counts.latency_micros = counts
            .latency_micros
            .saturating_add(latency.as_micros() as u64);
        if route.kind != RequestKind::Write {
            counts.hits += hit;
            counts.misses += miss;
            counts.unknown += u64::from(cache_status == CacheStatus::Unknown);
        }
    }

    pub(super) fn take_report(&mut self, table: &Table) -> Report {
        let mut members = std::mem::take(&mut self.departed);
        let mut signals = Vec::new();
        let counted = self.states.iter().zip(&mut self.reported);
        for ((state, reported), member) in counted.zip(table.members()) {
            if state.counts != *reported {
                members.push(MemberReport {
                    name: member.name.clone(),
                    counts: state.counts.since(reported),
                });
                if let Some(source) = state.signal.in_use() {
                    signals.resize(members.len() - 1, None);
                    signals.push(Some(source));
                }
                *reported = state.counts;
            }
        }
        Report {
            members,
            signals,
            step: table.spec().step,
            ..Report::default()
        }
    }

    pub(super) fn totals(&self) -> impl Iterator<Item = &Counts> {
        self.states.iter().map(|state| &state.counts)
    }
}

fn incarnation(table: &Table, index: u32) -> u64 {
    let address = &table.members()[index as usize].address;
    hash::bytes(
        address.host().as_bytes(),
        table.id(index).tag ^ u64::from(address.port()),
    )
}
