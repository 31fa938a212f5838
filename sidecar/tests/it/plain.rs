//! The tests of bodies and framing again, with no splicing and no batching of writes.
#![cfg(test)]
#![allow(
    dead_code,
    unused_imports,
    reason = "these tests need only a part of `support`"
)]

const PLAIN_IO: bool = true;

mod bodies;
mod framing;
mod support;
mod tunnels;
