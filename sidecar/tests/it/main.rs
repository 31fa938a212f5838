//! The proxy on real sockets. Members are scripted, to show faults that real caches cannot be made to.
#![allow(
    clippy::unwrap_used,
    clippy::panic,
    reason = "a test fails by panicking"
)]

const PLAIN_IO: bool = false;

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
