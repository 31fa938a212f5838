//! Finds pods in which Istio's proxy takes the sidecar's connections.

use std::collections::BTreeSet;

use hitlane_crds::{names, parse_pools};
use hitlane_upstream::agent::AGENT_PORT;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

use super::findings::{self, Finding, KnownPools, Severity};

const EXCLUDED_PORTS: &str = "traffic.sidecar.istio.io/excludeOutboundPorts";
const OPERATOR_PORT: u16 = 18000;

/// Only a warning, since the mesh's own settings may leave the ports out for every pod.
pub(super) fn of_client(pod: &Pod, known: &KnownPools) -> Option<Finding> {
    let spec = pod.spec.as_ref()?;
    let mut containers = (spec.init_containers.iter().flatten()).chain(&spec.containers);
    containers.find(|it| it.name == "istio-proxy")?;
    let annotation = |name: &str| pod.annotations().get(name).map_or("", String::as_str);
    let namespace = pod.namespace().unwrap_or_default();
    let filling = parse_pools(annotation(names::FILL_ANNOTATION), &namespace);
    let pools = (findings::pools_of(pod).into_iter())
        .chain(filling.into_iter().flatten().map(|it| it.pool));
    let pools: Vec<_> = pools.collect();
    let has_fill = |name| {
        known
            .get(name)
            .and_then(Option::as_ref)
            .is_some_and(|it| it.spec.fill.is_some() || it.spec.cache.is_some())
    };
    let agents = pools.iter().any(has_fill).then_some(AGENT_PORT);
    let needed = (pools.iter())
        .filter_map(|name| known.get(name)?.as_ref()?.status.as_ref()?.table.as_ref())
        .flat_map(|table| &table.members)
        .filter_map(|member| member.address.as_ref()?.rsplit(':').next()?.parse().ok())
        .chain(agents)
        .chain([OPERATOR_PORT]);
    let listed = annotation(EXCLUDED_PORTS).split(',');
    let excluded: BTreeSet<u16> = listed.filter_map(|it| it.trim().parse().ok()).collect();
    let all: BTreeSet<_> = needed.chain(excluded.iter().copied()).collect();
    let ports = Vec::from_iter(all.iter().map(u16::to_string)).join(",");
    (all != excluded).then(|| Finding {
        severity: Severity::Warning,
        reason: "MeshInTheWay".into(),
        object: format!("Pod {namespace}/{}", pod.name_any()),
        problem: "Istio may take its sidecar's requests, and send them by their Host and not to the chosen member.".into(),
        fix: format!("Give its pod template the annotation {EXCLUDED_PORTS}: \"{ports}\"."),
    })
}

#[cfg(test)]
mod tests {
    use hitlane_crds::ContentPool;
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn a_pod_with_istio_is_told_which_ports_to_leave_out() {
        let members = json!([{"address": "[fd00::1]:8080"}, {"address": "cache.example:6081"}, {}]);
        let pool: ContentPool = from_value(json!({
            "metadata": {"namespace": "shop", "name": "assets"},
            "spec": {},
            "status": {"table": {"members": members}},
        }))
        .unwrap();
        let known = [(pool.pool_name(), Some(pool))].into();
        let fix = |container: &str, asks: &str, excluded: &str| {
            let pod = json!({
                "metadata": {"namespace": "shop", "annotations": {asks: "assets", EXCLUDED_PORTS: excluded}},
                "spec": {"containers": [{"name": container}]},
            });
            of_client(&from_value(pod).unwrap(), &known).map(|it| it.fix)
        };
        for asks in [names::POOLS_ANNOTATION, names::FILL_ANNOTATION] {
            let advice = fix("istio-proxy", asks, "5432, 8080").unwrap();
            assert!(advice.ends_with(r#""5432,6081,8080,18000"."#), "{advice}");
            assert_eq!(fix("istio-proxy", asks, "18000,6081,8080"), None);
            assert_eq!(fix("app", asks, ""), None);
        }
    }
}
