//! Lyapunov routing: each slot, the operator works out how much of each member every flow may use.
//! A flow is one class of content from one zone's clients.
//!
//! The paper names its queues but gives no formulas, so this is drift-plus-penalty derived for them:
//!
//! ```text
//! Q  a flow's backlog       grows by the requests sent, shrinks by those answered
//! Z  a member's overload    grows by its load above what it should carry
//! W  the pool's lateness    grows by the mean delay above the bound
//!
//! cost of a flow at a member = delay + price(Z, load) + V / (1 + Q + W) * misses
//! ```
//!
//! With every queue empty, V alone trades delay against misses. As queues grow, stability takes
//! over. This file keeps the queues and the estimates; `solve` minimises the cost.

use std::collections::BTreeMap;

use super::meter::{Rates, ZoneRates};
use super::serving::Serving;
use crate::{settings::Lyapunov, table::steering::Fractions};

mod estimate;
mod solve;

use estimate::Estimates;
use solve::{Demand, Supply, TARGET_LOAD};

/// The most client zones with rows of their own. Quieter ones share one.
pub(crate) const MAX_ZONES: usize = 16;

/// The most fractions in a routing table, which has to fit in the pool's status. The quietest flows
/// beyond it are not steered.
const MAX_FRACTIONS: usize = 8_000;

/// What one slot at twice the capacity adds to Z. Reports come two slots late, so this is a small
/// part of what `solve` charges for the load that it foresees.
const OVERLOAD_GAIN: f64 = solve::LOOK_AHEAD / 8.0;
/// What one slot at twice the bound adds to W.
const LATENESS_GAIN: f64 = 0.2;
/// No queue grows past this, or a long overload would take as long to be forgotten.
const LONGEST_QUEUE: f64 = 10.0;
/// What is left of Q after a slot. Requests that were abandoned are never answered.
const BACKLOG_KEPT: f64 = 0.8;

/// A row is published anew when one of its fractions has moved this far.
const DEAD_BAND: f64 = 0.04;

type Zone = Option<String>;

#[derive(Debug, Default)]
struct Flow {
    /// Q, in slots of the flow's own traffic.
    backlog: f64,
    /// In the order of [`Controller::members`].
    fractions: Vec<f64>,
}

#[derive(Debug, Default)]
struct Member {
    position: usize,
    /// Z.
    overload: f64,
    price: f64,
}

/// The operator's queues and estimates for one pool.
#[derive(Debug, Default)]
pub(crate) struct Controller {
    flows: BTreeMap<(Zone, u8), Flow>,
    members: BTreeMap<String, Member>,
    /// W.
    lateness: f64,
    /// From each zone to each member, as ln(1 + delay / bound): one member that takes seconds must
    /// not drown every other term.
    delays: Estimates<Zone>,
    /// The miss ratio of each class at each member.
    misses: Estimates<u8>,
}

impl Controller {
    /// Takes in one slot's traffic, and works out the fractions for the next.
    pub fn slot(
        &mut self,
        settings: &Lyapunov,
        serving: &[Serving<'_>],
        zones: &BTreeMap<Zone, ZoneRates>,
    ) {
        self.observe(settings, serving, zones);
        let mut supply = self.supply(settings, serving, zones);
        let mut flows: Vec<_> = (zones.iter())
            .flat_map(|(zone, rates)| {
                rates
                    .classes
                    .iter()
                    .map(move |(class, rates)| (zone, *class, total(rates)))
            })
            .filter(|(_, class, rates)| {
                rates.sent > 0.0 && usize::from(*class) <= settings.classes.len()
            })
            .collect();
        flows.sort_by(|a, b| b.2.sent.total_cmp(&a.2.sent));
        flows.truncate(MAX_FRACTIONS / serving.len().max(1));

        let mut backlogs = Vec::new();
        let mut demands = Vec::new();
        for &(zone, class, rates) in &flows {
            let last = self
                .flows
                .remove(&(zone.clone(), class))
                .unwrap_or_default();
            let backlog = last.backlog * BACKLOG_KEPT + 1.0 - rates.answered / rates.sent;
            let backlog = backlog.clamp(0.0, LONGEST_QUEUE);
            let fraction = |member: &Serving<'_>| {
                last.fractions
                    .get(self.members.get(&member.spec.name)?.position)
                    .copied()
            };
            backlogs.push(backlog);
            demands.push(Demand {
                class: usize::from(class),
                rate: rates.sent,
                v: settings.v / (1.0 + backlog + self.lateness),
                delays: self.delays.of(zone, serving, |spec| spec.zone.as_deref()),
                misses: self.misses.of(&class, serving, |_| None),
                fractions: serving
                    .iter()
                    .map(|member| fraction(member).unwrap_or(1.0))
                    .collect(),
            });
        }
        solve::minimise(&mut supply, &mut demands);

        let solved = flows.into_iter().zip(backlogs).zip(demands);
        let flow = |(((zone, class, _), backlog), demand): (((&Zone, u8, Rates), f64), Demand)| {
            (
                (zone.clone(), class),
                Flow {
                    backlog,
                    fractions: demand.fractions,
                },
            )
        };
        self.flows = solved.map(flow).collect();
        let members = serving.iter().zip(supply).enumerate();
        let member = |(
            position,
            (
                member,
                Supply {
                    overload, price, ..
                },
            ),
        ): (usize, (&Serving<'_>, Supply))| {
            (
                member.spec.name.clone(),
                Member {
                    position,
                    overload,
                    price,
                },
            )
        };
        self.members = members.map(member).collect();
    }

    /// The routing table of the last slot. Rows of `published` that are still near enough stay as
    /// they are, and so do those of flows that have paused, while there is room.
    pub fn table(&self, serving: &[Serving<'_>], published: Vec<Fractions>) -> Vec<Fractions> {
        let names = || serving.iter().map(|member| &member.spec.name);
        let rows = published
            .into_iter()
            .map(|row| ((row.zone.clone(), row.class), row));
        let mut rows: BTreeMap<_, _> = rows.collect();
        for (key, flow) in &self.flows {
            let wanted = || names().zip(&flow.fractions);
            let is_near = |row: &Fractions| {
                wanted().all(|(name, fraction)| (row.of(name) - fraction).abs() < DEAD_BAND)
            };
            if !rows.get(key).is_some_and(is_near) {
                let cut = wanted().filter(|(_, fraction)| **fraction < 1.0);
                let permille =
                    cut.map(|(name, fraction)| (name.clone(), (fraction * 1000.0).ceil() as u16));
                rows.insert(
                    key.clone(),
                    Fractions {
                        zone: key.0.clone(),
                        class: key.1,
                        permille: permille.collect(),
                    },
                );
            }
        }
        if rows.len() * serving.len() > MAX_FRACTIONS || rows.len() > self.flows.len() + MAX_ZONES {
            rows.retain(|key, _| self.flows.contains_key(key));
        }
        rows.into_values().collect()
    }

    /// Updates W and the estimates.
    fn observe(
        &mut self,
        settings: &Lyapunov,
        serving: &[Serving<'_>],
        zones: &BTreeMap<Zone, ZoneRates>,
    ) {
        let late =
            |rates: &Rates| rates.waiting / rates.answered / settings.delay_bound.as_secs_f64();
        let all = total(zones.values().flat_map(|zone| &zone.members));
        let excess = if all.answered > 0.0 {
            late(&all).min(2.0) - 1.0
        } else {
            -1.0
        };
        self.lateness = (self.lateness + LATENESS_GAIN * excess).clamp(0.0, LONGEST_QUEUE);

        self.delays.age();
        self.misses.age();
        let mut classes = BTreeMap::<u8, Vec<Rates>>::new();
        for (zone, rates) in zones {
            let samples = rates
                .members
                .iter()
                .map(|rates| (late(rates).ln_1p(), rates.answered));
            self.delays.add(zone, serving, samples);
            for (class, rates) in &rates.classes {
                let sums = classes
                    .entry(*class)
                    .or_insert_with(|| vec![Rates::default(); serving.len()]);
                sums.iter_mut()
                    .zip(rates)
                    .for_each(|(sum, rates)| sum.add(rates));
            }
        }
        for (class, rates) in classes {
            let samples = rates
                .iter()
                .map(|r| (r.misses / (r.hits + r.misses), r.hits + r.misses));
            self.misses.add(&class, serving, samples);
        }
    }

    /// The members, with Z brought up to date.
    fn supply(
        &self,
        settings: &Lyapunov,
        serving: &[Serving<'_>],
        zones: &BTreeMap<Zone, ZoneRates>,
    ) -> Vec<Supply> {
        let supply = serving
            .iter()
            .enumerate()
            .map(|(index, Serving { spec, cells })| {
                let capacity = f64::from(spec.capacity.unwrap_or(settings.capacity).max(1));
                let flows = zones.values().flat_map(|zone| zone.classes.values());
                let load = flows.map(|rates| rates[index].sent).sum::<f64>() / capacity;
                let (overload, price) = self
                    .members
                    .get(&spec.name)
                    .map_or((0.0, 0.0), |last| (last.overload, last.price));
                let overload = (overload + OVERLOAD_GAIN * (load - TARGET_LOAD)).max(0.0);
                Supply {
                    cells: *cells,
                    capacity,
                    overload,
                    price,
                }
            });
        // When every member is overloaded, only the differences can be acted on.
        let mut supply: Vec<_> = supply.collect();
        let least = |of: fn(&Supply) -> f64| supply.iter().map(of).fold(f64::MAX, f64::min);
        let overload = least(|member| member.overload);
        let price = least(|member| member.price);
        for member in &mut supply {
            member.overload = (member.overload - overload).min(LONGEST_QUEUE);
            member.price = (member.price - price).min(LONGEST_QUEUE);
        }
        supply
    }
}

fn total<'a>(rates: impl IntoIterator<Item = &'a Rates>) -> Rates {
    let mut sum = Rates::default();
    rates.into_iter().for_each(|rates| sum.add(rates));
    sum
}
