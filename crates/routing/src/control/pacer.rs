//! Judges from reports how fast a handoff may go.

use std::collections::HashMap;

use super::origin_load::OriginLoad;
use crate::{Counts, Millis, Plan, TrafficReport, millis, plan::Headroom, report_interval};

/// The requests that one judgement of the origin's load needs, and that of one member.
const POOL_SAMPLE: u64 = 500;
const MEMBER_SAMPLE: u64 = 100;

/// How long clients get to find a new operator before their silence means an idle pool.
const RECONNECT_GRACE: Millis = 15_000;

/// The pods of a new pool become ready a few seconds apart. For this long after the first, and
/// while under a quarter of all answers were hits, the others join at once.
const FIRST_START: Millis = 10_000;

/// Clients that send no reports are taken to be there for this long after the last sign of one.
/// Those of DNS keep an address for a while, and their connections for longer.
const SILENT_CLIENTS_STAY: Millis = 60_000;

#[derive(Debug, Default)]
pub(super) struct Pacer {
    step: Option<u64>,
    is_moving: bool,
    origin: OriginLoad,
    /// The traffic of this step since it was last judged.
    sample: Counts,
    /// The members of the plan that have been seen in service.
    members: HashMap<String, Standing>,
    last_traffic: Option<Millis>,
    /// The first and the last sign of clients that send no reports.
    silent_clients: Option<(Millis, Millis)>,
    /// When the pool last had no member in service, and its traffic since.
    first_start: Option<(Millis, Counts)>,
}

#[derive(Debug)]
enum Standing {
    Serving,
    Away,
    /// It has its first keys back. With its traffic since then, and the pool's requests.
    Returning(Counts, u64),
    /// It has come back with its objects.
    Warm,
}

impl Pacer {
    pub(super) fn record(&mut self, report: &TrafficReport, now: Millis) {
        let mut total = Counts::default();
        for member in &report.members {
            total.add(&member.counts);
            if let Some(Standing::Returning(own, _)) = self.members.get_mut(&member.name) {
                own.add(&member.counts);
            }
        }
        if total.requests > 0 {
            self.last_traffic = Some(now);
        }
        if let Some((_, counts)) = &mut self.first_start {
            counts.add(&total);
        }
        if !self.is_moving {
            return self.origin.record(&total, now);
        }
        if self.step == Some(report.step) {
            self.sample.add(&total);
        }
        for standing in self.members.values_mut() {
            if let Standing::Returning(_, pool) = standing {
                *pool = pool.saturating_add(total.requests);
            }
        }
    }

    /// Whether a member needs no handoff, as after a brief loss of readiness.
    pub(super) fn is_warm(&self, member: &str) -> bool {
        matches!(self.members.get(member), Some(Standing::Warm))
    }

    pub(super) fn note_silent_clients(&mut self, now: Millis) {
        self.silent_clients.get_or_insert((now, now)).1 = now;
    }

    pub(super) fn has_silent_clients(&self) -> bool {
        self.silent_clients.is_some()
    }

    pub(super) fn headroom(&mut self, stored: &Plan, clients: usize, now: Millis) -> Headroom {
        if stored
            .members
            .iter()
            .all(|member| member.serving.is_empty())
        {
            self.first_start = Some((now, Counts::default()));
        } else if self.step.is_none() {
            self.last_traffic = Some(now.saturating_add(RECONNECT_GRACE));
        }
        self.follow(stored);
        let patience = 2 * millis(report_interval(clients)) + 3000;
        self.silent_clients
            .take_if(|(_, last)| now.saturating_sub(*last) > SILENT_CLIENTS_STAY);
        let is_idle = self.silent_clients.is_none()
            && self
                .last_traffic
                .is_none_or(|last| now.saturating_sub(last) > patience);
        self.first_start
            .take_if(|(since, _)| now.saturating_sub(*since) > FIRST_START);
        let is_cold = self.first_start.is_some_and(|(since, counts)| {
            // Silent clients that were waiting for the first member must not all stay with it.
            let were_waiting = self.silent_clients.is_some_and(|(first, _)| first < since);
            counts
                .hit_ratio()
                .map_or(were_waiting, |ratio| ratio < 0.25)
        });
        if is_idle || is_cold {
            return Headroom::Finish;
        }
        self.judge_returning(stored);
        if self.sample.requests < POOL_SAMPLE {
            return Headroom::Wait;
        }
        match self.origin.room(&std::mem::take(&mut self.sample)) {
            Some(share) => Headroom::Room((share * 1000.0) as u32),
            None => Headroom::Wait,
        }
    }

    /// Each is judged once. Later, even one that came back empty is warm with the few keys that it has.
    fn judge_returning(&mut self, plan: &Plan) {
        for (member, share) in plan.shares() {
            if let Some(standing) = self.members.get_mut(&member.name)
                && let Standing::Returning(own, pool) = standing
                && own.requests >= MEMBER_SAMPLE
            {
                *standing = match self.origin.is_usual(own, share * *pool as f64) {
                    true => Standing::Warm,
                    false => Standing::Serving,
                };
            }
        }
    }

    /// Takes in a plan that may have moved keys.
    pub(super) fn follow(&mut self, plan: &Plan) {
        self.is_moving = plan.is_moving();
        if self.step.replace(plan.step) == Some(plan.step) {
            return;
        }
        self.sample = Counts::default();
        let mut before = std::mem::take(&mut self.members);
        for member in &plan.members {
            let standing = match before.remove(&member.name) {
                None if member.serving.is_empty() => continue,
                _ if member.serving.is_empty() => Standing::Away,
                _ if member.pace.is_none() => Standing::Serving,
                Some(Standing::Away) => Standing::Returning(Counts::default(), 0),
                known => known.unwrap_or(Standing::Serving),
            };
            self.members.insert(member.name.clone(), standing);
        }
    }
}
