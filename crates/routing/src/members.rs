//! What a client knows of each member, carried from one table to the next.

use std::{mem::replace, sync::Arc, time::Duration};

use crate::budget::Budget;
use crate::health::{Cause, Health};
use crate::report::MemberReport;
use crate::route::{Answer, Role};
use crate::signal::Votes;
use crate::table::MAX_MEMBERS;
use crate::{
    CacheStatus, Counts, MemberId, Millis, RequestKind, Response, Route, Table, TrafficReport, hash,
};

/// A member that errs or lags gets no spread request for this long, and then one to see if it is
/// better. The wait doubles each time that it is not.
const FIRST_AVOIDED_FOR: Millis = 250;
const MAX_DOUBLINGS: u8 = 7;

/// Retries of requests that were sent: enough for all that a dying member has under way, and then
/// one for every five requests.
const BURST_RETRIES: u32 = 1000;
const RETRIES_PER_THOUSAND: u32 = 200;

/// What failover has cost a client so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FailoverTotals {
    /// Requests that went on to another candidate.
    pub retries: u64,
    /// Times that a member was taken out of use.
    pub ejections: u64,
}

#[derive(Debug, Default)]
struct MemberState {
    /// Changes with the member's address, which is when its cache is likely to be new.
    incarnation: u64,
    counts: Counts,
    signal: Votes,
    health: Health,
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

/// The health and the traffic of each member.
pub struct Members {
    table: Arc<Table>,
    /// In the order of the table's members.
    states: Vec<MemberState>,
    uses: Vec<Use>,
    /// Each state's counts as of the last report. No request reads them, so they too are apart.
    reported: Vec<Counts>,
    /// The unreported counts of members that have left.
    departed: Vec<MemberReport>,
    /// How many tables it has had.
    tables: u64,
    /// When a member last gave a response that was no server error.
    last_served: Option<Millis>,
    retries: Budget,
    failovers: FailoverTotals,
}

impl Members {
    pub(crate) fn new(table: Arc<Table>) -> Self {
        Self {
            states: new_states(&table, 0),
            uses: vec![Use::default(); table.members().len()],
            reported: vec![Counts::default(); table.members().len()],
            departed: Vec::new(),
            tables: 1,
            last_served: None,
            retries: Budget::new(BURST_RETRIES, RETRIES_PER_THOUSAND),
            failovers: FailoverTotals::default(),
            table,
        }
    }

    pub(crate) fn table(&self) -> &Arc<Table> {
        &self.table
    }

    pub(crate) fn set_table(&mut self, new: &Arc<Table>) {
        let count = new.members().len();
        let old = replace(&mut self.table, new.clone());
        let states = replace(&mut self.states, new_states(new, self.tables));
        let uses = replace(&mut self.uses, vec![Use::default(); count]);
        let reported = replace(&mut self.reported, vec![Counts::default(); count]);
        self.tables += 1;
        let same_tls = old.settings().tls == new.settings().tls;
        let known = states.into_iter().zip(uses);
        for (index, ((state, used), reported)) in (0..).zip(known.zip(reported)) {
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

    #[inline]
    fn state(&mut self, member: MemberId) -> Option<&mut MemberState> {
        self.states.get_mut(self.table.position(member)?)
    }

    /// A number that changes with the member's address.
    #[inline]
    pub(crate) fn incarnation(&self, member: MemberId) -> Option<u64> {
        Some(self.states[self.table.position(member)?].incarnation)
    }

    #[inline]
    pub(crate) fn votes(&mut self, member: MemberId) -> Option<&mut Votes> {
        Some(&mut self.state(member)?.signal)
    }

    /// Adds to a member's traffic, unless it has left.
    #[inline]
    pub(crate) fn count(&mut self, member: MemberId, add: impl FnOnce(&mut Counts)) {
        if let Some(state) = self.state(member) {
            add(&mut state.counts);
        }
    }

    /// Takes in an attempt that the member did not answer.
    pub fn failed(&mut self, member: MemberId, now: Millis) {
        self.count(member, |counts| counts.errors += 1);
        self.avoid(member, now, now);
    }

    /// Takes a member out of use, or puts it back. A member with a new address starts in use.
    pub fn set_ejected(&mut self, member: MemberId, ejected: bool) {
        if let Some(place) = self.table.position(member) {
            self.uses[place].ejected = ejected;
        }
    }

    #[inline]
    pub(crate) fn is_usable(&self, index: u32) -> bool {
        self.uses
            .get(index as usize)
            .is_some_and(|used| !used.ejected)
    }

    #[inline]
    pub(crate) fn may_use(&self, member: MemberId) -> bool {
        let place = self.table.position(member);
        place.is_some_and(|place| self.is_usable(place as u32))
    }

    /// Whether the member is to get no spread request now.
    pub(crate) fn is_avoided(&self, index: u32, now: Millis) -> bool {
        now < self.uses[index as usize].avoided_until
    }

    /// Notes that a member erred or lagged on a request from the time `sent`.
    pub(crate) fn avoid(&mut self, member: MemberId, sent: Millis, now: Millis) {
        let Some(place) = self.table.position(member) else {
            return;
        };
        let used = &mut self.uses[place];
        let state = &mut self.states[place];
        // Requests that were under way together count as one.
        if used.faults == 0 || sent > state.faulted {
            used.faults = used.faults.saturating_add(1);
            state.faulted = now;
        }
        used.avoid_from(now);
    }

    /// Notes that a member served a spread request well.
    pub(crate) fn trust(&mut self, member: MemberId) {
        if let Some(used) = self
            .table
            .position(member)
            .map(|place| &mut self.uses[place])
        {
            used.faults = 0;
            used.avoided_until = 0;
        }
    }

    /// A member in doubt gets one spread request at a time.
    pub(crate) fn note_spread_to(&mut self, index: u32, now: Millis) {
        let used = &mut self.uses[index as usize];
        if used.faults > 0 {
            used.avoid_from(now);
        }
    }

    /// The reads sent to a member within the popularity window.
    pub(crate) fn sent(&self, index: u32) -> u32 {
        self.uses[index as usize].sent.iter().sum()
    }

    pub(crate) fn note_sent(&mut self, member: MemberId, starts_period: bool) {
        if starts_period {
            self.uses
                .iter_mut()
                .for_each(|used| used.sent = [0, used.sent[0]]);
        }
        if let Some(place) = self.table.position(member) {
            let sent = &mut self.uses[place].sent[0];
            *sent = sent.saturating_add(1).min(u32::MAX / 2);
        }
    }

    pub(crate) fn count_answer(&mut self, route: &Route, answer: Answer) {
        let Answer {
            member,
            role,
            cache_status,
            latency,
        } = answer;
        let hit = u64::from(cache_status == CacheStatus::Hit);
        let miss = u64::from(cache_status.is_miss());
        let Some(MemberState { counts, .. }) = self.state(member) else {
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
            counts.fills += u64::from(cache_status == CacheStatus::Fill);
            counts.unknown += u64::from(cache_status == CacheStatus::Unknown);
        }
    }

    pub(crate) fn take_report(&mut self) -> TrafficReport {
        let mut members = std::mem::take(&mut self.departed);
        let mut signals = Vec::new();
        let counted = self.states.iter().zip(&mut self.reported);
        for ((state, reported), member) in counted.zip(self.table.members()) {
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
        let serving = self.table.line().holders().iter();
        let ejected = serving.filter(|it| !self.is_usable(it.member));
        let name = |index: u32| self.table.members()[index as usize].name.clone();
        TrafficReport {
            ejected: ejected.map(|it| name(it.member)).collect(),
            members,
            signals,
            step: self.table.spec().step,
            ..TrafficReport::default()
        }
    }

    /// The traffic to each of the table's members since it joined, in the table's order.
    pub fn totals(&self) -> impl Iterator<Item = &Counts> {
        self.states.iter().map(|state| &state.counts)
    }

    /// The retries and ejections so far.
    pub fn failovers(&self) -> FailoverTotals {
        self.failovers
    }

    /// How many members are in service, and how many of those are ejected.
    pub fn census(&self) -> (usize, usize) {
        let serving = self.table.line().holders();
        let ejected = serving.iter().filter(|it| !self.is_usable(it.member));
        (serving.len(), ejected.count())
    }

    /// Notes a client's request, which earns a part of a retry.
    #[inline]
    pub(crate) fn earn_retry(&mut self) {
        self.retries.earn();
    }

    /// Says whether a request may go on to another candidate. One that `was_sent` spends a retry.
    pub(crate) fn take_retry(&mut self, was_sent: bool) -> bool {
        let is_allowed = !was_sent || self.retries.spend(1);
        self.failovers.retries += u64::from(is_allowed);
        is_allowed
    }

    #[inline]
    pub(crate) fn health(&mut self, member: MemberId) -> Option<&mut Health> {
        Some(&mut self.state(member)?.health)
    }

    #[inline]
    pub(crate) fn health_id(&mut self, member: MemberId) -> Option<u64> {
        self.health(member).map(|health| health.id)
    }

    #[inline]
    pub(crate) fn heard_from(&mut self, member: MemberId, response: &Response<'_>, now: Millis) {
        match response.status.is_server_error() {
            true => self.count(member, |counts| counts.server_errors += 1),
            false => self.last_served = Some(now),
        }
        let health = self.health(member);
        if health.is_some_and(|it| it.responded(response.status, response.cache_status, now)) {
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
        let is_last = serving - ejected <= 1 && self.table.settings().origin.is_none();
        let health = self.health(member)?;
        let ejection = (health.eject(cause, can_connect, is_last)?, health.ejections);
        self.set_ejected(member, true);
        self.failovers.ejections += 1;
        Some(ejection)
    }

    pub(crate) fn restore(&mut self, member: MemberId) {
        if self.health(member).is_some_and(Health::restore) {
            self.set_ejected(member, false);
        }
    }
}

fn incarnation(table: &Table, index: u32) -> u64 {
    let address = &table.members()[index as usize].address;
    hash::bytes(
        address.host().as_bytes(),
        table.id(index).tag ^ u64::from(address.port()),
    )
}

fn new_states(table: &Table, number: u64) -> Vec<MemberState> {
    let state = |index| MemberState {
        incarnation: incarnation(table, index),
        health: Health::since(number),
        ..MemberState::default()
    };
    (0..table.members().len() as u32).map(state).collect()
}
