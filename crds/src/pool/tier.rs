//! The parts of a pool's spec that have the operator run pods: the caches, and a gateway.

use k8s_openapi::api::core::v1::PodTemplateSpec;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::stripes::Size;
use crate::{FieldError, sizing::Autoscale};

/// The containers that a template may name with no image.
const OWN_CONTAINERS: &str = "['cache', 'hitlane-sidecar', 'origin-relay', 'gateway']";

const SIZE_RULE: &str =
    "self.matches('^((1[6-9]|[2-9][0-9]|[1-9][0-9]{2,5})Mi|[1-9][0-9]{0,4}Gi|[1-9][0-9]?Ti)$')";
const SIZE_PROBLEM: &str = "must be a whole number of Mi, Gi or Ti, from 16Mi, such as 2Gi";

/// The name of an object in the pool's namespace.
const NAME: &str = r"^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$";

/// Caches that the operator runs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!has(self.storage) || self.engine == 'Nginx'",
    "fieldPath": ".storage",
    "message": "needs engine: Nginx, as Varnish keeps its objects in memory",
}, {
    "rule": "!has(self.storage) || !isQuantity(self.size) || !isQuantity(self.storage.size) || quantity(self.size).isLessThan(quantity(self.storage.size))",
    "fieldPath": ".size",
    "message": "must be less than storage.size, as nginx needs room for what it is fetching",
}, {
    "rule": "self.engine == oldSelf.engine",
    "fieldPath": ".engine",
    "message": "cannot be changed: make another pool",
}, {
    "rule": "has(self.storage) == has(oldSelf.storage) && (!has(self.storage) || self.storage == oldSelf.storage)",
    "fieldPath": ".storage",
    "message": "cannot be changed: delete the pool, which keeps its volumes, and apply it again",
}]))]
pub struct Cache {
    /// `Varnish` keeps objects in memory, and `Nginx` on disk.
    pub engine: Engine,
    /// How many members there are. `kubectl scale` sets this. With `autoscale`, it is only the size to start with.
    #[schemars(range(max = 999))]
    pub replicas: u32,
    /// Set this for the operator to follow `status.sizing.recommendedServers`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub autoscale: Option<Autoscale>,
    /// The objects that each member holds. Its memory request and limit follow from this.
    #[schemars(extend("x-kubernetes-validations" = [{"rule": SIZE_RULE, "message": SIZE_PROBLEM}]))]
    pub size: Size,
    /// The name of a ConfigMap with your VCL or nginx directives. An edit is loaded with no restart.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(NAME))]
    pub config: Option<String>,
    /// A volume for each nginx, on which its objects outlast a restart.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub storage: Option<Storage>,
    /// The engine's image. By default Docker Hub's, in the version that this release names.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(r"^\S+$"))]
    pub image: Option<String>,
    /// Merged into the pods' template. Their containers are `cache`, `hitlane-sidecar` and `origin-relay`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "pod_template")]
    pub pod_template: Option<Value>,
}

impl Default for Cache {
    fn default() -> Self {
        Self {
            engine: Engine::Varnish,
            replicas: 2,
            autoscale: None,
            size: Size("256Mi".into()),
            config: None,
            storage: None,
            image: None,
            pod_template: None,
        }
    }
}

impl Cache {
    /// The bytes of `size`.
    pub fn bytes(&self) -> Result<u64, FieldError> {
        let bytes = self.size.bytes().ok().filter(|&it| it >= 16 << 20);
        bytes.ok_or_else(|| FieldError::new("spec.cache.size", SIZE_PROBLEM))
    }
}

/// A cache program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[allow(missing_docs, reason = "the field that holds it explains the variants")]
pub enum Engine {
    Varnish,
    Nginx,
}

/// A claim for a volume.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Storage {
    /// The size to ask for. Give it a fifth more than `cache.size`.
    #[schemars(extend("x-kubernetes-validations" = [{"rule": SIZE_RULE, "message": SIZE_PROBLEM}]))]
    pub size: Size,
    /// By default the cluster's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(NAME))]
    pub storage_class_name: Option<String>,
}

/// A gateway that the operator runs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Gateway {
    /// How many pods it has.
    #[schemars(range(max = 1000))]
    pub replicas: u32,
    /// The type of its Service.
    pub service_type: ServiceType,
    /// Addresses and networks that may purge, such as `10.1.0.0/16`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 49), pattern(
        r"^((25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])(\.(25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])){3}(/([12]?[0-9]|3[0-2]))?|[0-9A-Fa-f]{0,4}(:[0-9A-Fa-f]{0,4}){2,7}(/([1-9]?[0-9]|1[01][0-9]|12[0-8]))?)$"
    )))]
    pub purge_from: Vec<String>,
    /// A token with which anyone may purge, sent as `Authorization: Bearer TOKEN`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub purge_token: Option<SecretKey>,
    /// Merged into the pods' template. Their container is `gateway`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "pod_template")]
    pub pod_template: Option<Value>,
}

impl Default for Gateway {
    fn default() -> Self {
        Self {
            replicas: 2,
            service_type: ServiceType::ClusterIP,
            purge_from: Vec::new(),
            purge_token: None,
            pod_template: None,
        }
    }
}

/// How a Service is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[allow(missing_docs, reason = "they are Kubernetes' own")]
pub enum ServiceType {
    ClusterIP,
    NodePort,
    LoadBalancer,
}

/// A value in a Secret.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SecretKey {
    /// The Secret, in the pool's namespace.
    #[schemars(length(max = 253), pattern(NAME))]
    pub name: String,
    /// The key in it.
    #[schemars(length(max = 253), pattern(r"^[-._A-Za-z0-9]+$"))]
    pub key: String,
}

/// Kubernetes' own schema, so that a misspelt field is refused. Its descriptions would not fit in a Helm release.
fn pod_template(generator: &mut SchemaGenerator) -> Schema {
    fn strip(schema: &mut Value) {
        let Value::Object(keywords) = schema else {
            return;
        };
        keywords.remove("description");
        for (keyword, value) in keywords {
            match value.as_object_mut() {
                Some(fields) if keyword == "properties" => fields.values_mut().for_each(strip),
                _ => strip(value),
            }
        }
    }
    let mut spec =
        generator.subschema_for::<PodTemplateSpec>().to_value()["properties"]["spec"].take();
    strip(&mut spec);
    if let Some(keywords) = spec.as_object_mut() {
        keywords.remove("required");
    }
    if let Some(fields) = spec["properties"].as_object_mut() {
        fields.remove("ephemeralContainers");
    }
    for list in ["containers", "initContainers"] {
        let list = &mut spec["properties"][list];
        list["maxItems"] = 32.into();
        list["items"]["properties"]["name"]["maxLength"] = 63.into();
        list["items"]["x-kubernetes-validations"] = json!([{
            "rule": format!("has(self.image) || self.name in {OWN_CONTAINERS}"),
            "message": "needs an image, or the name of one of the pod's own: cache, hitlane-sidecar, origin-relay or gateway",
        }]);
    }
    let strings = json!({"type": "object", "additionalProperties": {"type": "string"}});
    json_schema!({"type": "object", "properties": {
        "metadata": {"type": "object", "properties": {"labels": strings, "annotations": strings}},
        "spec": spec,
    }})
}
