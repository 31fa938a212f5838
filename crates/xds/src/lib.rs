//! The wire between Hitlane's operator and its clients, in both directions.
//!
//! ```text
//!  Server::publish ──► ADS: Cluster, ClusterLoadAssignment ──► subscribe(), stock Envoy
//!  Host::report    ◄── LRS: one report an interval         ◄── subscribe()
//!        ▲
//!        └── LRS, from each follower replica (Server::relay_to)
//!  Host::hand_over ◄── purges, through a follower likewise ◄── PurgeClient
//! ```
//!
//! A pool's whole table, settings included, travels in one `ClusterLoadAssignment`, so no client
//! ever holds new settings with old members. [`wire`] describes the resources.

mod client;
mod grpc;
mod server;
pub mod wire;

use std::time::Duration;

pub use client::{
    Ca, ClientConfig, ConfigError, Handed, OperatorUrl, PurgeClient, State, Subscription,
    Undelivered, subscribe,
};
pub use server::{Denied, Grant, Host, Server, ServerStats};

/// The longest that a server leaves one of Hitlane's own clients without a message.
pub const HEARTBEAT: Duration = Duration::from_secs(5);

/// How long a peer may be silent before its stream is replaced: three missed heartbeats.
pub const STALL: Duration = Duration::from_secs(15);
