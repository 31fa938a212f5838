//! One pool's control loop, for the operator and `hitlane local` alike.
//!
//! ```text
//!  reports ─► Controller ◄─ purges
//!                │ run
//!                ▼
//!             Planner::round ─► Controller::plan ─► a Round, which the planner stores and publishes
//! ```

pub mod clock;
mod controller;
pub mod purge;

pub use controller::{Controller, Inputs, Planner, Round, TICK};
pub use hitlane_upstream::Reach;
