//! Running means for each member, which borrow from similar members where there is little to go by.

use std::collections::BTreeMap;

use crate::{MemberSpec, control::serving::Serving};

/// What is left of a slot's weight one slot later.
const KEPT: f64 = 0.85;
/// A slot with this many requests a second has half the weight of a busy one.
const HALF_WEIGHT_RATE: f64 = 10.0;
/// The weight, in busy slots, of what similar members show.
const BORROWED: f64 = 0.5;
/// A mean with less weight than this is forgotten, which bounds the table.
const FORGOTTEN: f64 = 1e-3;

#[derive(Clone, Copy, Debug, Default)]
struct Mean {
    sum: f64,
    weight: f64,
}

/// A mean for each `K` and member.
#[derive(Debug, Default)]
pub(super) struct Estimates<K>(BTreeMap<K, BTreeMap<String, Mean>>);

impl<K: Ord + Clone> Estimates<K> {
    /// Starts a new slot.
    pub fn age(&mut self) {
        self.0.retain(|_, means| {
            means.retain(|_, mean| {
                *mean = Mean {
                    sum: mean.sum * KEPT,
                    weight: mean.weight * KEPT,
                };
                mean.weight > FORGOTTEN
            });
            !means.is_empty()
        });
    }

    /// Adds a value for each member, with the request rate that it rests on.
    pub fn add(
        &mut self,
        key: &K,
        serving: &[Serving<'_>],
        samples: impl Iterator<Item = (f64, f64)>,
    ) {
        let means = self.0.entry(key.clone()).or_default();
        for (member, (value, rate)) in serving
            .iter()
            .zip(samples)
            .filter(|(_, sample)| sample.1 > 0.0)
        {
            let weight = rate / (rate + HALF_WEIGHT_RATE);
            let mean = means.entry(member.spec.name.clone()).or_default();
            mean.sum += weight * value;
            mean.weight += weight;
        }
    }

    /// The estimate for each member. Members are similar if `group` gives the same for them. A group
    /// of which nothing is known gets zero, the best value, and so is tried.
    pub fn of(
        &self,
        key: &K,
        serving: &[Serving<'_>],
        group: impl Fn(&MemberSpec) -> Option<&str>,
    ) -> Vec<f64> {
        let means = self.0.get(key);
        let own = |spec: &MemberSpec| {
            means
                .and_then(|means| means.get(&spec.name))
                .copied()
                .unwrap_or_default()
        };
        let mut groups = BTreeMap::<_, Mean>::new();
        for Serving { spec, .. } in serving {
            let pooled = groups.entry(group(spec)).or_default();
            pooled.sum += own(spec).sum;
            pooled.weight += own(spec).weight;
        }
        let estimate = |Serving { spec, .. }: &Serving<'_>| {
            let own = own(spec);
            let pooled = groups[&group(spec)];
            let typical = pooled.sum / pooled.weight.max(FORGOTTEN);
            (own.sum + BORROWED * typical) / (own.weight + BORROWED)
        };
        serving.iter().map(estimate).collect()
    }
}
