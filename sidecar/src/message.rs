//! The heads of requests and responses, apart from any connection.

pub(crate) mod decoder;
pub(crate) mod error;
pub(crate) mod fill;
pub(crate) mod gateway;
pub(crate) mod head;
pub(crate) mod header_case;
pub(crate) mod hop_by_hop;
pub(crate) mod response;
pub(crate) mod target;

/// The largest head of a request or a response, which is also the most that a connection buffers.
pub(crate) const MAX_HEAD_BYTES: usize = 64 << 10;
