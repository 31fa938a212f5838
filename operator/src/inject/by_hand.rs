//! Injection into a manifest, for `hitlane inject`.

use hitlane_crds::names::{
    FILL_ANNOTATION, INJECT_LABEL, INJECTED_BY_HAND, POOLS_ANNOTATION, SIDECAR_CONTAINER,
};
use hitlane_routing::{PoolName, Settings};
use k8s_openapi::api::core::v1::{LimitRangeItem, Pod};
use serde_json::{Value, json};

use super::annotations::SidecarOptions;
use super::mistakes::{pod_of, template_path};
use super::{Setting, injection};
use crate::{config::Config, container::extend};

/// A manifest's pod or pod template that asks for a sidecar.
pub struct Template<'a> {
    value: &'a mut Value,
    pod: Pod,
    /// The namespace of its pods.
    pub namespace: String,
    /// The pools that they are clients of.
    pub pools: Vec<PoolName>,
}

impl<'a> Template<'a> {
    /// That of `object`, which is in `namespace` unless it names another.
    pub fn of(object: &'a mut Value, namespace: &str) -> Result<Option<Self>, String> {
        let namespace = (object["metadata"]["namespace"]
            .as_str()
            .unwrap_or(namespace))
        .to_owned();
        let path = object["kind"].as_str().and_then(template_path);
        let is_selected = !object["spec"]["selector"]["matchLabels"][INJECT_LABEL].is_null();
        let Some(value) = path.and_then(|it| object.pointer_mut(it)) else {
            return Ok(None);
        };
        let (labels, annotations) = (
            &value["metadata"]["labels"],
            &value["metadata"]["annotations"],
        );
        let asks = [
            &annotations[POOLS_ANNOTATION],
            &annotations[FILL_ANNOTATION],
            &labels[INJECT_LABEL],
        ];
        if asks.iter().all(|it| it.is_null()) || labels[INJECT_LABEL] == "false" {
            return Ok(None);
        }
        if is_selected && labels[INJECT_LABEL] != INJECTED_BY_HAND {
            return Err(format!(
                "its selector has the label {INJECT_LABEL}, which must change: take it out"
            ));
        }
        let pod = pod_of(value).map_err(|error| error.to_string())?;
        let mut bare = pod.clone();
        bare.spec
            .as_mut()
            .map(super::order::remove_stale)
            .ok_or("its pod has no spec")?;
        let pools = SidecarOptions::of(&bare, &namespace)?.pools;
        Ok(Some(Self {
            pools: pools.into_iter().map(|it| it.pool).collect(),
            value,
            pod,
            namespace,
        }))
    }

    /// Adds the sidecar, or replaces it. `settings` are those of its pools, as far as they are known. Gives warnings.
    pub fn inject(
        self,
        config: &Config,
        bundle: &str,
        ranges: &[LimitRangeItem],
        settings: &dyn Fn(&PoolName) -> Option<Settings>,
    ) -> Result<Vec<String>, String> {
        let setting = Setting {
            config,
            image: (&config.sidecar).into(),
            bundle,
            ranges: &|_| ranges.to_vec(),
            has_pool: &|_| true,
            // The manifest outlasts the nodes that there are now.
            avoids_startup_probe: true,
        };
        let (patch, mut warnings) = injection(&self.pod, &self.namespace, &setting)?;
        json_patch::patch(self.value, &patch).map_err(|error| error.to_string())?;
        self.value["metadata"]["labels"][INJECT_LABEL] = INJECTED_BY_HAND.into();
        let mut args = Vec::new();
        for pool in &self.pools {
            match settings(pool) {
                // A purge must not be taken for a request to the origin.
                Some(Settings {
                    origin: Some(origin),
                    purge,
                    ..
                }) => {
                    let host = origin.address.host();
                    if pool.namespace != self.namespace && !host.contains(['.', ':']) {
                        let own = &pool.namespace;
                        return Err(format!(
                            "the origin of {pool} is {host}, which is another Service in this namespace: make it {host}.{own}"
                        ));
                    }
                    let settings = json!({"origin": origin, "purge": purge}).to_string();
                    // Kubernetes would look for its own variables.
                    args.push(format!("--settings={pool}={}", settings.replace('$', "$$")));
                }
                Some(_) => warnings.push(format!(
                    "{pool} has no spec.origin, so new pods wait for the operator"
                )),
                None => warnings.push(format!(
                    "the ContentPool {pool} is not known, so new pods wait for the operator"
                )),
            }
        }
        let containers = self.value["spec"]["initContainers"].as_array_mut();
        let sidecar = containers
            .into_iter()
            .flatten()
            .find(|it| it["name"] == SIDECAR_CONTAINER);
        sidecar
            .into_iter()
            .for_each(|it| extend(it, "args", args.clone()));
        Ok(warnings)
    }
}
