//! Tests of the simulator, and of routing through it.
#![allow(
    clippy::unwrap_used,
    clippy::panic,
    reason = "a test fails by panicking"
)]

mod fill;
mod outages;
mod papers;
mod quality;
mod ramp;
mod steering;
