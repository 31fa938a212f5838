//! Judges from reports when a handoff may take its next step.

use crate::{
    Counts, Millis, Plan, Report, millis,
    plan::Evidence,
    report::{Band, report_interval},
};

/// The requests in the band that one judgement needs.
const SAMPLE: u64 = 200;

/// A step may go ahead when it would cost the band at most this many points of hit ratio.
const NEARLY_AS_WARM: u64 = 10;

/// A band that costs no more than this at first sight was warm already, and so are the others.
const ALREADY_WARM: u64 = 2;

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
    band: Band,
    /// Whether this handoff has been judged before.
    judged: bool,
    last_traffic: Option<Millis>,
    /// The first and the last sign of clients that send no reports.
    silent_clients: Option<(Millis, Millis)>,
    /// When the pool last had no member in service, and its traffic since.
    first_start: Option<(Millis, Counts)>,
}

impl Pacer {
    pub(super) fn record(&mut self, report: &Report, now: Millis) {
        if report
            .members
            .iter()
            .any(|member| member.counts.requests > 0)
        {
            self.last_traffic = Some(now);
        }
        if let Some((_, counts)) = &mut self.first_start {
            report
                .members
                .iter()
                .for_each(|member| counts.add(&member.counts));
        }
        if self.step == Some(report.step) {
            self.band.requests = self.band.requests.saturating_add(report.band.requests);
            self.band.incumbent_hits = self
                .band
                .incumbent_hits
                .saturating_add(report.band.incumbent_hits);
            self.band.challenger_hits = self
                .band
                .challenger_hits
                .saturating_add(report.band.challenger_hits);
        }
    }

    pub(super) fn note_silent_clients(&mut self, now: Millis) {
        self.silent_clients.get_or_insert((now, now)).1 = now;
    }

    pub(super) fn has_silent_clients(&self) -> bool {
        self.silent_clients.is_some()
    }

    pub(super) fn evidence(&mut self, stored: &Plan, clients: usize, now: Millis) -> Evidence {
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
            return Evidence::Finish;
        }
        if self.band.requests < SAMPLE {
            return Evidence::Wait;
        }
        let band = std::mem::take(&mut self.band);
        let lost = band
            .incumbent_hits
            .saturating_sub(band.challenger_hits)
            .saturating_mul(100);
        let costs_at_most = |points: u64| lost <= band.requests.saturating_mul(points);
        let first_sight = !std::mem::replace(&mut self.judged, true);
        if first_sight && costs_at_most(ALREADY_WARM) {
            Evidence::Finish
        } else if costs_at_most(NEARLY_AS_WARM) {
            Evidence::Step
        } else {
            Evidence::Wait
        }
    }

    /// Starts counting afresh when the band has changed.
    pub(super) fn follow(&mut self, plan: &Plan) {
        if self.step.replace(plan.step) != Some(plan.step) {
            self.band = Band::default();
        }
        self.judged &= plan.is_moving();
    }
}
