//! One pool's state, which all its requests share.

mod doubts;
pub(crate) mod export;
pub(crate) mod health_check;
pub(crate) mod metrics;
pub(crate) mod options;
pub(crate) mod routing;
pub(crate) mod state;
mod vetting;
pub(crate) mod waiting;
