//! A pool's table as one `ClusterLoadAssignment`.
//!
//! ```text
//! endpoints[0]   no endpoints     hitlane.dev: step, settings, steering, members, unlisted
//! endpoints[1..] one for each zone
//!   lb_endpoint  address, weight, health
//!                envoy.lb:    hash_key (the member's name)
//!                hitlane.dev: position, phase, intervals
//! ```
//!
//! `unlisted` holds the members that Envoy must not be given as endpoints: it refuses a DNS name
//! there, and of two endpoints with one address it would keep whichever came first.

use std::collections::{BTreeMap, HashSet};

use envoy_types::pb::envoy::config::core::v3 as core;
use envoy_types::pb::envoy::config::core::v3::socket_address::PortSpecifier;
use envoy_types::pb::envoy::config::endpoint::v3::lb_endpoint::HostIdentifier;
use envoy_types::pb::envoy::config::endpoint::v3::{
    ClusterLoadAssignment, Endpoint, LbEndpoint, LocalityLbEndpoints,
};
use envoy_types::pb::google::protobuf::{Struct, UInt32Value};
use hitlane_routing::{Address, Member, Phase, TableSpec, plan::CELLS_PER_WEIGHT, table::Annex};
use serde::Serialize;

use super::{ENVOY_LB, HITLANE, values};

mod lean;
mod read;
mod unlisted;

pub use read::read_table;
use unlisted::{Placed, Unlisted};

/// The resource that both sidecars and Envoy get for a pool.
pub fn encode_table(spec: &TableSpec) -> ClusterLoadAssignment {
    let (mut listed, mut unlisted) = split_by_address(spec);
    unlisted.extend(listed.extract_if(.., |(_, member)| member.address.ip().is_none()));
    let unlisted: Vec<_> = unlisted.into_iter().map(Unlisted::new).collect();
    let annex = Annex {
        steering: spec.steering.clone(),
        records: spec.records.clone(),
    };
    let pool_wide = values::fields([
        ("step", spec.step.to_string()),
        ("settings", json(&spec.settings)),
        ("steering", json(&annex)),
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
        Some(values::fields([
            ("position", position.to_string()),
            ("phase", json(&member.phase).trim_matches('"').to_owned()),
            ("intervals", member.intervals.to_string()),
        ]))
    });
    assignment.endpoints.insert(0, head);
    assignment
}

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
        _ if member.intervals.is_empty() => core::HealthStatus::Draining,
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
