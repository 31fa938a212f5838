//! Purges on their way from a sidecar to the leader.

pub(crate) mod client;
pub(crate) mod server;
pub(crate) mod wire;
