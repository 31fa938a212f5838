//! Seeded experiments that put the papers' claims to the routing crate's own code.
//!
//! An experiment models what lies outside Hitlane: users, caches, queues and links. Every decision
//! is made by a [`hitlane_routing::Router`], a [`hitlane_routing::Control`] or the fuzzy inference
//! that they call.

use std::sync::Arc;

use hitlane_routing::{Control, MemberSpec, Plan, Settings, Table, TableSpec};
use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};
use serde::Serialize;

use crate::{plot::Chart, world::Error};

mod bit_rate;
mod fuzzy;
mod lyapunov;
pub mod network;
mod scale_out;
mod spoca;
mod winner;
mod zebra;

/// Every experiment.
pub const ALL: [Experiment; 7] = [
    Experiment {
        name: "scale-out",
        about: "Hit ratio while 8 caches become 12",
        body: scale_out::run,
    },
    Experiment {
        name: "go-with-the-winner",
        about: "Convergence and failures by window, spread and skew",
        body: winner::run,
    },
    Experiment {
        name: "max-bit-rate",
        about: "Rounds until every stream has its rate, as the pool grows",
        body: bit_rate::run,
    },
    Experiment {
        name: "spoca",
        about: "Misses against round robin, a newcomer's share, and the popularity window",
        body: spoca::run,
    },
    Experiment {
        name: "zebra",
        about: "Cross-zone bytes and origin load in the three locality modes",
        body: zebra::run,
    },
    Experiment {
        name: "fuzzy",
        about: "Fuzzy selection against random, in-zone and static choice",
        body: fuzzy::run,
    },
    Experiment {
        name: "lyapunov",
        about: "A flash crowd in one zone, and what V trades",
        body: lyapunov::run,
    },
];

/// One experiment.
#[derive(Clone, Copy, Debug)]
pub struct Experiment {
    /// What `hitlane simulate` calls it.
    pub name: &'static str,
    /// What it shows, in a line.
    pub about: &'static str,
    body: fn(&Run<'_>) -> Result<Findings, Error>,
}

impl Experiment {
    /// Runs it. The same seed and size give the same findings.
    pub fn run(&self, run: &Run<'_>) -> Result<Findings, Error> {
        (self.body)(run)
    }
}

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
    fn size<T>(&self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }

    /// The seed of one of an experiment's independent parts.
    fn seed_of(&self, part: u64) -> u64 {
        self.seed.wrapping_mul(1 << 20 | 1).wrapping_add(part)
    }

    fn rng(&self, part: u64) -> Xoshiro256PlusPlus {
        // Streams of objects are seeded with `seed_of`, and must not be this one over again.
        Xoshiro256PlusPlus::seed_from_u64(!self.seed_of(part))
    }

    /// A function to call after each of `steps` steps of like length.
    fn steps(&self, steps: usize) -> impl FnMut() {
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

impl Findings {
    fn new(setting: impl Into<String>) -> Self {
        Self {
            setting: setting.into(),
            ..Self::default()
        }
    }

    fn note(
        &mut self,
        name: impl Into<String>,
        value: f64,
        unit: Unit,
        paper: impl Into<Option<&'static str>>,
    ) {
        self.figures.push(Figure {
            name: name.into(),
            value,
            unit,
            paper: paper.into(),
        });
    }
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

/// The table of a new pool whose members have these weights, in this order.
fn table(settings: Settings, weights: impl IntoIterator<Item = u32>) -> Result<Arc<Table>, Error> {
    grown_table(&mut Plan::default(), settings, weights)
}

/// The table after `plan` has been brought up to date with these members.
fn grown_table(
    plan: &mut Plan,
    settings: Settings,
    weights: impl IntoIterator<Item = u32>,
) -> Result<Arc<Table>, Error> {
    let member = |(index, weight): (usize, u32)| {
        let name = format!("cache-{index}");
        Ok(MemberSpec {
            weight,
            ..MemberSpec::new(&name, format!("{name}:80").parse()?)
        })
    };
    let members = weights
        .into_iter()
        .enumerate()
        .map(member)
        .collect::<Result<Vec<_>, Error>>()?;
    let outcome = Control::default().reconcile(plan, &members, &settings, 0);
    *plan = outcome.plan;
    let spec = TableSpec::assemble(
        "experiment".parse()?,
        plan,
        &members,
        settings,
        outcome.steering,
    );
    Ok(Arc::new(Table::new(spec)?))
}

/// NaN if there are no values.
fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) = values
        .into_iter()
        .fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}

fn share(part: impl IntoIterator<Item = bool>) -> f64 {
    mean(part.into_iter().map(f64::from))
}

fn highest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::NAN, f64::max)
}

fn lowest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::NAN, f64::min)
}
