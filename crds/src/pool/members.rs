//! The parts of a pool's spec that only the operator acts on: members, weights and access.

use std::{borrow::Cow, collections::BTreeMap, fmt};

use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use crate::Span;

/// A label selector that, unlike Kubernetes' own, cannot be empty and so select every pod.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "(has(self.matchLabels) && size(self.matchLabels) > 0) || (has(self.matchExpressions) && size(self.matchExpressions) > 0)",
    "message": "needs matchLabels or matchExpressions",
}]))]
pub struct Selector {
    /// Labels that a pod must have.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub match_labels: BTreeMap<String, String>,
    /// Further requirements, all of which must hold.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub match_expressions: Vec<Requirement>,
}

/// A requirement on one label.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "(self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)",
    "fieldPath": ".values",
    "message": "In and NotIn need values, and the other operators take none",
}]))]
pub struct Requirement {
    /// The label.
    pub key: String,
    /// How the label relates to the values.
    pub operator: Operator,
    /// The values for `In` and `NotIn`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub values: Vec<String>,
}

/// How a label relates to values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[allow(missing_docs, reason = "they are Kubernetes' own")]
pub enum Operator {
    In,
    NotIn,
    Exists,
    DoesNotExist,
}

impl Selector {
    /// Whether a pod with these labels is selected.
    pub fn matches(&self, labels: &BTreeMap<String, String>) -> bool {
        let holds = |requirement: &Requirement| {
            let label = labels.get(&requirement.key);
            let listed = label.is_some_and(|value| requirement.values.contains(value));
            match requirement.operator {
                Operator::In => listed,
                Operator::NotIn => !listed,
                Operator::Exists => label.is_some(),
                Operator::DoesNotExist => label.is_none(),
            }
        };
        self.match_labels
            .iter()
            .all(|(key, value)| labels.get(key) == Some(value))
            && self.match_expressions.iter().all(holds)
    }
}

/// As `kubectl get pods -l` takes it.
impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let labels = self
            .match_labels
            .iter()
            .map(|(key, value)| format!("{key}={value}"));
        let expressions = self.match_expressions.iter().map(|requirement| {
            let key = &requirement.key;
            let values = requirement.values.join(",");
            match requirement.operator {
                Operator::In => format!("{key} in ({values})"),
                Operator::NotIn => format!("{key} notin ({values})"),
                Operator::Exists => key.clone(),
                Operator::DoesNotExist => format!("!{key}"),
            }
        });
        f.write_str(&labels.chain(expressions).collect::<Vec<_>>().join(","))
    }
}

/// A pod's port.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged, try_from = "IntOrString")]
pub enum Port {
    /// By number.
    Number(u16),
    /// By the name of a container's port.
    Name(String),
}

impl TryFrom<IntOrString> for Port {
    type Error = String;

    fn try_from(port: IntOrString) -> Result<Self, String> {
        match port {
            IntOrString::String(name) => Ok(Self::Name(name)),
            IntOrString::Int(number) => (u16::try_from(number).ok())
                .filter(|number| *number > 0)
                .map(Self::Number)
                .ok_or(format!("{number} is not from 1 to 65535")),
        }
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}

impl JsonSchema for Port {
    fn schema_name() -> Cow<'static, str> {
        "Port".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "x-kubernetes-int-or-string": true,
            "maxLength": 15,
            "x-kubernetes-validations": [{
                "rule": "type(self) == int ? (self >= 1 && self <= 65535) : self.matches('^[-a-z0-9]*[a-z][-a-z0-9]*$')",
                "message": "must be a container port's name, or a number from 1 to 65535 without quotes",
            }],
        })
    }
}

/// A family of IP addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[allow(missing_docs, reason = "the names say it all")]
pub enum IpFamily {
    IPv4,
    IPv6,
}

/// Where weights come from.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Weights {
    /// A pod's weight is the memory limit, in MiB, of the container that has the pool's port.
    pub from_memory_limit: bool,
    /// Set this, if only to `{}`, to step weights until every member has the same misses for its
    /// weight. Each step is explained in the CacheServer's status and in an Event.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tuning: Option<Tuning>,
}

/// Weights from reported misses.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Tuning {
    /// The least time over which misses are counted for one step.
    pub interval: Span,
    /// The lowest that a weight may go, in percent of the given one.
    #[schemars(range(min = 1, max = 100))]
    pub min_percent: u32,
    /// The highest that a weight may go, in percent of the given one.
    #[schemars(range(min = 100, max = 1000))]
    pub max_percent: u32,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            interval: "1m".into(),
            min_percent: 20,
            max_percent: 200,
        }
    }
}

/// Who may use a pool.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Access {
    /// Namespaces whose pods may read the table and report on the pool. `*` allows all.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(
        length(max = 256),
        inner(length(max = 63), pattern(r"^(\*|[a-z0-9]([-a-z0-9]*[a-z0-9])?)$"))
    )]
    pub namespaces: Vec<String>,
}

impl Access {
    /// Whether it lets in the pods of another namespace.
    pub fn allows(&self, namespace: &str) -> bool {
        self.namespaces
            .iter()
            .any(|allowed| allowed == namespace || allowed == "*")
    }
}
