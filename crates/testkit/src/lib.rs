//! What the tests of several crates share.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod generated;
mod manual;
mod pool;
mod traffic;
mod wait;

pub use generated::*;
pub use manual::*;
pub use pool::*;
pub use traffic::*;
pub use wait::*;
