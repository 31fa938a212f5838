//! Carries out routing's decisions for one request.

pub(crate) mod attempt;
pub(crate) mod body;
pub(crate) mod driver;
pub(crate) mod meter;
pub(crate) mod relay;
pub(crate) mod study;
