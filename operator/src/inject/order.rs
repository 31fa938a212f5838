//! Where the sidecar stands among a pod's init containers, and how those after it wait for it.

use hitlane_crds::names::SIDECAR_CONTAINER;
use k8s_openapi::api::core::v1::PodSpec;
use serde_json::{Value, json};

use crate::container::ADMIN_PORT;

const WAITER: &str = "hitlane-await";
const MESH_PROXIES: [&str; 2] = ["istio-proxy", "linkerd-proxy"];

/// Takes out what an earlier injection put in, and gives the patch that does the same.
pub fn remove_stale(spec: &mut PodSpec) -> Vec<Value> {
    let remove = |name: &str| {
        let all = spec.init_containers.as_mut()?;
        let place = all.iter().position(|it| it.name == name)?;
        all.remove(place);
        Some(json!({"op": "remove", "path": format!("/spec/initContainers/{place}")}))
    };
    let ours = [SIDECAR_CONTAINER, WAITER];
    ours.into_iter().filter_map(remove).collect()
}

/// As early as can be, so that the pod's own init containers can use the pools. But until a mesh's
/// proxy runs, the pod may have no network.
pub fn place(spec: &PodSpec) -> usize {
    let all = spec.init_containers.as_deref().unwrap_or_default();
    let mesh = (all.iter()).rposition(|it| MESH_PROXIES.contains(&it.name.as_str()));
    mesh.map_or(0, |place| place + 1)
}

/// The sidecar with no startup probe, and an ordinary init container that waits in its stead. That
/// has the same resources, so it keeps the pod's class and passes the same LimitRange.
pub fn with_waiter(mut sidecar: Value, is_ipv6: bool) -> Vec<Value> {
    if let Some(fields) = sidecar.as_object_mut() {
        fields.remove("startupProbe");
    }
    let loopback = if is_ipv6 { "[::1]" } else { "127.0.0.1" };
    let mut waiter = json!({
        "name": WAITER,
        "command": ["/usr/local/bin/hitlane", "await-sidecar", format!("{loopback}:{ADMIN_PORT}")],
    });
    for field in ["image", "imagePullPolicy", "resources", "securityContext"] {
        waiter[field] = sidecar[field].clone();
    }
    vec![sidecar, waiter]
}
