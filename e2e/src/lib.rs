//! What the cluster tests are written with.
//!
//! ```text
//! test ── kubectl, helm, API ──► API server ── pod proxy ──► hitlane-testbed client
//!                                                                  │ 127.0.0.1:15080
//!                       hitlane-testbed origin ◄── Varnish ◄── sidecar
//! ```
//!
//! A test reaches the cluster only through its API server, and all traffic is made by pods, so the
//! same test runs on any cluster. It is the one that `e2e/run` names in `HITLANE_E2E_CONTEXT`: the
//! current kubectl context is never used.
//!
//! Everything blocks. Start from [`Scenario`] and [`Stack`].

pub mod api;
pub mod command;
mod files;
pub mod manifests;
pub mod network;
pub mod promises;
pub mod release;
mod scenario;
mod stack;
pub mod testbed;
mod traffic;
pub mod usage;
mod wait;

pub use files::write_at_once;
pub use hitlane_e2e_macros::{sandboxed, scenario};
pub use scenario::Scenario;
pub use stack::{Layout, Stack};
pub use traffic::{Client, Origin};
pub use wait::{holds_for, until, until_true, until_within};
