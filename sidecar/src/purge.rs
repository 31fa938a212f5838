//! A client's purge: it goes to every member, and then to the operator.
//!
//! `fan_out` sends it, `agents` keeps fills from undoing it, and `summary` tells the client. Its record waits
//! for the operator in the pool's `forwarder`.

pub(crate) mod agents;
pub(crate) mod fan_out;
pub(crate) mod forwarder;
mod summary;
