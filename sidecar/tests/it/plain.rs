//! The tests of `main.rs` again, with no splicing and no batching of writes.
#![allow(
    clippy::unwrap_used,
    clippy::panic,
    reason = "a test fails by panicking"
)]

const PLAIN_IO: bool = true;

mod bodies;
mod decoding;
mod departures;
mod faults;
mod framing;
mod gateway;
mod http;
mod limits;
mod outliers;
mod process;
mod purge;
mod selection;
mod support;
mod tls;
mod tunnels;
