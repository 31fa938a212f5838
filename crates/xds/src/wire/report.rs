//! A client's report as a `LoadStatsRequest`.
//!
//! LRS has no field for a hit, and its named metrics would cost about 250 bytes for each member.
//! So the totals go in the standard fields, and the detail goes as JSON in one endpoint's metadata:
//! `{"zone":"a","step":7,"members":[["varnish-0",[12,9,3]]]}`. A list of counts
//! leaves out its trailing zeros, and a reader ignores entries past those that it knows.

use envoy_types::pb::envoy::config::core::v3::{Locality, Node};
use envoy_types::pb::envoy::config::endpoint::v3::{
    ClusterStats, UpstreamEndpointStats, UpstreamLocalityStats,
};
use envoy_types::pb::envoy::service::load_stats::v3::LoadStatsRequest;
use hitlane_routing::purge::CopyFetch;
use hitlane_routing::report::{ContentReport, Flow, MemberReport, Responses};
use hitlane_routing::signal::Source;
use hitlane_routing::table::MAX_MEMBERS;
use hitlane_routing::table::moves::Proposal;
use hitlane_routing::{Counts, PoolName, Report, TrafficReport, fill, stripes};
use serde::{Deserialize, Serialize};

use super::sample::PackedSample;
use super::{CLIENT_ID_RULE, HITLANE, WireError, is_client_id, values};

/// A report can name members that have just left, beside the present ones.
const MAX_REPORTED_MEMBERS: usize = 2 * MAX_MEMBERS;

/// The longest zone or member's name. No table has one of over 253 bytes.
const MAX_NAME_BYTES: usize = 512;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Detail {
    zone: Option<String>,
    step: u64,
    members: Vec<(String, Vec<u64>)>,
    /// A member, a class of content, and their counts.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    flows: Vec<(String, u8, Vec<u64>)>,
    /// A digit for each member: the place of its hit signal in [`Source::ALL`], or `-`.
    #[serde(skip_serializing_if = "String::is_empty")]
    signals: String,
    /// A content, its readers and its bytes.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    contents: Vec<[u64; 3]>,
    /// The requests for each of `contents`, if some had more than readers.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    requests: Vec<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    proposals: Vec<Proposal>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    silent: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    fill: Option<FillDetail>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    copies: Vec<CopyFetch>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    stripes: Vec<stripes::Evidence>,
    #[serde(skip_serializing_if = "Option::is_none")]
    responses: Option<Responses>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    ejected: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sampled: Option<PackedSample>,
}

#[derive(Default, Serialize, Deserialize)]
struct FillDetail {
    #[serde(flatten)]
    searches: fill::Searches,
    /// Set by an agent.
    #[serde(skip_serializing_if = "Option::is_none")]
    agent: Option<Vec<fill::AgentReport>>,
}

/// The order on the wire. New counts go at the end.
fn slots(counts: &mut Counts) -> [&mut u64; 11] {
    let Counts {
        requests,
        hits,
        misses,
        bytes,
        latency_micros,
        unknown,
        errors,
        copies,
        copy_misses,
        fills,
        server_errors,
    } = counts;
    [
        requests,
        hits,
        misses,
        bytes,
        latency_micros,
        unknown,
        errors,
        copies,
        copy_misses,
        fills,
        server_errors,
    ]
}

fn flow_slots(flow: &mut Flow) -> [&mut u64; 4] {
    let Flow {
        member: _,
        class: _,
        sent,
        answered,
        hits,
        misses,
    } = flow;
    [sent, answered, hits, misses]
}

fn pack<const N: usize>(slots: [&mut u64; N]) -> Vec<u64> {
    let used = slots
        .iter()
        .rposition(|count| **count != 0)
        .map_or(0, |last| last + 1);
    slots[..used].iter().map(|count| **count).collect()
}

fn unpack<const N: usize>(counts: &[u64], slots: [&mut u64; N]) {
    slots
        .into_iter()
        .zip(counts)
        .for_each(|(slot, &count)| *slot = count);
}

/// A report on `pool`. A follower also names the `client`, and with no `report` says that it left.
pub fn encode_report(
    pool: &PoolName,
    client: Option<&str>,
    report: Option<&Report>,
) -> LoadStatsRequest {
    LoadStatsRequest {
        node: client.map(|id| Node {
            id: id.into(),
            ..Node::default()
        }),
        cluster_stats: vec![ClusterStats {
            cluster_name: pool.to_string(),
            upstream_locality_stats: report.map(locality_stats).into_iter().collect(),
            ..ClusterStats::default()
        }],
    }
}

fn traffic_detail(report: &TrafficReport) -> Detail {
    let TrafficReport {
        zone,
        members,
        step,
        proposals,
        flows,
        contents,
        signals,
        fill,
        copy_fetches,
        stripes,
        responses,
        ejected,
        sampled,
    } = report;
    let digit = |source: &Option<Source>| source.map_or('-', |source| (b'0' + source as u8).into());
    Detail {
        zone: zone.clone(),
        step: *step,
        signals: signals.iter().map(digit).collect(),
        contents: contents
            .iter()
            .map(|of| [of.content, of.readers, of.bytes])
            .collect(),
        copies: copy_fetches.clone(),
        stripes: stripes.clone(),
        responses: Some(*responses).filter(|it| it.total > 0),
        ejected: ejected.clone(),
        sampled: sampled.as_ref().map(PackedSample::from),
        silent: false,
        fill: (*fill != fill::Searches::default()).then_some(FillDetail {
            searches: *fill,
            agent: None,
        }),
        requests: match contents.iter().all(|of| of.requests == of.readers) {
            true => Vec::new(),
            false => contents.iter().map(|of| of.requests).collect(),
        },
        proposals: proposals.clone(),
        members: members
            .iter()
            .map(|member| (member.name.clone(), pack(slots(&mut member.counts.clone()))))
            .collect(),
        flows: flows
            .iter()
            .map(|flow| {
                (
                    flow.member.clone(),
                    flow.class,
                    pack(flow_slots(&mut flow.clone())),
                )
            })
            .collect(),
    }
}

fn locality_stats(report: &Report) -> UpstreamLocalityStats {
    let mut total = Counts::default();
    let mut detail = Detail::default();
    match report {
        Report::Traffic(traffic) => {
            traffic.members.iter().for_each(|it| total.add(&it.counts));
            detail = traffic_detail(traffic);
        }
        Report::Agent(reports) => detail.fill.get_or_insert_default().agent = Some(reports.clone()),
        Report::SilentClients => detail.silent = true,
    }
    let json = serde_json::to_string(&detail).unwrap_or_default();
    UpstreamLocalityStats {
        locality: detail.zone.map(|zone| Locality {
            zone,
            ..Locality::default()
        }),
        total_successful_requests: total.requests,
        total_error_requests: total.errors,
        total_issued_requests: total.requests.saturating_add(total.errors),
        upstream_endpoint_stats: vec![UpstreamEndpointStats {
            metadata: Some(values::fields([(HITLANE, json)])),
            ..UpstreamEndpointStats::default()
        }],
        ..UpstreamLocalityStats::default()
    }
}

/// The parts of a `LoadStatsRequest` that a server reads.
///
/// Each repeated field is declared as a single one here. Decoded as the real type, two bytes could
/// stand for a structure of hundreds, and one message could take all of the operator's memory.
#[derive(Clone, PartialEq, prost::Message)]
pub struct ReceivedReport {
    #[prost(message, optional, tag = "1")]
    node: Option<Sender>,
    #[prost(message, optional, tag = "2")]
    cluster_stats: Option<OfCluster>,
}

#[derive(Clone, PartialEq, prost::Message)]
struct Sender {
    #[prost(string, tag = "1")]
    id: String,
}

#[derive(Clone, PartialEq, prost::Message)]
struct OfCluster {
    #[prost(string, tag = "1")]
    cluster_name: String,
    #[prost(message, optional, tag = "2")]
    upstream_locality_stats: Option<OfLocality>,
}

#[derive(Clone, PartialEq, prost::Message)]
struct OfLocality {
    #[prost(message, optional, tag = "7")]
    upstream_endpoint_stats: Option<OfEndpoint>,
}

#[derive(Clone, PartialEq, prost::Message)]
struct OfEndpoint {
    #[prost(message, optional, tag = "6")]
    metadata: Option<Fields>,
}

#[derive(Clone, PartialEq, prost::Message)]
struct Fields {
    #[prost(message, optional, tag = "1")]
    entry: Option<Entry>,
}

#[derive(Clone, PartialEq, prost::Message)]
struct Entry {
    #[prost(message, optional, tag = "2")]
    value: Option<Text>,
}

#[derive(Clone, PartialEq, prost::Message)]
struct Text {
    #[prost(string, tag = "3")]
    string_value: String,
}

impl ReceivedReport {
    /// The pool and the client that a follower is reporting for.
    pub fn source(&self) -> Result<(PoolName, &str), WireError> {
        let pool = self
            .cluster_stats
            .as_ref()
            .map_or("", |stats| &stats.cluster_name);
        let pool = pool
            .parse()
            .map_err(|why| WireError::field("cluster_name", why))?;
        match &self.node {
            Some(node) if is_client_id(&node.id) => Ok((pool, &node.id)),
            _ => Err(WireError::field("node.id", CLIENT_ID_RULE)),
        }
    }

    /// The report, or `None` if the message has none. Whether its figures can be true is for
    /// [`hitlane_routing::Control::record`] to say.
    pub fn report(&self) -> Result<Option<Report>, WireError> {
        let Some(detail) = self.detail() else {
            return Ok(None);
        };
        // Each member opens two lists, so this bounds what the parser builds before it starts.
        if detail.bytes().filter(|&byte| byte == b'[').count() > 3 * MAX_REPORTED_MEMBERS {
            return Err(WireError::field("report", "too many members"));
        }
        let Detail {
            zone,
            step,
            requests,
            proposals,
            members,
            flows,
            signals,
            contents,
            silent,
            fill,
            copies,
            stripes,
            responses,
            ejected,
            sampled,
        } = serde_json::from_str(detail).map_err(|why| WireError::field("report", why))?;
        let is_overlong = (zone.iter())
            .chain(members.iter().map(|(name, _)| name))
            .chain(flows.iter().map(|(name, ..)| name))
            .chain(
                proposals
                    .iter()
                    .flat_map(|it| it.to.iter().chain([&it.from])),
            )
            .chain(copies.iter().map(|copy| &copy.member))
            .chain(stripes.iter().map(|evidence| &evidence.member))
            .chain(&ejected)
            .any(|name| name.len() > MAX_NAME_BYTES);
        if is_overlong {
            let problem = format!("a zone or a member's name is over {MAX_NAME_BYTES} bytes");
            return Err(WireError::field("report", problem));
        }
        let fill = fill.unwrap_or_default();
        if silent {
            return Ok(Some(Report::SilentClients));
        } else if let Some(reports) = fill.agent {
            return Ok(Some(Report::Agent(reports)));
        }
        let source = |digit: char| Source::ALL.get(digit.to_digit(10)? as usize).copied();
        let signals = signals.chars().take(members.len()).map(source).collect();
        let members = members.into_iter().map(|(name, counts)| {
            let mut member = MemberReport {
                name,
                ..MemberReport::default()
            };
            unpack(&counts, slots(&mut member.counts));
            member
        });
        let flows = flows.into_iter().map(|(member, class, counts)| {
            let mut flow = Flow {
                member,
                class,
                ..Flow::default()
            };
            unpack(&counts, flow_slots(&mut flow));
            flow
        });
        let report = TrafficReport {
            zone,
            step,
            members: members.collect(),
            signals,
            proposals,
            flows: flows.collect(),
            contents: (contents.into_iter().enumerate())
                .map(|(place, [content, readers, bytes])| ContentReport {
                    content,
                    requests: requests.get(place).copied().unwrap_or(readers),
                    readers,
                    bytes,
                })
                .collect(),
            fill: fill.searches,
            copy_fetches: copies,
            stripes,
            responses: responses.unwrap_or_default(),
            ejected,
            sampled: sampled.map(Into::into),
        };
        Ok(Some(report.into()))
    }

    fn detail(&self) -> Option<&str> {
        let locality = self
            .cluster_stats
            .as_ref()?
            .upstream_locality_stats
            .as_ref()?;
        let fields = locality
            .upstream_endpoint_stats
            .as_ref()?
            .metadata
            .as_ref()?;
        Some(&fields.entry.as_ref()?.value.as_ref()?.string_value)
    }
}
