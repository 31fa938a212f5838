//! Durations, as Kubernetes users write them.

use std::{borrow::Cow, time::Duration};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use crate::FieldError;

/// A duration such as `500ms` or `1m30s`. It stays text until it is used, so that a wrong one is
/// an error about one field and not an object that cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Span(pub String);

impl From<&str> for Span {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl Span {
    pub(crate) fn parse(&self, field: &str) -> Result<Duration, FieldError> {
        // humantime also knows days and months, which CEL does not.
        let mut units = self.0.split(|c: char| c.is_ascii_digit() || c == '.');
        let known = units.all(|unit| matches!(unit, "" | "ms" | "s" | "m" | "h"));
        let parsed = humantime::parse_duration(&self.0).ok();
        parsed.filter(|_| known && self.0 != "0").ok_or_else(|| {
            let problem = format!("{:?} is not a duration such as 500ms, 30s or 1m30s", self.0);
            FieldError::new(field, problem)
        })
    }

    /// The schema of a duration that may be zero.
    pub(crate) fn or_zero(_: &mut SchemaGenerator) -> Schema {
        Self::schema("0s", "24h")
    }

    /// The schema of a duration of at most a minute.
    pub(crate) fn short(_: &mut SchemaGenerator) -> Schema {
        Self::schema("1ms", "1m")
    }

    fn schema(least: &str, most: &str) -> Schema {
        json_schema!({
            "type": "string",
            "maxLength": 32,
            "x-kubernetes-validations": [{
                "rule": format!(
                    "self.matches('^([0-9]{{1,6}}([.][0-9]+)?(ms|s|m|h))+$') && \
                     duration(self) >= duration('{least}') && duration(self) <= duration('{most}')"
                ),
                "message": format!("must be a duration from {least} to {most}, such as 500ms or 30s"),
            }],
        })
    }
}

impl JsonSchema for Span {
    fn schema_name() -> Cow<'static, str> {
        "Span".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        Self::schema("1ms", "24h")
    }
}
