//! The CacheServer resource.

use hitlane_routing::MemberSpec;
use hitlane_routing::address::is_dns_name;
use hitlane_routing::plan::{DEFAULT_WEIGHT, MAX_WEIGHT};
use kube::{CustomResource, ResourceExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{CacheServerStatus, FieldError, pool::MAX_CAPACITY};

/// One member of a pool.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(
    group = "hitlane.dev",
    version = "v1alpha1",
    kind = "CacheServer",
    namespaced,
    doc = "One member of a ContentPool. The operator makes one for each selected pod; you write one for a cache outside the cluster.",
    status = "CacheServerStatus",
    derive = "PartialEq",
    shortname = "cserver",
    category = "hitlane",
    selectable = ".spec.pool",
    printcolumn(name = "Pool", type_ = "string", json_path = ".spec.pool"),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Progress", type_ = "string", json_path = ".status.progress"),
    printcolumn(name = "Share", type_ = "number", json_path = ".status.share"),
    printcolumn(name = "Hit Ratio", type_ = "number", json_path = ".status.hitRatio"),
    printcolumn(name = "Req/s", type_ = "number", json_path = ".status.requestRate"),
    printcolumn(name = "Address", type_ = "string", json_path = ".status.address"),
    printcolumn(
        name = "Weight",
        type_ = "integer",
        json_path = ".status.weight",
        priority = "1"
    ),
    printcolumn(
        name = "Zone",
        type_ = "string",
        json_path = ".status.zone",
        priority = "1"
    ),
    printcolumn(
        name = "Config",
        type_ = "string",
        json_path = ".status.config",
        priority = "1"
    ),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = ".status.message",
        priority = "1"
    ),
    printcolumn(
        name = "Age",
        type_ = "date",
        json_path = ".metadata.creationTimestamp"
    )
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.address) != has(self.member)",
    "fieldPath": ".address",
    "message": "give either address, for a cache outside the cluster, or member, for a selected pod",
}]))]
pub struct CacheServerSpec {
    /// The name of the ContentPool, in the same namespace.
    #[schemars(
        length(min = 1, max = 253),
        pattern(r"^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$")
    )]
    pub pool: String,
    /// Where a cache that is not a selected pod listens: `10.0.0.7:80`, `[fd00::7]:80` or
    /// `cache.example.com:80`. The member takes this object's name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 260), extend("x-kubernetes-validations" = [
        {
            "rule": r"self.matches(r'^(\[[0-9A-Fa-f:]+\]|[A-Za-z0-9][-A-Za-z0-9.]*):[1-9][0-9]{0,4}$') && int(self.find('[0-9]+$')) <= 65535",
            "message": "must be HOST:PORT, such as 10.0.0.7:80, [fd00::7]:80 or cache.example.com:80",
        },
        {
            "rule": r"!self.matches(r'(?i)^(169\.254\.[0-9.]+:|\[fe[89ab][0-9a-f]:|\[[0:]+ffff:a9fe:)')",
            "message": "is a link-local address, which no member may have",
        },
    ]))]
    pub address: Option<String>,
    /// The selected pod that this object stands for: the pod's name, or `DAEMONSET-NODE` for a
    /// DaemonSet's. The operator sets it. Write it yourself to keep a pod's settings in Git.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub member: Option<String>,
    /// Capacity relative to the other members; 0 takes it out of service. Without it the weight is
    /// the pod's `hitlane.dev/weight` annotation, else its memory limit if the pool says so, else 100.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(max = MAX_WEIGHT))]
    pub weight: Option<u32>,
    /// Under the strategy `Lyapunov`, the requests a second that it can carry, if not the pool's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = MAX_CAPACITY))]
    pub capacity: Option<u32>,
    /// The topology zone. Without it the zone is the pod's `hitlane.dev/zone` annotation, else its
    /// node's `topology.kubernetes.io/zone` label.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63))]
    pub zone: Option<String>,
    /// Hand its keys to the other members. It keeps its intervals, and gets them back when this is
    /// unset.
    #[serde(default)]
    pub drain: bool,
}

impl CacheServer {
    /// The name of its member in the pool's table, and in `Hitlane-Server`.
    pub fn member_name(&self) -> String {
        self.spec.member.clone().unwrap_or_else(|| self.name_any())
    }

    /// The member that a CacheServer with an `address` describes.
    pub fn member(&self) -> Result<MemberSpec, FieldError> {
        let spec = &self.spec;
        FieldError::unless(is_dns_name(&spec.pool), "spec.pool", "is not a pool's name")?;
        let problem = "stands for a selected pod, which needs a cluster: give only an address";
        FieldError::unless(spec.member.is_none(), "spec.member", problem)?;
        let address = (spec.address.as_deref())
            .ok_or_else(|| FieldError::new("spec.address", "is missing"))?
            .parse()
            .map_err(|error| FieldError::new("spec.address", error))?;
        let weight = spec.weight.unwrap_or(DEFAULT_WEIGHT);
        let problem = format!("{weight} is not from 0 to {MAX_WEIGHT}");
        FieldError::unless(weight <= MAX_WEIGHT, "spec.weight", &problem)?;
        let possible = spec
            .capacity
            .is_none_or(|capacity| (1..=MAX_CAPACITY).contains(&capacity));
        FieldError::unless(
            possible,
            "spec.capacity",
            &format!("is not from 1 to {MAX_CAPACITY}"),
        )?;
        check_zone(spec.zone.as_deref(), "spec.zone")?;
        Ok(MemberSpec {
            zone: spec.zone.clone(),
            weight,
            capacity: spec.capacity,
            drain: spec.drain,
            ..MemberSpec::new(self.name_any(), address)
        })
    }
}

pub(crate) fn check_zone(zone: Option<&str>, field: &str) -> Result<(), FieldError> {
    let fits = zone.is_none_or(|zone| (1..=63).contains(&zone.chars().count()));
    FieldError::unless(fits, field, "must have from 1 to 63 characters")
}
