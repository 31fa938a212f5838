//! The ContentPool resource.

mod convert;
mod members;
mod routing;
mod steered;
mod stripes;
mod tier;
mod transport;

use hitlane_routing::{PoolName, Table};
use kube::{CustomResource, ResourceExt};
pub use members::*;
pub use routing::*;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use steered::*;
pub use stripes::*;
pub use tier::*;
pub use transport::*;

use crate::{ContentPoolStatus, FieldError, names::CACHE_LABEL};

const EXCLUDES_SELECTOR: &str =
    "excludes selector: the operator runs these caches, or you run yours";
const NEEDS_ORIGIN: &str = "is needed by cache";
const EXCLUDES_TLS: &str = "is for members of your own. For an https origin, set origin.tls";

/// Which caches make up the pool, and how requests are routed to them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(
    group = "hitlane.dev",
    version = "v1alpha1",
    kind = "ContentPool",
    namespaced,
    doc = "A set of HTTP caches that behave as one large cache.",
    status = "ContentPoolStatus",
    derive = "PartialEq",
    scale(
        spec_replicas_path = ".spec.cache.replicas",
        status_replicas_path = ".status.replicas",
        label_selector_path = ".status.selector"
    ),
    shortname = "cpool",
    category = "hitlane",
    printcolumn(
        name = "Ready",
        type_ = "string",
        json_path = r#".status.conditions[?(@.type=="Ready")].status"#
    ),
    printcolumn(
        name = "Healthy",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Healthy\")].status"
    ),
    printcolumn(name = "Up", type_ = "integer", json_path = ".status.readyServers"),
    printcolumn(name = "Servers", type_ = "integer", json_path = ".status.servers"),
    printcolumn(name = "Clients", type_ = "integer", json_path = ".status.clients"),
    printcolumn(name = "Hit Ratio", type_ = "number", json_path = ".status.hitRatio"),
    printcolumn(name = "Req/s", type_ = "number", json_path = ".status.requestRate"),
    printcolumn(name = "Errors", type_ = "number", json_path = ".status.errorRatio"),
    printcolumn(name = "As Of", type_ = "date", json_path = ".status.figuresTime"),
    printcolumn(
        name = "State",
        type_ = "string",
        json_path = r#".status.conditions[?(@.type=="Ready")].reason"#
    ),
    printcolumn(
        name = "Strategy",
        type_ = "string",
        json_path = ".spec.selection.strategy",
        priority = "1"
    ),
    printcolumn(
        name = "Locality",
        type_ = "string",
        json_path = ".spec.locality.mode",
        priority = "1"
    ),
    printcolumn(
        name = "Age",
        type_ = "date",
        json_path = ".metadata.creationTimestamp"
    )
)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.selector) == has(self.port)",
    "fieldPath": ".port",
    "message": "selector and port go together: give both or neither",
}, {
    "rule": "!has(self.cache) || !has(self.selector)",
    "fieldPath": ".cache",
    "message": EXCLUDES_SELECTOR,
}, {
    "rule": "!has(self.cache) || has(self.origin)",
    "fieldPath": ".origin",
    "message": NEEDS_ORIGIN,
}, {
    "rule": "!has(self.cache) || !has(self.tls)",
    "fieldPath": ".tls",
    "message": EXCLUDES_TLS,
}, {
    "rule": "self.selection.strategy != 'Lyapunov' || self.locality.mode == 'Disabled'",
    "fieldPath": ".locality.mode",
    "message": "Lyapunov routing chooses zones itself, so this must be Disabled",
}]))]
pub struct ContentPoolSpec {
    /// Set this for the operator to run the caches, with agents and fill. It needs `origin`, and excludes `selector`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cache: Option<Cache>,
    /// Set this, if only to `{}`, for a gateway. Its Service has the pool's name, and port 80.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gateway: Option<Gateway>,
    /// The cache pods, in the pool's namespace. A pool of CacheServers with addresses needs none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<Selector>,
    /// The port on which the selected pods serve HTTP: a container port's name, or a number.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub port: Option<Port>,
    /// Which address of a dual-stack pod clients use. By default its first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ip_family: Option<IpFamily>,
    /// What counts as one key: by default host, path and query. This shapes routing
    /// only, and requests go out as they came.
    pub key: Key,
    /// How a sidecar chooses among a key's candidates.
    pub selection: Selection,
    /// How a popular key is spread over several members.
    pub hot: Hot,
    /// How members join, leave and change weight.
    pub handoff: Handoff,
    /// Set this to `{}` for members that miss to fetch from each other before the origin. Each needs an
    /// agent, and the configuration that the agent writes or `hitlane cache-config` prints.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fill: Option<Fill>,
    /// Set this to spread each large object over the whole pool. Caches of your own must store stripes, as
    /// they do with the configuration that `hitlane cache-config --stripes` prints.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stripes: Option<Stripes>,
    /// Which keys are served in the client's zone.
    pub locality: Locality,
    /// Where weights come from, beside a CacheServer's `weight` and a pod's annotation.
    pub weights: Weights,
    /// Which response header says hit or miss.
    pub signal: Signal,
    /// Which requests go to every member.
    pub purge: Purge,
    /// How long a sidecar waits for a member. None of these limits the length of a transfer.
    pub timeouts: Timeouts,
    /// Which responses send a request on to the next candidate. By default none does.
    pub retry: Retry,
    /// What the caches of `cache` fetch from, and where requests go when no member is left. Without it they get a 503.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
    /// Set this, if only to `{}`, when the members speak https.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
    /// Whether responses name their member in the header `Hitlane-Server`.
    pub server_header: bool,
    /// Who may use the pool, beside the pods of its own namespace.
    pub access: Access,
}

impl Default for ContentPoolSpec {
    fn default() -> Self {
        Self {
            cache: None,
            gateway: None,
            selector: None,
            port: None,
            ip_family: None,
            key: Key::default(),
            selection: Selection::default(),
            hot: Hot::default(),
            handoff: Handoff::default(),
            fill: None,
            stripes: None,
            locality: Locality::default(),
            weights: Weights::default(),
            signal: Signal::default(),
            purge: Purge::default(),
            timeouts: Timeouts::default(),
            retry: Retry::default(),
            origin: None,
            tls: None,
            server_header: true,
            access: Access::default(),
        }
    }
}

impl ContentPoolSpec {
    /// Which pods are members of the pool of this name, and on which port.
    pub fn members(&self, name: &str) -> Option<(Selector, Port)> {
        if self.cache.is_none() {
            return self.selector.clone().zip(self.port.clone());
        }
        let selector = Selector {
            match_labels: [(CACHE_LABEL.into(), name.into())].into(),
            ..Selector::default()
        };
        Some((selector, Port::Name("http".into())))
    }
}

impl ContentPool {
    /// Its full name. A manifest with no namespace is in `default`.
    pub fn pool_name(&self) -> PoolName {
        PoolName {
            namespace: self.namespace().unwrap_or_else(|| "default".into()),
            name: self.name_any(),
        }
    }

    /// The table that its clients route by, once the operator has written one.
    pub fn table(&self) -> Option<Result<Table, FieldError>> {
        Some(
            self.status
                .as_ref()?
                .table
                .as_ref()?
                .table(self.pool_name()),
        )
    }
}
