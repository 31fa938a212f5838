//! The resources and reports, as Envoy's protocol buffers.
//!
//! This is a format: clients and operators of different releases run side by side, and
//! `tests/fixtures/` pins it. Add to it freely, since readers ignore what they do not know.

mod cluster;
mod error;
mod names;
mod report;
mod sample;
mod stored;
mod table;
pub mod values;

use names::WRAPPER;

use envoy_types::pb::envoy::config::core::v3::Node;
use envoy_types::pb::envoy::service::discovery::v3::{DiscoveryResponse, Resource};
use envoy_types::pb::google::protobuf;
use envoy_types::pb::google::protobuf::value::Kind;
use envoy_types::util::pack_any;
use hitlane_routing::{PoolName, Table};
use prost::Message;

pub use cluster::{Balancer, ClusterName, DESTINATION, SERVED, cluster};

pub use error::WireError;
pub(crate) use names::{
    CLIENT_ID_RULE, MAX_CLIENT_ID_BYTES, MAX_RELAYED_BYTES, RELAY, is_client_id,
};
pub use names::{
    CLUSTERS, ENDPOINTS, ENVOY_LB, HITLANE, MAX_REPORT_BYTES, MAX_TABLE_BYTES, NODE_CLUSTERS,
    USER_AGENT,
};
pub use report::{ReceivedReport, encode_report};
pub use stored::{open_table, store_table};
pub use table::{encode_table, read_table};

/// What a discovery response says to one of Hitlane's own clients.
pub(crate) enum Update {
    Heartbeat {
        zone: Option<String>,
        agent_secret: Option<String>,
    },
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
            let fields = values::section(metadata.as_ref(), HITLANE);
            let text = |name| Some(values::text(fields?, name)?.into());
            Ok(Update::Heartbeat {
                zone: text("zone"),
                agent_secret: text("agentSecret"),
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

/// xDS's heartbeat is a resource wrapper with nothing inside. This one carries the client's zone and
/// an agent's secret, which cannot go in the table because all clients share its bytes.
pub(crate) fn heartbeat(zone: Option<&str>, agent_secret: Option<&str>) -> DiscoveryResponse {
    let fields = [("zone", zone), ("agentSecret", agent_secret)].into_iter();
    let fields = values::fields(fields.filter_map(|(name, text)| Some((name, text?))));
    let metadata = zone
        .or(agent_secret)
        .map(|_| values::metadata([(HITLANE, fields)]));
    DiscoveryResponse {
        type_url: ENDPOINTS.into(),
        resources: vec![pack_any(Resource {
            metadata,
            ..Resource::default()
        })],
        ..DiscoveryResponse::default()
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
