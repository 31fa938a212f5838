//! One slot's minimisation of drift plus penalty.
//!
//! The textbook bounds the drift by a linear term, whose minimum sends each flow whole to its
//! cheapest member, and to another one in the next slot. That would empty the caches. Here the
//! square in the drift is kept, so a member's price rises with the load that it is about to get, and
//! the minimum is softened, so members of nearly equal cost share a flow by their weights.

use crate::{settings::MAX_CLASSES, table::steering::keep_measured};

/// The share of its capacity that a member is loaded to. The rest lets real queues drain.
pub(super) const TARGET_LOAD: f64 = 0.9;

/// The price of a foreseen load of one capacity above the target. It dwarfs any delay.
pub(super) const LOOK_AHEAD: f64 = 16.0;

/// The price of changing a member's load by one capacity within a slot. Delay rises with load, but
/// is only seen afterwards, so load must move in steps.
const INERTIA: f64 = 2.0;

/// A member within `TIE` of a flow's least cost is usable in full, and each further `SOFTNESS`
/// divides its fraction by e. Both are in delay bounds, and about the noise of the estimates.
const TIE: f64 = 0.04;
const SOFTNESS: f64 = 0.05;

const MAX_ROUNDS: usize = 200;

pub(super) struct Supply {
    pub cells: f64,
    pub capacity: f64,
    /// Z.
    pub overload: f64,
    /// The last slot's on the way in, as a starting point.
    pub price: f64,
}

/// One flow. The lists have an entry for each member.
pub(super) struct Demand {
    pub class: usize,
    pub rate: f64,
    /// V, discounted by the queues.
    pub v: f64,
    pub delays: Vec<f64>,
    pub misses: Vec<f64>,
    /// The last slot's on the way in, and the result on the way out.
    pub fractions: Vec<f64>,
}

/// Where the flows go with their present fractions, in requests a second.
struct Traffic {
    flows: Vec<Vec<f64>>,
    classes: [Vec<f64>; MAX_CLASSES + 1],
}

impl Traffic {
    fn of(supply: &[Supply], demands: &[Demand]) -> Self {
        let mut classes: [Vec<f64>; _] = std::array::from_fn(|_| vec![0.0; supply.len()]);
        let flows = demands.iter().map(|demand| {
            let usable = || {
                supply
                    .iter()
                    .zip(&demand.fractions)
                    .map(|(member, fraction)| member.cells * fraction)
            };
            let per_cell = demand.rate / usable().sum::<f64>();
            let rates: Vec<_> = usable().map(|cells| cells * per_cell).collect();
            classes[demand.class]
                .iter_mut()
                .zip(&rates)
                .for_each(|(sum, rate)| *sum += rate);
            rates
        });
        Self {
            flows: flows.collect(),
            classes,
        }
    }

    fn loads(&self, supply: &[Supply]) -> Vec<f64> {
        let load = |(index, member): (usize, &Supply)| {
            self.classes.iter().map(|class| class[index]).sum::<f64>() / member.capacity
        };
        supply.iter().enumerate().map(load).collect()
    }

    /// A content misses once at a member, however many zones then ask for it there. So a flow is
    /// charged only its part of the class's misses, which draws zones together as V grows.
    fn part(&self, flow: usize, class: usize, member: usize) -> f64 {
        self.flows[flow][member] / self.classes[class][member]
    }
}

/// Alternates between the flows' choices and the members' prices until they agree.
pub(super) fn minimise(supply: &mut [Supply], demands: &mut [Demand]) {
    if demands.is_empty() {
        return;
    }
    let mut traffic = Traffic::of(supply, demands);
    let before = traffic.loads(supply);
    let parts_of = |(flow, demand): (usize, &Demand)| {
        (0..supply.len())
            .map(|at| traffic.part(flow, demand.class, at))
            .collect()
    };
    let mut parts: Vec<Vec<f64>> = demands.iter().enumerate().map(parts_of).collect();
    for _ in 0..MAX_ROUNDS {
        for (demand, parts) in demands.iter_mut().zip(&parts) {
            choose(demand, parts, supply);
        }
        traffic = Traffic::of(supply, demands);
        let mut moved = reprice(supply, &traffic.loads(supply), &before);
        for (flow, (demand, parts)) in demands.iter().zip(&mut parts).enumerate() {
            // A part falls as steeply as this with its own cost, and a longer step would overshoot.
            let step = 1.0 / (1.0 + demand.v / SOFTNESS / 2.0);
            for (member, part) in parts.iter_mut().enumerate() {
                let change = step * (traffic.part(flow, demand.class, member) - *part);
                *part += change;
                moved = moved.max(change.abs() * demand.v);
            }
        }
        if moved < 1e-5 {
            break;
        }
    }
}

fn choose(demand: &mut Demand, parts: &[f64], supply: &[Supply]) {
    let cost =
        |at: usize| demand.delays[at] + supply[at].price + demand.v * demand.misses[at] * parts[at];
    let least = (0..supply.len()).map(cost).fold(f64::MAX, f64::min);
    for (at, fraction) in demand.fractions.iter_mut().enumerate() {
        *fraction = ((least + TIE - cost(at)) / SOFTNESS).exp().min(1.0);
    }
    keep_measured(&mut demand.fractions);
}

/// A Newton step of each price towards what its load calls for. Returns the longest step.
fn reprice(supply: &mut [Supply], loads: &[f64], before: &[f64]) -> f64 {
    let gap_and_slope = |((member, load), before): ((&Supply, &f64), &f64)| {
        let excess = (member.overload + LOOK_AHEAD * (load - TARGET_LOAD)).max(0.0);
        let due = excess + INERTIA * (load - before.min(TARGET_LOAD));
        let stiffness = INERTIA + if excess > 0.0 { LOOK_AHEAD } else { 0.0 };
        (
            due - member.price,
            1.0 + stiffness * load / SOFTNESS,
            load * member.capacity,
        )
    };
    let steps: Vec<_> = supply
        .iter()
        .zip(loads)
        .zip(before)
        .map(gap_and_slope)
        .collect();
    // Moving all prices alike moves no load, so that part of the step is taken whole.
    let weighted = |value: fn(f64) -> f64| {
        steps
            .iter()
            .map(|&(gap, slope, rate)| value(gap) * rate / slope)
            .sum::<f64>()
    };
    let common = weighted(|gap| gap) / weighted(|_| 1.0);
    let mut longest = 0.0_f64;
    for (member, (gap, slope, _)) in supply.iter_mut().zip(&steps) {
        let step = ((gap - common) / slope).clamp(-SOFTNESS, SOFTNESS);
        member.price += common + step;
        longest = longest.max(step.abs());
    }
    longest
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Three zones of one member, each of capacity 100, after some slots of the same demand.
    fn settle(rates: [f64; 3], v: f64) -> (Vec<f64>, Vec<Demand>) {
        let member = |_| Supply {
            cells: 1.0,
            capacity: 100.0,
            overload: 0.0,
            price: 0.0,
        };
        let demand = |zone: usize| Demand {
            class: 0,
            rate: rates[zone],
            v,
            delays: (0..3)
                .map(|at| if at == zone { 0.1 } else { 0.4 })
                .collect(),
            misses: vec![0.4; 3],
            fractions: vec![1.0; 3],
        };
        let mut supply = [0, 1, 2].map(member);
        let mut demands = [0, 1, 2].map(demand);
        (0..20).for_each(|_| minimise(&mut supply, &mut demands));
        (
            Traffic::of(&supply, &demands).loads(&supply),
            demands.into(),
        )
    }

    #[test]
    fn flows_stay_near_while_there_is_room_and_spill_when_there_is_none() {
        let (calm, _) = settle([70.0, 10.0, 10.0], 0.15);
        assert!(calm[0] > 0.65, "{calm:?}");
        let (crowd, _) = settle([200.0, 10.0, 10.0], 0.15);
        assert!(
            (0.85..0.95).contains(&crowd[0]) && crowd[1] < 0.7,
            "{crowd:?}"
        );
    }

    #[test]
    fn too_much_demand_is_shared_evenly() {
        let (loads, _) = settle([580.0, 10.0, 10.0], 0.55);
        assert!(
            loads.iter().all(|load| (load - 2.0).abs() < 0.05),
            "{loads:?}"
        );
    }

    #[test]
    fn a_higher_v_uses_more_of_the_other_zones() {
        let remote = [0.15, 0.55, 1.0, 2.0].map(|v| settle([30.0; 3], v).1[0].fractions[1]);
        assert!(remote.is_sorted_by(|a, b| a < b), "{remote:?}");
    }
}
