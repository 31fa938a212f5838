//! Hitlane's binaries with real Envoy, `dig` and caches, and no cluster. `e2e/run parts` runs them.
//!
//! A test whose name begins with `timed_` asserts a real rate or delay, so only `e2e/bench timed` runs it.

mod agent;
mod agreement;
mod cache;
mod conformance;
mod copies;
mod differential;
mod dns;
mod envoy;
mod fill;
mod hashing;
mod hitlane;
mod link;
mod managed;
mod migration;
mod outages;
mod picker;
mod pool;
mod prediction;
mod purges;
mod rehearsal;
mod sandbox;
mod signals;
mod site;
mod sizing;
mod stripes;
mod targets;
mod tier;
mod web;
mod websockets;
