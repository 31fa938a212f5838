//! How an experiment is run, and what it gives.

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};
use serde::Serialize;

use crate::plot::Chart;

/// How to run an experiment.
pub struct Run<'a> {
    /// The seed of all its randomness.
    pub seed: u64,
    /// Whether to take about a tenth of the samples, for noisier figures.
    pub quick: bool,
    /// Called with the fraction that is done.
    pub progress: &'a dyn Fn(f64),
}

impl Run<'_> {
    pub(super) fn size<T>(&self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }

    /// The seed of one of an experiment's independent parts.
    pub(super) fn seed_of(&self, part: u64) -> u64 {
        self.seed.wrapping_mul(1 << 20 | 1).wrapping_add(part)
    }

    pub(super) fn rng(&self, part: u64) -> Xoshiro256PlusPlus {
        // Streams of objects are seeded with `seed_of`, and must not be this one over again.
        Xoshiro256PlusPlus::seed_from_u64(!self.seed_of(part))
    }

    /// A function to call after each of `steps` steps of like length.
    pub(super) fn steps(&self, steps: usize) -> impl FnMut() {
        let mut done = 0.0;
        move || {
            done += 1.0;
            (self.progress)(done / steps as f64);
        }
    }
}

/// What an experiment found.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Findings {
    /// What was simulated.
    pub setting: String,
    /// The headline results.
    pub figures: Vec<Figure>,
    /// All the data.
    pub charts: Vec<Chart>,
}

/// What the paper says of a figure: a text, or `None`.
pub(super) trait Claim: Into<Option<&'static str>> {}

impl<T: Into<Option<&'static str>>> Claim for T {}

impl Findings {
    pub(super) fn new(setting: impl Into<String>) -> Self {
        Self {
            setting: setting.into(),
            ..Self::default()
        }
    }

    pub(super) fn note(
        &mut self,
        name: impl Into<String>,
        value: f64,
        unit: Unit,
        paper: impl Claim,
    ) {
        self.figures.push(Figure {
            name: name.into(),
            value,
            unit,
            paper: paper.into(),
        });
    }

    pub(super) fn fraction(&mut self, name: impl Into<String>, value: f64, paper: impl Claim) {
        self.note(name, value, Unit::Fraction, paper);
    }

    pub(super) fn seconds(&mut self, name: impl Into<String>, value: f64, paper: impl Claim) {
        self.note(name, value, Unit::Seconds, paper);
    }

    pub(super) fn number(&mut self, name: impl Into<String>, value: f64, paper: impl Claim) {
        self.note(name, value, Unit::Number, paper);
    }
}

/// One result.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Figure {
    /// What was measured.
    pub name: String,
    /// The result. NaN, which is `null` in JSON, means that it never happened.
    pub value: f64,
    /// What the value counts.
    pub unit: Unit,
    /// What the paper says of it, if anything.
    pub paper: Option<&'static str>,
}

impl Figure {
    /// The value with its unit, for people.
    pub fn shown(&self) -> String {
        let value = self.value;
        match self.unit {
            _ if !value.is_finite() => "never".into(),
            Unit::Fraction if value < 0.1 && value > 0.0 => format!("{:.2}%", value * 100.0),
            Unit::Fraction => format!("{:.1}%", value * 100.0),
            Unit::Seconds if value < 1.0 => format!("{:.0} ms", value * 1000.0),
            Unit::Seconds => format!("{value:.2} s"),
            Unit::Number if value.fract() == 0.0 => format!("{value}"),
            Unit::Number if value < 10.0 => format!("{value:.2}"),
            Unit::Number => format!("{value:.1}"),
        }
    }
}

/// What a [`Figure`]'s value counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Unit {
    /// A part of a whole, from 0 to 1.
    Fraction,
    /// Seconds.
    Seconds,
    /// Whatever its name says.
    Number,
}
