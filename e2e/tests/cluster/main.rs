//! Tests on a real cluster. `e2e/run` runs them; the `ignore` marks keep them out of `cargo test`.
//!
//! Three words in a test's path mean something to `e2e/run`:
//! - `exclusive`: it disturbs the operator or the API server, so it runs alone.
//! - `own_node`: it needs the harness's own node, so `e2e/run --context` leaves it out.
//! - `slow_`: it takes many minutes, so only `e2e/run slow` runs it.

mod bad_input;
mod control_plane;
mod diagnosis;
mod dns;
mod envoy;
mod examples;
mod fill;
mod gateway;
mod handoff;
mod hit_ratio;
mod identity;
mod injection;
mod managed;
mod manual;
mod metrics;
mod nodes;
mod platforms;
mod plugin;
mod plugin_proxies;
mod plugin_reach;
mod purge;
mod restart;
mod scaling;
mod volumes;
mod zones;
