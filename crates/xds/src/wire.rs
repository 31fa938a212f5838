//! The resources and reports, as Envoy's protocol buffers.
//!
//! This is a format: clients and operators of different releases run side by side, and
//! `tests/fixtures/` pins it. Add to it freely, since readers ignore what they do not know.

mod cluster;
pub(crate) mod purge;
mod report;
mod table;
pub mod values;

use std::time::Duration;

use envoy_types::pb::envoy::config::core::v3::{Locality, Node};
use envoy_types::pb::envoy::service::discovery::v3::{DiscoveryResponse, Resource};
use envoy_types::pb::google::protobuf::{self, value::Kind};
use envoy_types::util::pack_any;
use hitlane_routing::table::TableError;
use hitlane_routing::{PoolName, Table};
use prost::Message;

use crate::ClientConfig;
pub use cluster::{Balancer, ClusterName, DESTINATION, SERVED, cluster};
pub use purge::batch_length;
pub use report::{ReceivedReport, encode_report};
pub use table::{decode_table, encode_table, read_table};

/// The type URL of a cluster.
pub const CLUSTERS: &str = "type.googleapis.com/envoy.config.cluster.v3.Cluster";
/// The type URL of a cluster's endpoints, which is also a pool's table.
pub const ENDPOINTS: &str = "type.googleapis.com/envoy.config.endpoint.v3.ClusterLoadAssignment";
const WRAPPER: &str = "type.googleapis.com/envoy.service.discovery.v3.Resource";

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

/// Why a message is not a table or a report.
#[derive(Debug, thiserror::Error)]
pub enum WireError {
    /// It is not the protocol buffer that it claims to be.
    #[error(transparent)]
    Protobuf(#[from] prost::DecodeError),
    /// A part is missing or cannot be read.
    #[error("{field}: {problem}")]
    Field {
        /// Which part.
        field: &'static str,
        /// What is wrong with it.
        problem: String,
    },
    /// It can be read, but contradicts itself.
    #[error(transparent)]
    Table(#[from] TableError),
}

impl WireError {
    fn field(field: &'static str, problem: impl ToString) -> Self {
        Self::Field {
            field,
            problem: problem.to_string().chars().take(400).collect(),
        }
    }
}

/// What a discovery response says to one of Hitlane's own clients.
pub(crate) enum Update {
    Heartbeat { zone: Option<String> },
    Table(Box<Table>),
    Missing,
}

pub(crate) fn read_update(
    pool: &PoolName,
    mut resources: Vec<protobuf::Any>,
) -> Result<Update, WireError> {
    match &mut resources[..] {
        [] => Ok(Update::Missing),
        [any] if any.type_url == WRAPPER => {
            let metadata = Resource::decode(&any.value[..])?.metadata;
            let zone = values::section(metadata.as_ref(), HITLANE)
                .and_then(|fields| values::text(fields, "zone"));
            Ok(Update::Heartbeat {
                zone: zone.map(Into::into),
            })
        }
        [any] if any.type_url == ENDPOINTS => {
            let spec = read_table(std::mem::take(&mut any.value).into())?;
            if spec.pool != *pool {
                return Err(WireError::field(
                    "cluster_name",
                    format!("{} is not {pool}", spec.pool),
                ));
            }
            Ok(Update::Table(Box::new(Table::new(spec)?)))
        }
        _ => Err(WireError::field(
            "resources",
            "expected one ClusterLoadAssignment",
        )),
    }
}

/// xDS's heartbeat is a resource wrapper with nothing inside. This one carries the client's zone,
/// which cannot go in the table because all clients share its bytes.
pub(crate) fn heartbeat(zone: Option<&str>) -> DiscoveryResponse {
    let metadata = zone.map(|zone| values::metadata([(HITLANE, values::fields([("zone", zone)]))]));
    DiscoveryResponse {
        type_url: ENDPOINTS.into(),
        resources: vec![pack_any(Resource {
            metadata,
            ..Resource::default()
        })],
        ..DiscoveryResponse::default()
    }
}

pub(crate) fn node(config: &ClientConfig, cluster: String) -> Node {
    Node {
        id: config.client_id.clone(),
        cluster,
        locality: config.zone.clone().map(|zone| Locality {
            zone,
            ..Locality::default()
        }),
        user_agent_name: USER_AGENT.into(),
        ..Node::default()
    }
}

/// The clusters that a node's metadata names, as a list or as one string.
pub(crate) fn wanted_clusters(node: &Node) -> Vec<String> {
    let listed = node
        .metadata
        .as_ref()
        .and_then(|all| all.fields.get(NODE_CLUSTERS));
    let names = match listed.and_then(|value| value.kind.as_ref()) {
        Some(Kind::ListValue(list)) => list.values.iter().collect(),
        _ => Vec::from_iter(listed),
    };
    names
        .into_iter()
        .filter_map(values::as_text)
        .map(Into::into)
        .collect()
}

pub(crate) fn to_proto_duration(duration: Duration) -> protobuf::Duration {
    protobuf::Duration {
        seconds: duration.as_secs().try_into().unwrap_or(i64::MAX),
        nanos: duration.subsec_nanos().cast_signed(),
    }
}

pub(crate) fn from_proto_duration(duration: protobuf::Duration) -> Duration {
    Duration::from_secs(duration.seconds.try_into().unwrap_or(0))
        .saturating_add(Duration::from_nanos(duration.nanos.try_into().unwrap_or(0)))
}
