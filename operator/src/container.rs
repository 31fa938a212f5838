//! What every container of Hitlane's has, whether it is injected or in a pod that the operator runs.

use hitlane_crds::names;
use hitlane_daemon::LogFormat;
use serde_json::{Value, json};

use crate::{config::Config, rollout::Image};

/// The sidecar's port for probes and metrics: next to the pools' ports, and clear of Istio's.
pub const ADMIN_PORT: u16 = 15079;

/// The user of Hitlane's image.
pub const NON_ROOT_USER: i64 = 65532;

/// Where a cache finds its configuration, and where its agent keeps the index.
pub const CONFIG_DIRECTORY: &str = "/etc/hitlane";
pub const INDEX_DIRECTORY: &str = "/var/lib/hitlane";

const STATE_DIRECTORY: &str = "/var/run/hitlane-state";
const TOKEN_VOLUME: &str = "hitlane-token";
const TOKEN_DIRECTORY: &str = "/var/run/secrets/hitlane.dev";

/// Passes the `restricted` level.
pub fn security() -> Value {
    json!({
        "allowPrivilegeEscalation": false,
        "capabilities": {"drop": ["ALL"]},
        "readOnlyRootFilesystem": true,
        "runAsNonRoot": true,
        "seccompProfile": {"type": "RuntimeDefault"},
    })
}

/// Those of a [`client`]. Its state is in memory, as a pod with an `emptyDir` on disk keeps the cluster autoscaler
/// from removing its node.
pub fn volumes() -> [Value; 2] {
    let token =
        json!({"path": "token", "audience": names::TOKEN_AUDIENCE, "expirationSeconds": 3600});
    [
        json!({"name": TOKEN_VOLUME, "projected": {"sources": [{"serviceAccountToken": token}]}}),
        json!({"name": names::STATE_VOLUME, "emptyDir": {"medium": "Memory"}}),
    ]
}

/// A container that runs `hitlane-sidecar`, with no flags yet.
pub fn bare(name: &str, image: &Image) -> Value {
    json!({
        "name": name,
        "image": image.name,
        "imagePullPolicy": image.pull_policy,
        "command": ["/usr/local/bin/hitlane-sidecar"],
        "securityContext": security(),
        "terminationMessagePolicy": "FallbackToLogsOnError",
    })
}

/// One that follows the operator at `HOST:PORT`. It needs the [`volumes`].
pub fn client(name: &str, image: &Image, operator: &str, config: &Config) -> Value {
    let field = |name: &str, path: &str| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}});
    let mut container = bare(name, image);
    container["args"] = json!([
        format!("--operator=https://{operator}"),
        format!("--token-file={TOKEN_DIRECTORY}/token"),
        format!("--admin={}:{ADMIN_PORT}", any_address(config)),
    ]);
    container["env"] = json!([
        field("HITLANE_CLIENT_ID", "metadata.name"),
        // Empty without the annotation: the operator then tells the sidecar its node's zone.
        field(
            "HITLANE_ZONE",
            &format!("metadata.annotations['{}']", names::ZONE_ANNOTATION)
        ),
        {"name": "HITLANE_STATE_DIR", "value": STATE_DIRECTORY},
    ]);
    container["ports"] = json!([{"name": "hitlane-metrics", "containerPort": ADMIN_PORT}]);
    container["livenessProbe"] = json!({
        "httpGet": {"path": "/livez", "port": ADMIN_PORT},
        "timeoutSeconds": 5,
        "failureThreshold": 6,
    });
    container["volumeMounts"] = json!([
        {"name": TOKEN_VOLUME, "mountPath": TOKEN_DIRECTORY, "readOnly": true},
        {"name": names::STATE_VOLUME, "mountPath": STATE_DIRECTORY},
    ]);
    container
}

/// The kubelet probes a pod's first address, whose family is the same across a cluster.
pub fn any_address(config: &Config) -> &'static str {
    match config.pod_ip.is_ipv6() {
        true => "[::]",
        false => "0.0.0.0",
    }
}

pub fn log_flag(config: &Config) -> Option<String> {
    (config.log_format == LogFormat::Json).then(|| "--log-format=json".into())
}

/// Adds to one of an object's lists, which may be absent.
pub fn extend(object: &mut Value, list: &str, more: impl IntoIterator<Item: Into<Value>>) {
    let own = object[list].as_array().cloned().unwrap_or_default();
    object[list] = (own.into_iter().chain(more.into_iter().map(Into::into))).collect();
}
