//! Fuzzy selection, after "Dynamic server selection using fuzzy inference in content distribution
//! networks": a member's round-trip time and load give its likelihood of being chosen.
//!
//! The paper draws afresh for every request, which would put every content in every cache. Here a
//! likelihood becomes a usable fraction (see [`crate::table::steering`]), so the content's hash is the draw.

mod infer;
mod rules;
mod tracker;

pub use rules::{InvalidRules, Rule, RuleBase, Term, fuzzify};
pub(crate) use tracker::Tracker;

pub use infer::{Reading, fractions, scale_rtt};
