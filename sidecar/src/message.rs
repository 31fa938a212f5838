//! The heads of requests and responses, apart from any connection.

pub(crate) mod error;
pub(crate) mod gateway;
pub(crate) mod head;
pub(crate) mod hop_by_hop;
pub(crate) mod secret;
pub(crate) mod target;
