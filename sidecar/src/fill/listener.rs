//! The fill listener: it runs beside a cache, and takes its misses to the members that a hint names.
//!
//! `accept` takes connections, `steps` says what each request from the cache means, `search` asks other
//! members, and `wire` speaks HTTP to the cache. `checks` finds out whether that is configured.

mod accept;
mod checks;
mod metrics;
mod search;
mod state;
mod steps;
mod wire;

pub use accept::FillListener;
pub use state::Filler;
