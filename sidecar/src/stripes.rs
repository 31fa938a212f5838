//! Reads an object in stripes, and gives it to the client as one body.
//!
//! `serve` begins a read, `source` asks members for stripes, `stream` reads one of them, and `joiner` puts
//! them in order.

mod buffer;
mod joiner;
mod reader;
mod rest;
pub(crate) mod serve;
mod source;
mod stream;
