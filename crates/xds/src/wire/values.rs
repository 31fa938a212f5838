//! Building and reading the untyped structures that Envoy's metadata is made of.

use std::time::Duration;

use envoy_types::pb::envoy::config::core::v3::Metadata;
use envoy_types::pb::google::protobuf::value::Kind;
use envoy_types::pb::google::protobuf::{self, Struct, Value};

/// A structure whose values are all text.
pub fn fields<'a>(entries: impl IntoIterator<Item = (&'a str, impl Into<String>)>) -> Struct {
    let value = |text: String| Value {
        kind: Some(Kind::StringValue(text)),
    };
    let entries = entries
        .into_iter()
        .map(|(key, text)| (key.to_owned(), value(text.into())));
    Struct {
        fields: entries.collect(),
    }
}

/// Metadata with one structure for each namespace.
pub fn metadata<'a>(sections: impl IntoIterator<Item = (&'a str, Struct)>) -> Metadata {
    let sections = sections
        .into_iter()
        .map(|(namespace, fields)| (namespace.to_owned(), fields));
    Metadata {
        filter_metadata: sections.collect(),
        ..Metadata::default()
    }
}

/// One namespace of metadata.
pub fn section<'a>(metadata: Option<&'a Metadata>, namespace: &str) -> Option<&'a Struct> {
    metadata?.filter_metadata.get(namespace)
}

/// The text under `key`, if that is what it holds.
pub fn text<'a>(fields: &'a Struct, key: &str) -> Option<&'a str> {
    as_text(fields.fields.get(key)?)
}

/// The text in a value, if that is what it holds.
pub fn as_text(value: &Value) -> Option<&str> {
    match &value.kind {
        Some(Kind::StringValue(text)) => Some(text),
        _ => None,
    }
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
