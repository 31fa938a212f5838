//! Sidecar injection: from an AdmissionReview to its answer, with no I/O.
//!
//! The sidecar is a native one (an init container that keeps running), so it starts before the
//! app, stops after it, and does not keep a Job alive. The patch only adds.

mod annotations;
#[cfg(test)]
mod tests;

use annotations::{ADMIN_PORT, SidecarOptions};
use hitlane_crds::names;
use hitlane_daemon::LogFormat;
use k8s_openapi::api::core::v1::Pod;
use kube::{
    ResourceExt,
    core::{
        DynamicObject,
        admission::{AdmissionRequest, AdmissionResponse, AdmissionReview, Operation},
    },
};
use serde_json::{Value, json};

use crate::config::Config;

const TOKEN_VOLUME: &str = "hitlane-token";
const TOKEN_DIRECTORY: &str = "/var/run/secrets/hitlane.dev";
const NON_ROOT_USER: i64 = 65532;
/// A container of two bytes takes kilobytes once it is parsed, so a limit on bytes is not enough.
const MAX_OBJECTS: usize = 30_000;

/// What became of a pod.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// It got a sidecar.
    Injected,
    /// It has one already, or asked for none.
    Skipped,
    /// Its annotations are wrong, or the review could not be read.
    Refused,
}

/// Answers the AdmissionReview in `body`. `bundle` is what the sidecar will trust.
pub fn review(
    body: &[u8],
    config: &Config,
    bundle: &str,
) -> (Admission, AdmissionReview<DynamicObject>) {
    let (outcome, response) = match parse(body) {
        Err(why) => (Admission::Refused, AdmissionResponse::invalid(why)),
        Ok(request) => admit(&request, config, bundle).unwrap_or_else(|why| {
            (
                Admission::Refused,
                AdmissionResponse::from(&request).deny(why),
            )
        }),
    };
    (outcome, response.into_review())
}

fn parse(body: &[u8]) -> Result<AdmissionRequest<Pod>, String> {
    if body.iter().filter(|&&byte| byte == b'{').count() > MAX_OBJECTS {
        return Err(format!("the review has over {MAX_OBJECTS} objects"));
    }
    let review: AdmissionReview<Pod> =
        serde_json::from_slice(body).map_err(|error| error.to_string())?;
    (review.try_into()).map_err(|_| "the review has no request".into())
}

fn admit(
    request: &AdmissionRequest<Pod>,
    config: &Config,
    bundle: &str,
) -> Result<(Admission, AdmissionResponse), String> {
    let response = AdmissionResponse::from(request);
    let creating = request.operation == Operation::Create;
    let Some(pod) = request
        .object
        .as_ref()
        .filter(|pod| creating && lacks_sidecar(pod))
    else {
        return Ok((Admission::Skipped, response));
    };
    let options = SidecarOptions::of(pod, request.namespace.as_deref().unwrap_or("default"))?;
    let patch = patch(pod, container(pod, &options, config, bundle), config);
    let patch = serde_json::from_value(patch.into()).map_err(|error| error.to_string())?;
    let mut response = response
        .with_patch(patch)
        .map_err(|error| error.to_string())?;
    if pod
        .spec
        .as_ref()
        .is_some_and(|spec| spec.host_network == Some(true))
    {
        response.warnings = Some(vec![
            "with hostNetwork the sidecar is open to the whole node, and needs dnsPolicy ClusterFirstWithHostNet".into(),
        ]);
    }
    Ok((Admission::Injected, response))
}

fn lacks_sidecar(pod: &Pod) -> bool {
    let label = pod.labels().get(names::INJECT_LABEL);
    let mut containers = pod
        .spec
        .iter()
        .flat_map(|spec| spec.init_containers.iter().flatten());
    label.is_some_and(|value| value == "true")
        && !containers.any(|container| container.name == names::SIDECAR_CONTAINER)
}

fn patch(pod: &Pod, container: Value, config: &Config) -> Vec<Value> {
    let spec = pod.spec.clone().unwrap_or_default();
    let mut operations = Vec::new();
    let mut add = |list: &str, exists: bool, index: &str, values: Vec<Value>| {
        if exists {
            let path = format!("/spec/{list}/{index}");
            operations.extend(
                values
                    .iter()
                    .map(|v| json!({"op": "add", "path": path, "value": v})),
            );
        } else if !values.is_empty() {
            operations.push(json!({"op": "add", "path": format!("/spec/{list}"), "value": values}));
        }
    };
    // First, so that the pod's own init containers can use the pools.
    add(
        "initContainers",
        spec.init_containers.is_some(),
        "0",
        vec![container],
    );
    if !spec
        .volumes
        .iter()
        .flatten()
        .any(|volume| volume.name == TOKEN_VOLUME)
    {
        let token =
            json!({"path": "token", "audience": names::TOKEN_AUDIENCE, "expirationSeconds": 3600});
        let volume = json!({"name": TOKEN_VOLUME, "projected": {"sources": [{"serviceAccountToken": token}]}});
        add("volumes", spec.volumes.is_some(), "-", vec![volume]);
    }
    let secrets = (config.sidecar.pull_secrets.iter())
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

fn container(pod: &Pod, options: &SidecarOptions, config: &Config, bundle: &str) -> Value {
    let field = |name: &str, path: &str| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}});
    let mut security = json!({
        "allowPrivilegeEscalation": false,
        "capabilities": {"drop": ["ALL"]},
        "readOnlyRootFilesystem": true,
        "runAsNonRoot": true,
        "seccompProfile": {"type": "RuntimeDefault"},
    });
    // Otherwise the user is the pod's or the image's: OpenShift refuses a fixed one.
    let pod_security = pod
        .spec
        .as_ref()
        .and_then(|spec| spec.security_context.as_ref());
    if pod_security.is_some_and(|context| context.run_as_user == Some(0)) {
        security["runAsUser"] = NON_ROOT_USER.into();
    }
    json!({
        "name": names::SIDECAR_CONTAINER,
        "image": config.sidecar.image,
        "imagePullPolicy": config.sidecar.pull_policy,
        "restartPolicy": "Always",
        "command": ["/usr/local/bin/hitlane-sidecar"],
        "args": arguments(options, config),
        "env": [
            field("HITLANE_CLIENT_ID", "metadata.name"),
            // Empty without the annotation: the operator then tells the sidecar its node's zone.
            field("HITLANE_ZONE", &format!("metadata.annotations['{}']", names::ZONE_ANNOTATION)),
            {"name": "HITLANE_CA_PEM", "value": bundle},
        ],
        "ports": [{"name": "hitlane-metrics", "containerPort": ADMIN_PORT}],
        "startupProbe": {
            "httpGet": {"path": "/readyz", "port": ADMIN_PORT},
            "periodSeconds": 1,
            "failureThreshold": 600,
        },
        "livenessProbe": {
            "httpGet": {"path": "/livez", "port": ADMIN_PORT},
            "timeoutSeconds": 5,
            "failureThreshold": 6,
        },
        "resources": options.resources.as_ref().unwrap_or(&config.sidecar.resources),
        "securityContext": security,
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": [{"name": TOKEN_VOLUME, "mountPath": TOKEN_DIRECTORY, "readOnly": true}],
    })
}

fn arguments(options: &SidecarOptions, config: &Config) -> Vec<String> {
    // The kubelet probes a pod's first address, whose family is the same across a cluster.
    let any = if config.pod_ip.is_ipv6() {
        "[::]"
    } else {
        "0.0.0.0"
    };
    let mut args = vec![
        format!("--operator=https://{}:{}", config.host(), config.xds_port),
        format!("--token-file={TOKEN_DIRECTORY}/token"),
        format!("--admin={any}:{ADMIN_PORT}"),
    ];
    for wish in &options.pools {
        args.push(format!("--pool={}", wish.pool));
        args.push(format!("--listen=127.0.0.1:{}", wish.port));
    }
    if !options.fill.is_empty() {
        args.push(format!("--fill=127.0.0.1:{}", names::FILL_PORT));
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
    if config.log_format == LogFormat::Json {
        args.push("--log-format=json".into());
    }
    args
}
