//! Sidecar injection: from an AdmissionReview to its answer, with no I/O.
//!
//! The sidecar is a native one (an init container that keeps running), so it starts before the
//! app, stops after it, and does not keep a Job alive. The patch adds to a pod, and changes nothing that it has.

mod agent;
mod annotations;
pub mod by_hand;
pub mod mistakes;
mod order;
mod request;
mod resources;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;

use annotations::SidecarOptions;
use hitlane_crds::names;
use hitlane_routing::PoolName;
use hitlane_upstream::agent::AGENT_PORT;
use json_patch::Patch;
use k8s_openapi::api::core::v1::{LimitRangeItem, Pod, PodSpec, ResourceRequirements};
use kube::core::DynamicObject;
use kube::core::admission::{AdmissionRequest, AdmissionResponse, AdmissionReview, Operation};
use request::{CA_VARIABLE, parse, wants_sidecar};
use resources::Qos;
use serde_json::{Value, json};

use crate::container::{self, ADMIN_PORT, NON_ROOT_USER, extend};
use crate::{config::Config, rollout::Image};

const SOCKET_DIRECTORY: &str = "/var/run/hitlane";

/// What became of a pod.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// It got a sidecar.
    Injected,
    /// It has one of its own making, or asked for none.
    Skipped,
    /// Its annotations are wrong, or the review could not be read.
    Refused,
}

/// All that an answer depends on, besides the pod.
pub struct Setting<'a> {
    pub config: &'a Config,
    pub image: Image,
    /// What the sidecar will trust.
    pub bundle: &'a str,
    /// Gives a namespace's limits for containers.
    pub ranges: &'a dyn Fn(&str) -> Vec<LimitRangeItem>,
    /// Says whether a pool exists.
    pub has_pool: &'a dyn Fn(&PoolName) -> bool,
    pub avoids_startup_probe: bool,
}

/// Answers the AdmissionReview in `body`.
pub fn review(body: &[u8], setting: &Setting<'_>) -> (Admission, AdmissionReview<DynamicObject>) {
    let (outcome, response) = match parse(body) {
        Err(why) => (Admission::Refused, AdmissionResponse::invalid(why)),
        Ok(request) => admit(&request, setting).unwrap_or_else(|why| {
            (
                Admission::Refused,
                AdmissionResponse::from(&request).deny(why),
            )
        }),
    };
    (outcome, response.into_review())
}

fn admit(
    request: &AdmissionRequest<Pod>,
    setting: &Setting<'_>,
) -> Result<(Admission, AdmissionResponse), String> {
    let response = AdmissionResponse::from(request);
    let creating = request.operation == Operation::Create;
    let Some(pod) = request
        .object
        .as_ref()
        .filter(|pod| creating && wants_sidecar(pod))
    else {
        return Ok((Admission::Skipped, response));
    };
    let namespace = request.namespace.as_deref().unwrap_or("default");
    let (patch, warnings) = injection(pod, namespace, setting)?;
    let mut response = response
        .with_patch(patch)
        .map_err(|error| error.to_string())?;
    response.warnings = Some(warnings).filter(|it| !it.is_empty());
    Ok((Admission::Injected, response))
}

/// The patch that gives a pod its sidecar, and what its author should know.
fn injection(
    pod: &Pod,
    namespace: &str,
    setting: &Setting<'_>,
) -> Result<(Patch, Vec<String>), String> {
    let Setting { config, ranges, .. } = setting;
    // One that was injected before, as from a backup, has another image and authority in it.
    let mut pod = pod.clone();
    let spec = pod.spec.get_or_insert_default();
    let stale = order::remove_stale(spec);
    let spec = spec.clone();
    if is_for_windows(&spec) {
        return Err(format!(
            "the sidecar runs only on Linux, and this is a Windows pod: remove the label {}, and use a gateway",
            names::INJECT_LABEL
        ));
    }
    let options = SidecarOptions::of(&pod, namespace)?;
    let defaults = &config.sidecar.resources;
    let overrides = options.resources.as_ref();
    let resources = resources::fit(&spec, defaults, overrides, &ranges(namespace));
    let mut sidecar = sidecar(&pod, &options, setting);
    sidecar["resources"] = json!(resources);
    let (for_agent, volumes) = match options.fill.is_empty() {
        true => Default::default(),
        false => agent::equip(&spec, &mut sidecar),
    };
    let containers = if setting.avoids_startup_probe {
        order::with_waiter(sidecar, config.pod_ip.is_ipv6())
    } else {
        vec![sidecar]
    };
    let patch = [
        stale,
        for_agent,
        patch(&pod, containers, volumes, &setting.image),
    ]
    .concat();
    let patch = serde_json::from_value(patch.into()).map_err(|error| error.to_string())?;
    let mut warnings = warnings(&spec, &resources, config);
    warnings.extend(mistakes::of_annotations(&pod, namespace, setting.has_pool));
    Ok((patch, warnings))
}

fn is_for_windows(spec: &PodSpec) -> bool {
    let selected = (spec.node_selector.as_ref()).and_then(|it| it.get("kubernetes.io/os"));
    let named = spec.os.as_ref().map(|os| &os.name);
    named.or(selected).is_some_and(|os| os == "windows")
}

fn has_cluster_dns(spec: &PodSpec) -> bool {
    match spec.dns_policy.as_deref() {
        Some("ClusterFirstWithHostNet") => true,
        None | Some("ClusterFirst") => spec.host_network != Some(true),
        Some(_) => false,
    }
}

fn warnings(spec: &PodSpec, sidecar: &ResourceRequirements, config: &Config) -> Vec<String> {
    let own = || resources::containers(spec).map(|it| it.resources.as_ref());
    let before = Qos::of(own());
    let after = Qos::of(own().chain([Some(sidecar)]));
    let annotation = names::RESOURCES_ANNOTATION;
    let all = [
        (spec.host_network == Some(true))
            .then(|| "with hostNetwork the sidecar is open to the whole node".into()),
        (!has_cluster_dns(spec) && config.service_ip.is_none()).then(|| {
            format!(
                "with this dnsPolicy the sidecar may not find {}",
                config.host()
            )
        }),
        (before != after && spec.resources.is_none())
            .then(|| format!("the annotation {annotation} makes this {before:?} pod {after:?}")),
    ];
    all.into_iter().flatten().collect()
}

fn patch(pod: &Pod, containers: Vec<Value>, mut volumes: Vec<Value>, image: &Image) -> Vec<Value> {
    let spec = pod.spec.clone().unwrap_or_default();
    let mut operations = Vec::new();
    let mut add = |list: &str, exists: bool, index: &str, mut values: Vec<Value>| {
        if exists {
            let path = format!("/spec/{list}/{index}");
            // Each goes in at the same place, ahead of the one before.
            if index != "-" {
                values.reverse();
            }
            operations.extend(
                values
                    .iter()
                    .map(|v| json!({"op": "add", "path": path, "value": v})),
            );
        } else if !values.is_empty() {
            operations.push(json!({"op": "add", "path": format!("/spec/{list}"), "value": values}));
        }
    };
    add(
        "initContainers",
        spec.init_containers.is_some(),
        &order::place(&spec).to_string(),
        containers,
    );
    volumes.extend(container::volumes());
    volumes.retain(|new| {
        !spec
            .volumes
            .iter()
            .flatten()
            .any(|it| new["name"] == it.name)
    });
    add("volumes", spec.volumes.is_some(), "-", volumes);
    let secrets = (image.pull_secrets.iter())
        .filter(|name| {
            !spec
                .image_pull_secrets
                .iter()
                .flatten()
                .any(|s| s.name == **name)
        })
        .map(|name| json!({ "name": name }));
    add(
        "imagePullSecrets",
        spec.image_pull_secrets.is_some(),
        "-",
        secrets.collect(),
    );
    operations
}

fn sidecar(pod: &Pod, options: &SidecarOptions, setting: &Setting<'_>) -> Value {
    let config = setting.config;
    // The name stays good if the Service is made again, so only a pod that cannot look it up gets the address.
    let service = (config.service_ip).filter(|_| !pod.spec.iter().all(has_cluster_dns));
    let operator = service.map_or_else(
        || config.xds_address(),
        |ip| SocketAddr::new(ip, config.xds_port).to_string(),
    );
    let mut sidecar =
        container::client(names::SIDECAR_CONTAINER, &setting.image, &operator, config);
    // Otherwise the user is the pod's or the image's: OpenShift refuses a fixed one.
    let pod_security = pod
        .spec
        .as_ref()
        .and_then(|spec| spec.security_context.as_ref());
    if pod_security.is_some_and(|context| context.run_as_user == Some(0)) {
        sidecar["securityContext"]["runAsUser"] = NON_ROOT_USER.into();
    }
    let name = service.map(|_| format!("--operator-name={}", config.host()));
    extend(
        &mut sidecar,
        "args",
        name.into_iter().chain(arguments(options, config)),
    );
    extend(
        &mut sidecar,
        "env",
        [json!({"name": CA_VARIABLE, "value": setting.bundle})],
    );
    let socket = (options.socket_volume.iter())
        .map(|name| json!({"name": name, "mountPath": SOCKET_DIRECTORY}));
    extend(&mut sidecar, "volumeMounts", socket);
    sidecar["restartPolicy"] = "Always".into();
    sidecar["startupProbe"] = json!({
        "httpGet": {"path": "/readyz", "port": ADMIN_PORT},
        "periodSeconds": 1,
        "failureThreshold": 600,
    });
    sidecar
}

fn arguments(options: &SidecarOptions, config: &Config) -> Vec<String> {
    let any = container::any_address(config);
    let mut args = Vec::new();
    for served in &options.pools {
        args.push(format!("--pool={}", served.pool));
        args.push(format!("--listen=127.0.0.1:{}", served.port));
    }
    if options.socket_volume.is_some() {
        args.push(format!("--socket-dir={SOCKET_DIRECTORY}"));
    }
    if !options.fill.is_empty() {
        args.push(format!("--fill={any}:{AGENT_PORT}"));
        args.extend(
            options
                .fill
                .iter()
                .map(|pool| format!("--fill-pool={pool}")),
        );
    }
    args.extend(
        options
            .ext_proc
            .map(|port| format!("--ext-proc=127.0.0.1:{port}")),
    );
    args.extend(
        options
            .threads
            .map(|threads| format!("--threads={threads}")),
    );
    if options.access_log.unwrap_or(config.sidecar.access_log) {
        args.push("--access-log".into());
    }
    args.extend(container::log_flag(config));
    args
}
