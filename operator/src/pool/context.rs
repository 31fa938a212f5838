//! What the pools' tasks share.

use std::sync::Arc;

use kube::Client;

use crate::{cluster::Cluster, counters::Counters, events::Events};

/// What the pools' tasks work with.
#[derive(Clone)]
pub struct Context {
    pub client: Client,
    pub cluster: Arc<Cluster>,
    pub counters: Arc<Counters>,
    pub events: Events,
}
