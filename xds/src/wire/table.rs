//! A pool's table as one `ClusterLoadAssignment`.
//!
//! ```text
//! endpoints[0]   no endpoints     hitlane.dev: step, settings, steering, members, unlisted
//! endpoints[1..] one for each zone
//!   lb_endpoint  address, weight, health
//!                envoy.lb:    hash_key (the member's name)
//!                hitlane.dev: position, phase, intervals, next (during a handoff)
//! ```
//!
//! `unlisted` holds the members that Envoy must not be given as endpoints: it refuses a DNS name
//! there, and of two endpoints with one address it would keep whichever came first.

use std::collections::{BTreeMap, HashSet};
use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use envoy_types::pb::envoy::config::core::v3 as core;
use envoy_types::pb::envoy::config::core::v3::socket_address::PortSpecifier;
use envoy_types::pb::envoy::config::endpoint::v3::lb_endpoint::HostIdentifier;
use envoy_types::pb::envoy::config::endpoint::v3::{
    ClusterLoadAssignment, Endpoint, LbEndpoint, LocalityLbEndpoints,
};
use envoy_types::pb::google::protobuf::{Struct, UInt32Value};
use hitlane_routing::plan::CELLS_PER_WEIGHT;
use hitlane_routing::{Address, Intervals, Member, Phase, TableSpec};
use serde::de::DeserializeOwned;
use serde::de::value::StrDeserializer;
use serde::{Deserialize, Serialize};

use super::{ENVOY_LB, HITLANE, WireError, values};

#[derive(Serialize, Deserialize)]
struct Unlisted {
    position: usize,
    name: String,
    address: Address,
    zone: Option<String>,
    phase: Phase,
    intervals: Intervals,
    next: Intervals,
}

/// The resource that both sidecars and Envoy get for a pool.
pub fn encode_table(spec: &TableSpec) -> ClusterLoadAssignment {
    let (mut listed, mut unlisted) = split_by_address(spec);
    unlisted.extend(listed.extract_if(.., |(_, member)| member.address.ip().is_none()));
    let unlisted: Vec<_> = unlisted
        .into_iter()
        .map(|(position, member)| {
            let Member {
                name,
                address,
                zone,
                phase,
                intervals,
                next,
            } = member.clone();
            Unlisted {
                position,
                name,
                address,
                zone,
                phase,
                intervals,
                next,
            }
        })
        .collect();
    let pool_wide = values::fields([
        ("step", spec.step.to_string()),
        ("settings", json(&spec.settings)),
        ("steering", json(&spec.steering)),
        ("members", spec.members.len().to_string()),
        ("unlisted", json(&unlisted)),
    ]);
    let head = LocalityLbEndpoints {
        // Envoy refuses a locality that appears twice, and members may have no zone.
        locality: Some(core::Locality {
            sub_zone: HITLANE.into(),
            ..core::Locality::default()
        }),
        metadata: Some(values::metadata([(HITLANE, pool_wide)])),
        ..LocalityLbEndpoints::default()
    };
    let mut assignment = assignment(spec, &listed, |position, member| {
        let always = [
            ("position", position.to_string()),
            ("phase", json(&member.phase).trim_matches('"').to_owned()),
            ("intervals", member.intervals.to_string()),
        ];
        let next = (member.next != member.intervals).then(|| ("next", member.next.to_string()));
        Some(values::fields(always.into_iter().chain(next)))
    });
    assignment.endpoints.insert(0, head);
    assignment
}

type Placed<'a> = (usize, &'a Member);

/// One member for each address, and the rest. A pod's address can pass to another pod while the
/// first is still listed as down, so a member that serves comes before one that does not.
pub(super) fn split_by_address(spec: &TableSpec) -> (Vec<Placed<'_>>, Vec<Placed<'_>>) {
    let mut members: Vec<_> = spec.members.iter().enumerate().collect();
    members.sort_by_key(|(_, member)| (member.intervals.is_empty(), member.phase == Phase::Down));
    let mut seen = HashSet::new();
    members
        .into_iter()
        .partition(|(_, member)| seen.insert(&member.address))
}

/// `members` as Envoy reads them, each with what `extra` adds for Hitlane's clients.
pub(super) fn assignment(
    spec: &TableSpec,
    members: &[Placed<'_>],
    extra: impl Fn(usize, &Member) -> Option<Struct>,
) -> ClusterLoadAssignment {
    // Weights follow the cells held now, so Envoy ramps a member up and down with the handoff.
    // Their sum has to fit in 32 bits.
    let cells: u64 = members
        .iter()
        .map(|(_, member)| member.intervals.len())
        .sum();
    let unit = CELLS_PER_WEIGHT.max(cells >> 31);
    let mut zones = BTreeMap::<&str, Vec<LbEndpoint>>::new();
    for &(position, member) in members {
        let weight = u32::try_from(member.intervals.len() / unit)
            .unwrap_or(u32::MAX)
            .max(1);
        let hash_key = (ENVOY_LB, values::fields([("hash_key", &member.name)]));
        let extra = extra(position, member).map(|fields| (HITLANE, fields));
        zones
            .entry(member.zone.as_deref().unwrap_or_default())
            .or_default()
            .push(LbEndpoint {
                host_identifier: Some(HostIdentifier::Endpoint(endpoint(&member.address))),
                health_status: health(member).into(),
                load_balancing_weight: Some(UInt32Value { value: weight }),
                metadata: Some(values::metadata([hash_key].into_iter().chain(extra))),
            });
    }
    let localities = zones
        .into_iter()
        .map(|(zone, lb_endpoints)| LocalityLbEndpoints {
            locality: Some(core::Locality {
                zone: zone.into(),
                ..core::Locality::default()
            }),
            lb_endpoints,
            ..LocalityLbEndpoints::default()
        });
    ClusterLoadAssignment {
        cluster_name: spec.pool.to_string(),
        endpoints: localities.collect(),
        ..ClusterLoadAssignment::default()
    }
}

fn health(member: &Member) -> core::HealthStatus {
    match member.phase {
        Phase::Down => core::HealthStatus::Unhealthy,
        _ if member.intervals.is_empty() && member.next.is_empty() => core::HealthStatus::Draining,
        _ => core::HealthStatus::Healthy,
    }
}

fn endpoint(address: &Address) -> Endpoint {
    let socket = core::SocketAddress {
        address: address.host().into(),
        port_specifier: Some(PortSpecifier::PortValue(address.port().into())),
        ..core::SocketAddress::default()
    };
    let address = Some(core::address::Address::SocketAddress(socket));
    Endpoint {
        address: Some(core::Address { address }),
        ..Endpoint::default()
    }
}

fn json(value: &impl Serialize) -> String {
    // Only a map whose keys are not text could fail. Clients would refuse the empty result.
    serde_json::to_string(value).unwrap_or_default()
}

/// Reads a table back. Whether it makes sense is for [`hitlane_routing::Table::new`] to say.
pub fn decode_table(assignment: &ClusterLoadAssignment) -> Result<TableSpec, WireError> {
    let pool_wide = assignment
        .endpoints
        .iter()
        .find_map(|locality| values::section(locality.metadata.as_ref(), HITLANE))
        .ok_or_else(|| WireError::field("settings", "missing"))?;
    let mut members: Vec<_> = from_json::<Vec<Unlisted>>(pool_wide, "unlisted")?
        .into_iter()
        .map(
            |Unlisted {
                 position,
                 name,
                 address,
                 zone,
                 phase,
                 intervals,
                 next,
             }| {
                (
                    position,
                    Member {
                        name,
                        address,
                        zone,
                        phase,
                        intervals,
                        next,
                    },
                )
            },
        )
        .collect();
    for locality in &assignment.endpoints {
        let zone = locality
            .locality
            .as_ref()
            .map(|at| &at.zone)
            .filter(|zone| !zone.is_empty());
        for endpoint in &locality.lb_endpoints {
            members.push(decode_member(endpoint, zone.cloned())?);
        }
    }
    members.sort_by_key(|&(position, _)| position);
    // A table that has lost a member is valid in every other way, and would move its keys.
    let expected: usize = parse(pool_wide, "members")?;
    if !members
        .iter()
        .map(|&(position, _)| position)
        .eq(0..expected)
    {
        return Err(WireError::field(
            "members",
            format!("expected each of {expected} once"),
        ));
    }
    Ok(TableSpec {
        pool: assignment
            .cluster_name
            .parse()
            .map_err(|why| WireError::field("cluster_name", why))?,
        step: parse(pool_wide, "step")?,
        settings: from_json(pool_wide, "settings")?,
        steering: from_json(pool_wide, "steering")?,
        members: members.into_iter().map(|(_, member)| member).collect(),
    })
}

fn decode_member(
    endpoint: &LbEndpoint,
    zone: Option<String>,
) -> Result<(usize, Member), WireError> {
    let section = |namespace| {
        values::section(endpoint.metadata.as_ref(), namespace)
            .ok_or_else(|| WireError::field(namespace, "missing from an endpoint's metadata"))
    };
    let fields = section(HITLANE)?;
    let intervals: Intervals = parse(fields, "intervals")?;
    let socket = socket(endpoint).ok_or_else(|| WireError::field("address", "not IP:PORT"))?;
    let phase = StrDeserializer::<serde::de::value::Error>::new(text(fields, "phase")?);
    let member = Member {
        name: text(section(ENVOY_LB)?, "hash_key")?.into(),
        address: socket
            .try_into()
            .map_err(|why| WireError::field("address", why))?,
        zone,
        phase: Phase::deserialize(phase).map_err(|why| WireError::field("phase", why))?,
        next: if fields.fields.contains_key("next") {
            parse(fields, "next")?
        } else {
            intervals.clone()
        },
        intervals,
    };
    Ok((parse(fields, "position")?, member))
}

fn socket(endpoint: &LbEndpoint) -> Option<SocketAddr> {
    if let HostIdentifier::Endpoint(endpoint) = endpoint.host_identifier.as_ref()?
        && let core::address::Address::SocketAddress(socket) =
            endpoint.address.as_ref()?.address.as_ref()?
        && let PortSpecifier::PortValue(port) = socket.port_specifier.as_ref()?
    {
        return Some(
            (
                socket.address.parse::<IpAddr>().ok()?,
                u16::try_from(*port).ok()?,
            )
                .into(),
        );
    }
    None
}

fn text<'a>(fields: &'a Struct, key: &'static str) -> Result<&'a str, WireError> {
    values::text(fields, key).ok_or_else(|| WireError::field(key, "missing"))
}

fn parse<T: FromStr<Err: Display>>(fields: &Struct, key: &'static str) -> Result<T, WireError> {
    text(fields, key)?
        .parse()
        .map_err(|why| WireError::field(key, why))
}

fn from_json<T: DeserializeOwned>(fields: &Struct, key: &'static str) -> Result<T, WireError> {
    serde_json::from_str(text(fields, key)?).map_err(|why| WireError::field(key, why))
}
