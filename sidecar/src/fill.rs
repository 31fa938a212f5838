//! A client's part in fill: its hints, its notes to agents, and a filled body on its way to the client.

pub(crate) mod cipher;
pub(crate) mod courier;
pub(crate) mod resume;
