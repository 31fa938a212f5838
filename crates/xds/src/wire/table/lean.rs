//! The parts of a `ClusterLoadAssignment` that a table is read from, under Envoy's field numbers.
//!
//! Envoy's own types build four hash maps and copy a dozen strings for each member. These share the
//! message's bytes, and see a map as the list of entries that it is on the wire.

use bytes::Bytes;
use prost::Message;

#[derive(Message)]
pub struct Assignment {
    #[prost(string, tag = "1")]
    pub cluster_name: String,
    #[prost(message, repeated, tag = "2")]
    pub endpoints: Vec<LocalityEndpoints>,
}

#[derive(Message)]
pub struct LocalityEndpoints {
    #[prost(message, required, tag = "1")]
    pub locality: Locality,
    /// Each is an [`LbEndpoint`]. Decoded one at a time, they use the same few allocations in turn.
    #[prost(bytes = "bytes", repeated, tag = "2")]
    pub lb_endpoints: Vec<Bytes>,
    #[prost(message, required, tag = "9")]
    pub metadata: Metadata,
}

#[derive(Message)]
pub struct Locality {
    #[prost(string, tag = "2")]
    pub zone: String,
}

#[derive(Message)]
pub struct LbEndpoint {
    #[prost(message, required, tag = "1")]
    pub endpoint: Endpoint,
    #[prost(message, required, tag = "3")]
    pub metadata: Metadata,
}

#[derive(Message)]
pub struct Endpoint {
    #[prost(message, required, tag = "1")]
    pub address: Address,
}

#[derive(Message)]
pub struct Address {
    #[prost(message, required, tag = "1")]
    pub socket_address: SocketAddress,
}

#[derive(Message)]
pub struct SocketAddress {
    #[prost(bytes = "bytes", tag = "2")]
    pub address: Bytes,
    #[prost(uint32, tag = "3")]
    pub port_value: u32,
}

#[derive(Message)]
pub struct Metadata {
    #[prost(message, repeated, tag = "1")]
    filter_metadata: Vec<Section>,
}

#[derive(Message)]
struct Section {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(message, required, tag = "2")]
    value: Struct,
}

#[derive(Message)]
pub struct Struct {
    #[prost(message, repeated, tag = "1")]
    fields: Vec<Field>,
}

#[derive(Message)]
struct Field {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(message, required, tag = "2")]
    value: Value,
}

#[derive(Message)]
struct Value {
    #[prost(bytes = "bytes", optional, tag = "3")]
    string_value: Option<Bytes>,
}

impl Metadata {
    /// One namespace. In a map, the last entry for a key is the one that counts.
    pub fn section(&self, namespace: &str) -> Option<&Struct> {
        let mut sections = self.filter_metadata.iter();
        Some(&sections.rfind(|entry| entry.key == namespace)?.value)
    }
}

impl Struct {
    /// The text under `key`, if that is what it holds.
    pub fn text(&self, key: &str) -> Option<&str> {
        let entry = self.fields.iter().rfind(|entry| entry.key == key)?;
        str::from_utf8(entry.value.string_value.as_ref()?).ok()
    }
}
