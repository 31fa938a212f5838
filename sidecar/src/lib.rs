//! Hitlane's proxy. It holds no Kubernetes permissions, and connects only to its pools' members
//! and declared origins.
//!
//! ```text
//! listener ─► forward ─► call ─► upstream ─► member
//!                │         │ failover, trials, copies
//!                │         ▼
//!                └──────► Proxy (Router) ◄── tables, reports ──► follow ◄─► operator
//! ```
//!
//! One task carries a request from the client's socket to the member's and back. A member's
//! connection has no task of its own: whoever has borrowed it drives it.

pub mod admin;
pub mod args;
mod body;
mod call;
mod ejection;
mod error;
pub mod ext_proc;
mod follow;
mod forward;
mod gateway;
mod headers;
mod listener;
mod metrics;
mod proxy;
mod purge;
pub mod run;
pub mod signals;
mod sips;
mod socket;
mod upstream;

pub use follow::Follower;
pub use gateway::Gateway;
pub use proxy::{Options, Proxy};
pub use upstream::TlsError;
