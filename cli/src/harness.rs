//! A test harness on loopback: an origin, caches, an operator, sidecars and a client that all speak real HTTP.
//!
//! `hitlane demo`, the live tests and the benchmarks share it. Every part stops when it is dropped.

mod cache;
mod client;
mod operator;
mod origin;
mod server;
mod sidecar;

pub use self::cache::{Cache, Counts};
pub use self::client::{Answer, Client, Tally};
pub use self::operator::Operator;
pub use self::origin::Origin;
pub use self::sidecar::Sidecar;
