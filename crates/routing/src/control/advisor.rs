//! The operator's side of steering: once a slot, from reports to advice.

use std::collections::BTreeMap;

use super::lyapunov::{Controller, MAX_ZONES};
use super::meter::Meter;
use super::serving::{Serving, serving};
use crate::settings::{Fuzzy, Strategy};
use crate::table::steering::Steering;
use crate::{MemberSpec, Millis, Plan, Settings, TrafficReport, millis, report_interval};

/// How often an unchanged load is confirmed to clients, who drop it after three times as long.
const CONFIRM_EVERY: Millis = 20_000;

/// Every change of advice is a new table for every client, so a load must move by this share of
/// itself plus the same share of a tenth of the queue limit to count.
const LOAD_DEAD_BAND: f64 = 0.15;

#[derive(Debug, Default)]
pub(crate) struct Advisor {
    /// `None` under the strategies that need no advice.
    meter: Option<Meter>,
    slot_started: Millis,
    load: BTreeMap<String, f64>,
    lyapunov: Controller,
    advice: Steering,
}

impl Advisor {
    pub fn record(&mut self, client: &str, report: &TrafficReport, clients: usize, now: Millis) {
        if let Some(meter) = &mut self.meter {
            meter.record(client, report, millis(report_interval(clients)), now);
        }
    }

    pub fn disconnect(&mut self, client: &str) {
        if let Some(meter) = &mut self.meter {
            meter.remove(client);
        }
    }

    /// The advice to publish. It changes at most once a slot, which is a round of reports.
    pub fn advise(
        &mut self,
        plan: &Plan,
        members: &[MemberSpec],
        settings: &Settings,
        clients: usize,
        now: Millis,
    ) -> Steering {
        let strategy = &settings.selection.strategy;
        if !strategy.is_steered() {
            *self = Self::default();
            return Steering::default();
        }
        let meter = self.meter.get_or_insert_default();
        // A caller that ticks once a slot is now and then a little early.
        if now.abs_diff(self.slot_started) < millis(report_interval(clients)) * 9 / 10 {
            return self.advice.clone();
        }
        self.slot_started = now;
        let serving = serving(plan, members);
        let names = serving.iter().map(|member| member.spec.name.as_str());
        let zones = meter.read(names, MAX_ZONES, now);
        match strategy {
            Strategy::Lyapunov(settings) => {
                self.lyapunov.slot(settings, &serving, &zones);
                let flows = self
                    .lyapunov
                    .table(&serving, std::mem::take(&mut self.advice.flows));
                self.advice = Steering {
                    flows,
                    ..Steering::default()
                };
            }
            Strategy::Fuzzy(settings) => {
                let waiting =
                    |index: usize| zones.values().map(|zone| zone.members[index].waiting).sum();
                self.advertise_load(settings, &serving, waiting, now);
            }
            Strategy::GoWithTheWinner | Strategy::MaxBitRate { .. } => {}
        }
        self.advice.clone()
    }

    fn advertise_load(
        &mut self,
        settings: &Fuzzy,
        serving: &[Serving<'_>],
        waiting: impl Fn(usize) -> f64,
        now: Millis,
    ) {
        // A member early in a handoff has few cells, and one request must not make it look full.
        let mean_cells =
            serving.iter().map(|member| member.cells).sum::<f64>() / serving.len() as f64;
        let smoothed = serving
            .iter()
            .enumerate()
            .map(|(index, Serving { spec, cells })| {
                let load = waiting(index) / (cells / mean_cells).max(0.25);
                (
                    spec.name.clone(),
                    self.load
                        .get(&spec.name)
                        .map_or(load, |last| last.midpoint(load)),
                )
            });
        self.load = smoothed.collect();

        let slack = f64::from(settings.queue_limit) / 10.0;
        let advertised = |name: &String| {
            self.advice
                .load
                .get(name)
                .map_or(0.0, |load| f64::from(*load))
        };
        let moved = (self.load.iter()).any(|(name, load)| {
            (load.round() - advertised(name)).abs() > LOAD_DEAD_BAND * (load + slack)
        });
        let due = !self.advice.load.is_empty() && now.abs_diff(self.advice.as_of) >= CONFIRM_EVERY;
        if moved || due {
            let rounded = self
                .load
                .iter()
                .map(|(name, load)| (name.clone(), load.round() as u32));
            let load: BTreeMap<_, _> = rounded.filter(|(_, load)| *load > 0).collect();
            self.advice.as_of = if load.is_empty() { 0 } else { now };
            self.advice.load = load;
        }
        self.advice.flows.clear();
    }
}
