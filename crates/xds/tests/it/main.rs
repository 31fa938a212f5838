//! The client and the server together, over loopback, and the wire format on its own.

#![allow(clippy::unwrap_used, reason = "helpers of tests fail as tests do")]

mod access;
mod faults;
mod format;
mod protocol;
mod purges;
mod reports;
mod support;
mod tables;
