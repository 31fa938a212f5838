//! The agent: it runs beside a cache, knows what that holds, and moves objects between members.
//!
//! ```text
//! the cache ─► misses ─► search ─► another agent: calls ─► give ─► its cache, or its files
//! sidecars ─► calls ─► notes ─► index ─► transfer ─► the next owner's agent: take ─► its cache
//!                        └─► announce ─► every agent: invalidate
//! ```
//!
//! `listener` takes connections, and `tasks` runs all that goes on in the background.

mod announce;
mod cache;
mod calls;
mod checks;
pub(crate) mod config;
mod drop;
mod errors;
mod fills;
mod folder;
mod give;
mod index;
mod invalidate;
mod listener;
mod look;
pub(crate) mod managed;
mod metrics;
mod misses;
mod notes;
mod peer;
mod pool;
mod purge;
mod reload;
mod rewritten;
mod search;
mod take;
mod tasks;
mod ticket;
mod transfer;
mod upkeep;
mod wire;

pub use listener::Agent;
pub use pool::{AgentOptions, PoolAgent};
pub use reload::Reloader;
