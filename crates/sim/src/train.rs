//! Making a rule base: rules by table lookup, then gradient descent on their terms and outputs.

use hitlane_routing::fuzzy::{Rule, RuleBase, Term, fuzzify};
use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};

mod examples;
mod options;

use examples::Example;
pub(crate) use examples::paper_rtt;
pub use options::Training;

const RTT: [&str; 5] = ["very close", "close", "not far", "far", "very far"];
const LOAD: [&str; 5] = [
    "slightly loaded",
    "lightly loaded",
    "loaded",
    "heavily loaded",
    "extremely loaded",
];
/// The output terms, from "very unlikely" to "very likely", are this far apart before training.
const OUTPUT_SPACING: f64 = 0.25;
/// The paper's alpha. Ranks are noisy labels, so a larger step only adds jitter.
const STEP: f64 = 0.005;

/// A rule base, and how far its likelihoods are from the ranks of requests that it has not seen.
#[derive(Clone, Debug)]
pub struct Trained {
    /// The result.
    pub rules: RuleBase,
    /// The root mean square error after table lookup alone.
    pub error_before: f64,
    /// The root mean square error of the result.
    pub error_after: f64,
}

/// A [`Training`] field is out of range.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidTraining(&'static str);

impl Training {
    /// Trains a rule base, and calls `on_epoch` after each pass.
    pub fn run(&self, mut on_epoch: impl FnMut()) -> Result<Trained, InvalidTraining> {
        self.check()?;
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(self.seed);
        let mut generate = |requests| -> Vec<Example> {
            (0..requests)
                .flat_map(|_| examples::request(self, &mut rng))
                .collect()
        };
        let examples = generate(self.requests);
        let unseen = generate(2_000);

        let mut base = RuleBase {
            rtt: terms(RTT, |at| at),
            // One waiting request more matters most when there are few, so low loads get narrow terms.
            load: terms(LOAD, |at| at * at),
            rules: Vec::new(),
        };
        look_up(&mut base, &examples);
        let error_before = error(&base, &unseen);
        for _ in 0..self.epochs {
            for example in &examples {
                descend(&mut base, example, STEP);
            }
            on_epoch();
        }
        round(&mut base);
        Ok(Trained {
            error_before,
            error_after: error(&base, &unseen),
            rules: base,
        })
    }

    fn check(&self) -> Result<(), InvalidTraining> {
        let checks = [
            (
                (100..=1_000_000).contains(&self.requests),
                "the requests must be from 100 to 1000000",
            ),
            (self.epochs <= 1000, "the epochs must be at most 1000"),
            (
                !self.service_time.is_zero(),
                "the service time must be longer than zero",
            ),
            (
                !self.far_rtt.is_zero(),
                "the far round trip must be longer than zero",
            ),
            (
                (1..=1000).contains(&self.queue_limit),
                "the queue limit must be from 1 to 1000",
            ),
        ];
        let failed = checks.into_iter().find(|(holds, _)| !holds);
        failed.map_or(Ok(()), |(_, message)| Err(InvalidTraining(message)))
    }
}

/// Five terms over five ranges of 0..=1, whose edges are evenly spaced before `warp`.
fn terms(names: [&str; 5], warp: fn(f64) -> f64) -> Vec<Term> {
    let term = |(index, name): (u8, &str)| {
        let [low, high] = [index, index + 1].map(|edge| warp(f64::from(edge) / 5.0));
        Term {
            name: name.into(),
            centre: low.midpoint(high),
            width: (high - low) * 0.75,
        }
    };
    (0..).zip(names).map(term).collect()
}

/// The index and degree of the term to which `value` belongs most.
fn region(terms: &[Term], value: f64) -> (usize, f64) {
    let degrees = terms.iter().map(|term| term.membership(value)).enumerate();
    degrees.fold(
        (0, 0.0),
        |best, next| if next.1 > best.1 { next } else { best },
    )
}

/// One rule for each pair of regions that holds an example.
///
/// The textbook keeps the single example of highest degree (equation 1). With labels as noisy
/// as ranks that is a lottery, so here all of them vote, each with its degree.
fn look_up(base: &mut RuleBase, examples: &[Example]) {
    #[derive(Clone, Copy, Default)]
    struct Votes {
        total: f64,
        weighted: f64,
        best: f64,
    }
    let mut table = [[Votes::default(); LOAD.len()]; RTT.len()];
    for example in examples {
        let rtt = region(&base.rtt, example.rtt);
        let load = region(&base.load, example.load);
        let votes = &mut table[rtt.0][load.0];
        let degree = rtt.1 * load.1;
        votes.total += degree;
        votes.weighted += degree * example.likelihood;
        votes.best = votes.best.max(degree);
    }
    for (rtt, row) in table.iter().enumerate() {
        for (load, votes) in row
            .iter()
            .enumerate()
            .filter(|(_, votes)| votes.best > 1e-3)
        {
            let mean = votes.weighted / votes.total;
            let likelihood = (mean / OUTPUT_SPACING).round() * OUTPUT_SPACING;
            base.rules.push(Rule {
                rtt,
                load,
                likelihood,
                degree: votes.best,
            });
        }
    }
}

/// One step down the gradient of half the squared error (equations 14 to 17).
fn descend(base: &mut RuleBase, example: &Example, step: f64) {
    let in_rtt = fuzzify(&base.rtt, Some(example.rtt));
    let in_load = fuzzify(&base.load, Some(example.load));
    let strength = |rule: &Rule<usize>| rule.degree * in_rtt[rule.rtt] * in_load[rule.load];
    let total: f64 = base.rules.iter().map(strength).sum();
    if total <= 0.0 {
        return;
    }
    let estimate = base.likelihood(Some(example.rtt), Some(example.load));
    let pull = step * (example.likelihood - estimate);
    let [mut rtt, mut load] = [[0.0; 5]; 2];
    for rule in &mut base.rules {
        let share = strength(rule) / total;
        // The derivative of the estimate by the logarithm of either membership.
        let effect = share * (rule.likelihood - estimate);
        rtt[rule.rtt] += effect;
        load[rule.load] += effect;
        rule.likelihood = (rule.likelihood + pull * share).clamp(0.0, 1.0);
    }
    let inputs = [
        (&mut base.rtt, rtt, example.rtt),
        (&mut base.load, load, example.load),
    ];
    for (terms, effects, value) in inputs {
        for (term, effect) in terms.iter_mut().zip(effects) {
            // The gradient times the squared width, so that narrow and wide terms move alike.
            let offset = value - term.centre;
            let push = 2.0 * pull * effect;
            term.centre = (term.centre + push * offset).clamp(0.0, 1.0);
            term.width = (term.width + push * offset * offset / term.width).clamp(0.01, 1.0);
        }
    }
}

fn error(base: &RuleBase, examples: &[Example]) -> f64 {
    let miss = |e: &Example| base.likelihood(Some(e.rtt), Some(e.load)) - e.likelihood;
    let squares: f64 = examples.iter().map(miss).map(|miss| miss * miss).sum();
    (squares / examples.len() as f64).sqrt()
}

/// Four decimals are more than the examples can tell, and read back exactly.
fn round(base: &mut RuleBase) {
    let inputs = base.rtt.iter_mut().chain(&mut base.load);
    let numbers = (inputs.flat_map(|term| [&mut term.centre, &mut term.width])).chain(
        base.rules
            .iter_mut()
            .flat_map(|rule| [&mut rule.likelihood, &mut rule.degree]),
    );
    numbers.for_each(|number| *number = (*number * 1e4).round() / 1e4);
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_shipped_rule_base_is_what_training_makes() {
        let trained = Training::default().run(|| ()).unwrap();
        assert_eq!(
            trained.rules.to_string(),
            include_str!("../../routing/src/fuzzy/default.json").trim_end(),
            "run `cargo run -- train --output crates/routing/src/fuzzy/default.json`"
        );
        assert_eq!(trained.rules, *RuleBase::shipped());
        assert!(trained.error_after < trained.error_before, "{trained:?}");
    }

    #[test]
    fn a_step_follows_the_numerical_gradient() {
        let example = Example {
            rtt: 0.35,
            load: 0.12,
            likelihood: 1.0,
        };
        let base = (*RuleBase::shipped()).clone();
        let loss = |base: &RuleBase| error(base, std::slice::from_ref(&example)).powi(2) / 2.0;
        let mut stepped = base.clone();
        descend(&mut stepped, &example, 1e-4);
        type Parameter = fn(&mut RuleBase) -> &mut f64;
        let parameters: [(Parameter, f64); 3] = [
            (|base| &mut base.rules[6].likelihood, 1.0),
            (|base| &mut base.rtt[1].centre, base.rtt[1].width.powi(2)),
            (|base| &mut base.load[1].width, base.load[1].width.powi(2)),
        ];
        for (parameter, scale) in parameters {
            let mut nudged = base.clone();
            let before = *parameter(&mut nudged);
            *parameter(&mut nudged) += 1e-7;
            let expected = -1e-4 * scale * (loss(&nudged) - loss(&base)) / 1e-7;
            let moved = *parameter(&mut stepped) - before;
            assert!(
                (moved / expected - 1.0).abs() < 1e-3,
                "{moved} and {expected}"
            );
        }
    }

    #[test]
    fn slow_networks_make_distance_matter_more() {
        let drop_with_distance = |service_time| {
            let training = Training {
                requests: 1_000,
                service_time,
                ..Training::default()
            };
            let rules = training.run(|| ()).unwrap().rules;
            rules.likelihood(Some(0.0), Some(0.3)) - rules.likelihood(Some(1.0), Some(0.3))
        };
        let [quick, slow] = [2, 2_000].map(|ms| drop_with_distance(Duration::from_millis(ms)));
        assert!(quick > slow + 0.3, "{quick} and {slow}");
    }
}
