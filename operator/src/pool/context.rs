//! What the pools' tasks share.

use std::sync::Arc;

use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client};

use crate::{
    certs::Certificates, cluster::Cluster, config::Config, counters::Counters, events::Events,
};

/// What the pools' tasks work with.
#[derive(Clone)]
pub struct Context {
    pub config: Arc<Config>,
    pub certificates: Arc<Certificates>,
    pub client: Client,
    pub cluster: Arc<Cluster>,
    pub counters: Arc<Counters>,
    pub events: Events,
    /// Those of the operator's own namespace.
    pub secrets: Api<Secret>,
}
