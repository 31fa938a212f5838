//! Hitlane's Kubernetes operator.
//!
//! ```text
//!  Pods, Nodes, CacheServers ─► pool::Worker (leader only) ─► ContentPool status ─┐
//!                                   ▲             └─► CacheServers, Events        │ watch
//!                                reports                                          ▼
//!  sidecars ◄──────────── xDS over TLS, on every replica ◄──────────────── cluster::Cluster
//! ```
//!
//! A table is published only once it has been read back from status, so every replica serves the
//! same one, and nothing that a client has routed by can be lost in a crash. Followers relay their
//! clients' reports to the leader. Every replica serves the injection webhook.

mod api;
mod auth;
mod certs;
mod cluster;
mod config;
mod container;
mod counters;
pub mod dns;
mod events;
mod host;
mod inject;
mod lease;
mod listen;
mod made;
mod metrics;
mod node;
mod operator;
mod pod;
mod pool;
mod purge;
mod quantity;
mod rate_limiter;
mod rollout;
mod run;
mod store;
mod web;

pub use config::Config;
pub use inject::by_hand::Template;
pub use pod::{drain_time, lingers};
pub use pool::local::describe;
pub use run::run;
