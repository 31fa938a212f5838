//! What is particular to Varnish and to nginx: the configuration that each needs in order to fill from
//! other members, and to store stripes.

pub mod nginx;
pub mod varnish;
