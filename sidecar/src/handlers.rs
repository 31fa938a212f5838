//! What is done with each kind of request.

mod access_log;
pub(crate) mod envoy;
pub(crate) mod local_replies;
pub(crate) mod picker;
pub(crate) mod request;
pub(crate) mod tunnel;
mod websocket;
