//! The proxy on real sockets. Members are scripted, to show faults that real caches cannot be made to.
#![cfg(test)]

const PLAIN_IO: bool = false;

mod bodies;
mod decoding;
mod departures;
mod faults;
mod fill;
mod framing;
mod gateway;
mod http;
mod limits;
mod outliers;
mod process;
mod purge;
mod selection;
mod stripes;
mod support;
mod tls;
mod tunnels;
