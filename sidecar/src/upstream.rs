//! The way to each member, and to the origin.

pub(crate) mod check;
pub(crate) mod control;
pub(crate) mod dial;
pub(crate) mod peer;
pub(crate) mod set;
