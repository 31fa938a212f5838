//! What the tasks of one replica share.

use std::sync::Arc;

use tokio::sync::watch;

use crate::certs::Certificates;
use crate::cluster::Cluster;
use crate::config::Config;
use crate::counters::Counters;
use crate::lease::Role;

/// One replica.
pub struct Operator {
    pub config: Arc<Config>,
    pub cluster: Arc<Cluster>,
    pub certificates: Arc<Certificates>,
    pub counters: Arc<Counters>,
    pub xds: hitlane_xds::Server,
    pub role: watch::Receiver<Role>,
}

impl Operator {
    /// Once ready, a replica stays ready: with the API server away it still has tables to serve.
    pub fn why_not_ready(&self) -> Option<&'static str> {
        if self.certificates.current().is_none() {
            Some("waiting for the Secret hitlane-ca")
        } else if !self.cluster.is_synced() {
            Some("waiting for the first list of pools, servers, pods, nodes and LimitRanges")
        } else {
            None
        }
    }
}
