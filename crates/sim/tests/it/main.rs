//! Tests of the simulator, and of routing through it.
#![cfg(test)]

mod fill;
mod outages;
mod papers;
mod quality;
mod ramp;
mod sizing;
mod steering;
