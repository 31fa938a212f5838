//! Simulations and log replay on Hitlane's routing code.
pub mod plot;
pub mod replay;
