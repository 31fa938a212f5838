//! Seeded streams of requests.

use hitlane_routing::Key;
use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};
use rand_distr::{Distribution, weighted::WeightedAliasIndex};

/// An endless stream of object numbers, where number `n` has a popularity of `(n + 1)^-skew`.
pub struct Zipf {
    /// `None` if there is nothing to choose from.
    ranks: Option<WeightedAliasIndex<f64>>,
    rng: Xoshiro256PlusPlus,
}

impl Zipf {
    /// A stream over the numbers below `objects`.
    pub fn new(objects: usize, skew: f64, seed: u64) -> Self {
        let weights = (1..=objects)
            .map(|rank| (rank as f64).powf(-skew))
            .collect();
        Self {
            ranks: WeightedAliasIndex::new(weights).ok(),
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }
}

impl Iterator for Zipf {
    type Item = u64;

    fn next(&mut self) -> Option<u64> {
        Some(self.ranks.as_ref()?.sample(&mut self.rng) as u64)
    }
}

/// The routing key of an object number.
pub fn key_of(object: u64) -> Key {
    Key::of_name(&object.to_le_bytes())
}
