//! Objects for tests to change and apply. The caches are the example's, so the example is tested.

use anyhow::{Context, Result};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{command, release, testbed};

/// The objects in YAML text.
pub fn parse(yaml: &str) -> Result<Vec<Value>> {
    let objects = serde_yaml::Deserializer::from_str(yaml).map(Value::deserialize);
    let mut objects = objects.collect::<Result<Vec<_>, _>>()?;
    objects.retain(|object| !object.is_null());
    Ok(objects)
}

/// The objects in a file under `examples/`.
pub fn example(file: &str) -> Result<Vec<Value>> {
    let path = command::checkout("examples").join(file);
    parse(&std::fs::read_to_string(&path).with_context(|| format!("reading {}", path.display()))?)
}

/// An object with only a name and a spec.
pub fn object(api_version: &str, kind: &str, name: &str, spec: &Value) -> Value {
    json!({"apiVersion": api_version, "kind": kind, "metadata": {"name": name}, "spec": spec})
}

/// A ContentPool.
pub fn pool(name: &str, spec: &Value) -> Value {
    object("hitlane.dev/v1alpha1", "ContentPool", name, spec)
}

/// A user-written CacheServer.
pub fn server(name: &str, pool: &str, address: &str) -> Value {
    let spec = json!({"pool": pool, "address": address});
    object("hitlane.dev/v1alpha1", "CacheServer", name, &spec)
}

/// A PodDisruptionBudget for the pods labelled `app: APP`.
pub fn budget(app: &str) -> Value {
    let spec = json!({"maxUnavailable": 1, "selector": {"matchLabels": {"app": app}}});
    object("policy/v1", "PodDisruptionBudget", app, &spec)
}

/// A Pod of a pod template.
pub fn pod(name: &str, mut template: Value) -> Value {
    template["apiVersion"] = json!("v1");
    template["kind"] = json!("Pod");
    template["metadata"]["name"] = json!(name);
    template
}

/// A pool of the pods labelled `app: APP`, on their port `http`, with short handoffs.
pub fn pool_of(app: &str) -> Value {
    let selector = json!({"matchLabels": {"app": app}});
    pool(
        app,
        &json!({"selector": selector, "port": "http", "handoff": {"duration": "5s"}}),
    )
}

/// A pod template labelled `app: APP` that runs `hitlane-testbed ARGS`.
pub fn testbed_pod(app: &str, args: &[&str]) -> Value {
    let image = format!(
        "{}:{}",
        release::repository("hitlane-testbed"),
        env!("CARGO_PKG_VERSION")
    );
    json!({
        "metadata": {"labels": {"app": app}},
        "spec": {
            "automountServiceAccountToken": false,
            "securityContext": {"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}},
            "containers": [{
                "name": "testbed",
                "image": image,
                "args": args,
                "ports": [{"name": "http", "containerPort": testbed::PORT}],
                "readinessProbe": {"tcpSocket": {"port": "http"}, "periodSeconds": 2, "timeoutSeconds": 10},
                "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
            }],
        },
    })
}

/// Asks for a sidecar in a pod template. `pools` is the value of `hitlane.dev/pools`.
pub fn inject(mut template: Value, pools: &str) -> Value {
    template["metadata"]["labels"]["hitlane.dev/inject"] = json!("true");
    template["metadata"]["annotations"]["hitlane.dev/pools"] = json!(pools);
    template
}

/// A Deployment of a pod template, which it selects by its label `app`.
pub fn deployment(name: &str, replicas: usize, template: &Value) -> Value {
    let selector = json!({"matchLabels": {"app": template["metadata"]["labels"]["app"]}});
    let spec = json!({"replicas": replicas, "selector": selector, "template": template});
    object("apps/v1", "Deployment", name, &spec)
}

/// A Deployment of clients labelled `app: NAME`, with sidecars for `pools`.
pub fn clients(name: &str, replicas: usize, pools: &str) -> Value {
    deployment(
        name,
        replicas,
        &inject(testbed_pod(name, &["client"]), pools),
    )
}

/// The counting origin and its Service, both named `origin`, where the examples' caches look.
pub fn origin() -> [Value; 2] {
    let spec =
        json!({"selector": {"app": "origin"}, "ports": [{"port": 80, "targetPort": "http"}]});
    let pods = deployment("origin", 1, &testbed_pod("origin", &["origin"]));
    [object("v1", "Service", "origin", &spec), pods]
}

/// The example's ConfigMap, Service and StatefulSet, all named `varnish`, with `mebibytes` of cache
/// a pod, and pods that serve for `linger` seconds after they are deleted. They are stock, with no fill.
pub fn varnish(replicas: usize, mebibytes: u32, linger: u32) -> Result<[Value; 3]> {
    let mut objects: [Value; 3] = example("varnish/3-varnish.yaml")?
        .try_into()
        .ok()
        .context("expected three objects")?;
    let vcl = &mut objects[0]["data"]["default.vcl"];
    *vcl = json!(vcl.as_str().context("no VCL")?.replace("include ", "# "));
    let spec = &mut objects[2]["spec"];
    spec["replicas"] = json!(replicas);
    spec["template"]["metadata"] = json!({"labels": {"app": "varnish"}});
    let pod = &mut spec["template"]["spec"];
    pod["terminationGracePeriodSeconds"] = json!(45);
    let container = &mut spec["template"]["spec"]["containers"][0];
    container["args"][1] = json!(format!("malloc,{mebibytes}m"));
    container["lifecycle"] =
        json!({"preStop": {"exec": {"command": ["sleep", linger.to_string()]}}});
    // Dozens of these share one small node.
    container["resources"]["requests"]["cpu"] = json!("5m");
    container["readinessProbe"]["timeoutSeconds"] = json!(10);
    Ok(objects)
}
