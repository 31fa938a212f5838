//! Weights from reported misses.
//!
//! With the right weights every member has the same misses for its share of the keys. Hit ratio
//! would be a worse signal, since one hot key lifts it.

use std::collections::HashMap;

use crate::plan::{Allocation, Tuned};
use crate::report::GROUPS;
use crate::settings::Tuning;
use crate::{Millis, Plan, TrafficReport, millis};

/// Smaller differences from the mean are left alone, as is anything within sampling noise.
const DEAD_BAND: f64 = 0.05;
const NOISE_SIGMAS: f64 = 3.0;

const LARGEST_CUT: f64 = 0.85;
const LARGEST_RAISE: f64 = 1.10;

/// The misses a member that a group needs, on average, to have an opinion.
const GROUP_SAMPLE: u64 = 400;

#[derive(Clone, Copy, Debug, Default)]
struct Record {
    misses: [u64; GROUPS],
    has_signal: bool,
}

#[derive(Debug, Default)]
pub(super) struct Tuner {
    /// The members that serve, while tuning is on.
    records: HashMap<String, Record>,
    /// The groups that have had a hit or a miss. One with only hits still counts.
    reporting: [bool; GROUPS],
    since: Millis,
    step: u64,
}

impl Tuner {
    pub(super) fn record(&mut self, group: usize, report: &TrafficReport) {
        for member in &report.members {
            if let Some(record) = self.records.get_mut(&member.name) {
                record.misses[group] = record.misses[group].saturating_add(member.counts.misses);
                let has_signal = member.counts.hit_ratio().is_some();
                record.has_signal |= has_signal;
                self.reporting[group] |= has_signal;
            }
        }
    }

    pub(super) fn adjust(
        &mut self,
        plan: &mut Plan,
        tuning: Option<&Tuning>,
        now: Millis,
    ) -> Vec<Adjustment> {
        let Some(tuning) = tuning else {
            self.records.clear();
            plan.members
                .iter_mut()
                .for_each(|member| member.tuned = None);
            return Vec::new();
        };
        // Keys that have just moved miss for reasons that have nothing to do with size.
        if self.records.is_empty() || plan.is_moving() || plan.step != self.step {
            self.restart(plan, now);
        }
        let due = now.saturating_sub(self.since) >= millis(tuning.interval);
        let excesses = if due { self.excesses(plan) } else { None };
        if excesses.is_some() {
            self.restart(plan, now);
        }
        let excesses = excesses.unwrap_or_default();
        let adjust = |member: &mut Allocation| {
            let from_percent = member.tuned.map_or(100, |tuned| tuned.percent);
            let excess = excesses.get(&member.name);
            let factor = excess.map_or(1.0, |excess| {
                excess.recip().clamp(LARGEST_CUT, LARGEST_RAISE)
            });
            let percent = (f64::from(from_percent) * factor).round() as u32;
            let percent = percent.max(tuning.min_percent).min(tuning.max_percent);
            let to = Tuned {
                percent,
                misses_percent: excess.map_or(100, |excess| (excess * 100.0).round() as u32),
            };
            (percent != from_percent).then(|| {
                member.tuned = Some(to);
                Adjustment {
                    member: member.name.clone(),
                    from_percent,
                    to,
                }
            })
        };
        plan.members.iter_mut().filter_map(adjust).collect()
    }

    fn restart(&mut self, plan: &Plan, now: Millis) {
        let serving = plan
            .members
            .iter()
            .filter(|member| !member.serving.is_empty());
        self.records = serving
            .map(|member| (member.name.clone(), Record::default()))
            .collect();
        self.reporting = Default::default();
        self.since = now;
        self.step = plan.step;
    }

    /// The misses for its weight, relative to the mean, of each member that stands out. `None`
    /// until most of the groups that report have seen enough.
    fn excesses(&self, plan: &Plan) -> Option<HashMap<String, f64>> {
        let judged: Vec<_> = plan
            .members
            .iter()
            .filter_map(|member| {
                Some((
                    member,
                    self.records
                        .get(&member.name)
                        .filter(|record| record.has_signal)?,
                ))
            })
            .collect();
        let cells: u64 = judged.iter().map(|(member, _)| member.serving.len()).sum();
        let total = |group: usize| {
            judged
                .iter()
                .map(|(_, record)| record.misses[group])
                .fold(0, u64::saturating_add)
        };
        let mut groups: Vec<_> = (0..GROUPS)
            .filter(|&group| self.reporting[group])
            .map(|group| (group, total(group)))
            .collect();
        let reporting = groups.len();
        groups.retain(|(_, misses)| *misses >= GROUP_SAMPLE * judged.len() as u64);
        if groups.len() * 2 <= reporting {
            return None;
        }
        let least_sample = groups.iter().map(|(_, misses)| *misses).min()? as f64;

        let excesses = judged.iter().filter_map(|(member, record)| {
            let share = member.serving.len() as f64 / cells as f64;
            let opinion = |(group, misses): &(usize, u64)| {
                record.misses[*group] as f64 / (*misses as f64 * share)
            };
            let excess = cautious_median(groups.iter().map(opinion).collect());
            let noise =
                NOISE_SIGMAS / (least_sample * share * groups.len().div_ceil(2) as f64).sqrt();
            ((excess - 1.0).abs() > DEAD_BAND.max(noise)).then(|| (member.name.clone(), excess))
        });
        Some(excesses.collect())
    }
}

/// The median. Of an even number of ratios, it is the value between the middle two that is nearest 1.
fn cautious_median(mut ratios: Vec<f64>) -> f64 {
    ratios.sort_by(f64::total_cmp);
    1f64.max(ratios[(ratios.len() - 1) / 2])
        .min(ratios[ratios.len() / 2])
}

/// A step of weight tuning, to be explained to the user.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Adjustment {
    /// The member.
    pub member: String,
    /// Its weight before, in percent of the given one.
    pub from_percent: u32,
    /// Its weight now, and why.
    pub to: Tuned,
}
