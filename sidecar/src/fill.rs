//! Fill: the messages that pass through the caches, the listener beside a cache, and a filled body on its
//! way to a client.

pub(crate) mod control;
pub(crate) mod listener;
pub(crate) mod message;
pub(crate) mod resume;
