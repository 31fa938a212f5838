//! Reads a table from the resource that [`super::encode_table`] makes.

use std::{fmt::Display, net::SocketAddr, str::FromStr};

use bytes::Bytes;
use hitlane_routing::table::{Annex, MAX_MEMBERS};
use hitlane_routing::{Intervals, Member, Phase, TableSpec};
use prost::Message;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde::de::value::StrDeserializer;

use super::lean::{Assignment, LbEndpoint, Struct};
use super::unlisted::Unlisted;
use crate::wire::{ENVOY_LB, HITLANE, WireError};

/// Reads a table back. Whether it makes sense is for [`hitlane_routing::Table::new`] to say.
pub fn read_table(encoded: Bytes) -> Result<TableSpec, WireError> {
    let assignment = Assignment::decode(encoded)?;
    let pool_wide = assignment
        .endpoints
        .iter()
        .find_map(|locality| locality.metadata.section(HITLANE))
        .ok_or_else(|| WireError::field("settings", "missing"))?;
    let mut members: Vec<_> = from_json::<Vec<Unlisted>>(pool_wide, "unlisted")?
        .into_iter()
        .map(|it| (it.position, it.member))
        .collect();
    // A table that has lost a member is valid in every other way, and would move its keys.
    let expected: usize = parse(pool_wide, "members")?;
    members.reserve(expected.min(MAX_MEMBERS));
    for locality in &assignment.endpoints {
        let zone = Some(&locality.locality.zone).filter(|zone| !zone.is_empty());
        for endpoint in &locality.lb_endpoints {
            members.push(member(
                &LbEndpoint::decode(endpoint.clone())?,
                zone.cloned(),
            )?);
        }
    }
    members.sort_unstable_by_key(|&(position, _)| position);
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
    let annex = Annex::read(text(pool_wide, "steering")?)
        .map_err(|why| WireError::field("steering", why))?;
    Ok(TableSpec {
        pool: assignment
            .cluster_name
            .parse()
            .map_err(|why| WireError::field("cluster_name", why))?,
        step: parse(pool_wide, "step")?,
        settings: from_json(pool_wide, "settings")?,
        steering: annex.steering,
        records: annex.records,
        members: members.into_iter().map(|(_, member)| member).collect(),
    })
}

fn member(endpoint: &LbEndpoint, zone: Option<String>) -> Result<(usize, Member), WireError> {
    let section = |namespace| {
        (endpoint.metadata.section(namespace))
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
        intervals,
    };
    Ok((parse(fields, "position")?, member))
}

fn socket(endpoint: &LbEndpoint) -> Option<SocketAddr> {
    let socket = &endpoint.endpoint.address.socket_address;
    let ip = str::from_utf8(&socket.address).ok()?.parse().ok()?;
    Some(SocketAddr::new(ip, socket.port_value.try_into().ok()?))
}

fn text<'a>(fields: &'a Struct, key: &'static str) -> Result<&'a str, WireError> {
    fields
        .text(key)
        .ok_or_else(|| WireError::field(key, "missing"))
}

fn parse<T: FromStr<Err: Display>>(fields: &Struct, key: &'static str) -> Result<T, WireError> {
    text(fields, key)?
        .parse()
        .map_err(|why| WireError::field(key, why))
}

fn from_json<T: DeserializeOwned>(fields: &Struct, key: &'static str) -> Result<T, WireError> {
    serde_json::from_str(text(fields, key)?).map_err(|why| WireError::field(key, why))
}
