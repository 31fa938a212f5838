//! The settings that come from the command line.

use crate::message::gateway::Gateway;

pub(crate) const DEFAULT_MAX_CONNECTIONS: u32 = 4096;

/// What the process decides for a pool. All else comes with the pool's table.
#[derive(Clone, Debug)]
pub struct Options {
    /// The client's zone. It wins over the one that the operator knows.
    pub zone: Option<String>,
    /// Set if the clients are other hosts.
    pub gateway: Option<Gateway>,
    /// Whether to log every request.
    pub access_log: bool,
    /// The most client connections.
    pub max_connections: u32,
    /// Whether to do without splicing and without batching writes.
    pub plain_io: bool,
    /// Seeds the router, for a run that can be repeated. By default the seed is random.
    pub seed: Option<u64>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            zone: None,
            gateway: None,
            access_log: false,
            max_connections: DEFAULT_MAX_CONNECTIONS,
            plain_io: false,
            seed: None,
        }
    }
}
