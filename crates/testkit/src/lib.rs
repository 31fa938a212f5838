//! What the tests of several crates share.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod pool;
mod traffic;
mod wait;

pub use pool::*;
pub use traffic::*;
pub use wait::*;
