//! Reads an object in stripes, and gives it to the client as one body.
//!
//! `source` asks members for stripes, `stream` reads one of them, and `joiner` puts them in order.

mod buffer;
pub(crate) mod joiner;
mod reader;
mod rest;
pub(crate) mod source;
mod stream;
