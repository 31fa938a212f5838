//! Seeded experiments that put the papers' claims to the routing crate's own code.
//!
//! An experiment models what lies outside Hitlane: users, caches, queues and links. Every decision
//! is made by a [`hitlane_routing::Router`], a [`hitlane_routing::Control`] or the fuzzy inference
//! that they call.

use crate::world::Error;

mod autoscale;
mod bit_rate;
mod findings;
mod fuzzy;
mod lyapunov;
mod measures;
pub mod network;
mod pool;
mod scale_out;
mod spoca;
mod winner;
mod zebra;

pub use findings::{Figure, Findings, Run, Unit};

/// Every experiment.
pub const ALL: [Experiment; 8] = [
    Experiment {
        name: "scale-out",
        about: "Hit ratio while 8 caches become 12",
        body: scale_out::run,
    },
    Experiment {
        name: "autoscale",
        about: "A day with a crawl, a deploy and a peak: member-hours against origin load",
        body: autoscale::run,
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
