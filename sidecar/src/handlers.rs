//! What is done with each kind of request.

mod access_log;
pub(crate) mod envoy;
mod fences;
pub(crate) mod local_replies;
pub(crate) mod picker;
mod purge;
mod purge_summary;
pub(crate) mod request;
mod stripes;
pub(crate) mod tunnel;
mod websocket;
