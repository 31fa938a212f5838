//! The leader's work: one task a pool.
//!
//! ```text
//!  membership ─► round ─► worker ─► ContentPool status, backup annotation, Events
//!  (who is        (plan,     └────► servers ─► writer ─► CacheServers
//!   there)        status)    └────► tier ─► the pods of spec.cache and spec.gateway
//! ```
//!
//! Only `worker`, `writer`, `tier` and `port` do I/O. They run side by side, so that the statuses of a thousand
//! CacheServers never hold up the table.

mod backup;
mod conditions;
pub mod context;
pub mod handle;
pub mod leader;
mod listing;
pub mod local;
mod membership;
mod overrides;
mod places;
mod port;
pub mod round;
mod servers;
mod size;
mod sizing;
#[cfg(test)]
mod tests;
mod tier;
mod worker;
mod writer;
