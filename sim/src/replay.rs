//! Replaying an access log against simulated pools.

pub mod log;
pub mod text;
