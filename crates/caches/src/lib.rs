//! What is particular to Varnish and to nginx: the configuration that each needs in order to fill and to
//! store stripes, and the form in which each gives its objects to an agent.

pub mod command;
pub mod managed;
pub mod nginx;
pub mod varnish;
