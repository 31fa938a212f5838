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
mod purge;
mod server;
mod timing;
pub mod wire;

pub use client::{
    Ca, ClientConfig, ClientState, ConfigError, OperatorUrl, Subscription, subscribe,
};
pub use purge::client::{Handed, PurgeClient, Undelivered};
pub use purge::wire::batch_length;
pub use server::{Denied, Grant, Host, Server, ServerStats};
pub use timing::{HEARTBEAT, STALL};
