//! The names and limits that both sides go by.

/// The type URL of a cluster.
pub const CLUSTERS: &str = "type.googleapis.com/envoy.config.cluster.v3.Cluster";

/// The type URL of a cluster's endpoints, which is also a pool's table.
pub const ENDPOINTS: &str = "type.googleapis.com/envoy.config.endpoint.v3.ClusterLoadAssignment";

pub(super) const WRAPPER: &str = "type.googleapis.com/envoy.service.discovery.v3.Resource";

/// The metadata namespace that Envoy's load balancers read.
pub const ENVOY_LB: &str = "envoy.lb";

/// The metadata namespace of everything that only Hitlane reads.
pub const HITLANE: &str = "hitlane.dev";

/// The key of a node's metadata that lists the clusters which a wildcard request stands for.
pub const NODE_CLUSTERS: &str = "hitlane.dev/clusters";

/// The `user_agent_name` of Hitlane's own clients.
pub const USER_AGENT: &str = "hitlane";

/// A follower's `Node.cluster`, where a sidecar has its pool. No pool can have this name.
pub(crate) const RELAY: &str = "(relay)";

/// The longest message that a client takes. The largest table that routing allows fits.
pub const MAX_TABLE_BYTES: usize = 32 << 20;

/// The longest report that a server takes.
pub const MAX_REPORT_BYTES: usize = 2 << 20;

/// A follower adds the client's name, and totals, to a report that may already be at the limit.
pub(crate) const MAX_RELAYED_BYTES: usize = MAX_REPORT_BYTES + (4 << 10);

pub(crate) const MAX_CLIENT_ID_BYTES: usize = 512;

pub(crate) const CLIENT_ID_RULE: &str = "a client id must be 1 to 512 bytes of printable ASCII";

pub(crate) fn is_client_id(id: &str) -> bool {
    (1..=MAX_CLIENT_ID_BYTES).contains(&id.len())
        && id.bytes().all(|byte| matches!(byte, b' '..=b'~'))
}
