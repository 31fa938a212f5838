//! The forms in which Varnish and nginx give their objects to an agent.
#![cfg(test)]

mod nginx;
mod varnish;
