//! Simulations and log replay on Hitlane's routing code.
pub mod experiments;
pub mod lru;
pub mod plot;
pub mod replay;
pub mod sizing;
pub mod train;
pub mod workload;
pub mod world;
