//! The pod templates of a tier. Whatever changes one of them replaces its pods, so the user's files are not in it.

use hitlane_caches::managed::{self, keys_zone_bytes, relay_port};
use hitlane_crds::FieldError;
use hitlane_crds::names::{
    CONFIG_VOLUME, FILL_ANNOTATION, INDEX_VOLUME, REVISION_LABEL, SIDECAR_CONTAINER,
};
use hitlane_crds::pool::{Cache, Engine, Gateway};
use hitlane_upstream::agent::AGENT_PORT;
use k8s_openapi::DeepMerge;
use k8s_openapi::api::core::v1::PodTemplateSpec;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::{seed, source::Tier};
use crate::container::{
    self, ADMIN_PORT, CONFIG_DIRECTORY, INDEX_DIRECTORY, NON_ROOT_USER, extend,
};
use crate::rollout::Image;

const VARNISH_IMAGE: &str = "docker.io/library/varnish:8.0.2";
const NGINX_IMAGE: &str = "docker.io/library/nginx:1.30.4";

const PORT: u16 = 8080;
const RELAY_CONTAINER: &str = "origin-relay";

pub const OBJECTS_VOLUME: &str = "objects";
const OBJECTS_DIRECTORY: &str = "/cache";
const WORK_DIRECTORY: &str = "/var/run/cache";
const CA_DIRECTORY: &str = "/var/run/hitlane-ca";
const SEED_DIRECTORY: &str = "/var/run/hitlane-seed";
const PURGE_DIRECTORY: &str = "/var/run/hitlane-purge";

const MIB: u64 = 1 << 20;

fn mount(name: &str, path: &str) -> Value {
    json!({"name": name, "mountPath": path})
}

fn image(tier: &Tier<'_>) -> Image {
    (&tier.config.sidecar).into()
}

/// A container that follows the pool's table.
fn client(tier: &Tier<'_>, name: &str, args: impl IntoIterator<Item = String>) -> Value {
    let config = tier.config;
    let mut client = container::client(name, &image(tier), &config.xds_address(), config);
    extend(
        &mut client,
        "args",
        [format!("--ca-file={CA_DIRECTORY}/ca.crt")],
    );
    extend(
        &mut client,
        "args",
        args.into_iter().chain(container::log_flag(config)),
    );
    extend(
        &mut client,
        "volumeMounts",
        [mount("hitlane-ca", CA_DIRECTORY)],
    );
    // The user's `args` are then added to these.
    let args = client["args"]
        .take()
        .as_array()
        .cloned()
        .unwrap_or_default();
    extend(&mut client, "command", args);
    client
}

/// A template with no containers yet.
fn blank(tier: &Tier<'_>, role: &str, labels: &Value, grace: u32) -> Value {
    let spread = ["kubernetes.io/hostname", "topology.kubernetes.io/zone"].map(|key| {
        json!({
            "maxSkew": 1,
            "topologyKey": key,
            "whenUnsatisfiable": "ScheduleAnyway",
            "matchLabelKeys": [REVISION_LABEL],
            "labelSelector": {"matchLabels": labels},
        })
    });
    let user = (!tier.config.assigned_users).then(|| {
        json!({"runAsUser": NON_ROOT_USER, "fsGroup": NON_ROOT_USER, "fsGroupChangePolicy": "OnRootMismatch"})
    });
    let secrets = tier.config.sidecar.pull_secrets.iter();
    let secrets = Vec::from_iter(secrets.map(|name| json!({"name": name})));
    let authority = json!({"name": "hitlane-ca", "configMap": {"name": tier.name("hitlane-ca")}});
    json!({
        "metadata": {"labels": {"app.kubernetes.io/name": "hitlane", "app.kubernetes.io/component": role}},
        "spec": {
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "imagePullSecrets": secrets,
            "nodeSelector": {"kubernetes.io/os": "linux"},
            "securityContext": user,
            "terminationGracePeriodSeconds": grace,
            "topologySpreadConstraints": spread,
            "volumes": Vec::from_iter(container::volumes().into_iter().chain([authority])),
        },
    })
}

pub fn cache(tier: &Tier<'_>, cache: &Cache, labels: &Value) -> Result<Value, FieldError> {
    let size = cache.bytes()?;
    // The time to wait for an heir, and to hand over to it. What is on a volume stays there anyway.
    let grace = if cache.storage.is_some() { 120 } else { 300 };
    let mut template = blank(tier, "cache", labels, grace);
    template["metadata"]["annotations"] = json!({
        FILL_ANNOTATION: tier.pool.name_any(),
        "kubectl.kubernetes.io/default-container": "cache",
    });
    let (mut engine, mut agent) = (engine(cache, size), agent(tier, cache, size));
    let spec = &mut template["spec"];
    let volumes = [
        json!({"name": CONFIG_VOLUME, "emptyDir": {"medium": "Memory", "sizeLimit": "64Mi"}}),
        json!({"name": INDEX_VOLUME, "emptyDir": {}}),
        json!({"name": "work", "emptyDir": {"medium": "Memory"}}),
    ];
    extend(spec, "volumes", volumes);
    if cache.engine == Engine::Nginx {
        for container in [&mut engine, &mut agent] {
            extend(
                container,
                "volumeMounts",
                [mount(OBJECTS_VOLUME, OBJECTS_DIRECTORY)],
            );
        }
        if cache.storage.is_none() {
            extend(
                spec,
                "volumes",
                [json!({"name": OBJECTS_VOLUME, "emptyDir": {}})],
            );
            engine["resources"]["requests"]["ephemeral-storage"] = json!(cache.size);
        }
    }
    spec["initContainers"] = json!([relay(tier), agent]);
    spec["containers"] = json!([engine]);
    merge(
        template,
        cache.pod_template.as_ref(),
        labels,
        "spec.cache.podTemplate",
    )
}

fn engine(cache: &Cache, size: u64) -> Value {
    let (engine, image, flags, memory) = match cache.engine {
        Engine::Varnish => {
            // What is not cacheable passes through this, and would have no limit.
            let transient = (size / 4).clamp(64 * MIB, 1024 * MIB);
            let flags = format!("-a :{PORT} -s malloc,{size} -s Transient=malloc,{transient}");
            // Its allocator wastes up to a quarter. The rest is for threads, the log and the compiler.
            let memory = size + size / 4 + transient + 192 * MIB;
            (managed::Engine::Varnish, VARNISH_IMAGE, flags, memory)
        }
        Engine::Nginx => {
            let memory = 256 * MIB + 2 * keys_zone_bytes(size);
            (managed::Engine::Nginx, NGINX_IMAGE, String::new(), memory)
        }
    };
    // Kubernetes would look for its own variables in the script.
    let script = engine.script().replace('$', "$$");
    let start = [
        "sh",
        "-c",
        &script,
        "cache",
        CONFIG_DIRECTORY,
        WORK_DIRECTORY,
    ];
    let memory = format!("{}Mi", memory.div_ceil(MIB));
    json!({
        "name": "cache",
        "image": cache.image.as_deref().unwrap_or(image),
        "command": Vec::from_iter(start.into_iter().chain(flags.split_whitespace())),
        "env": [{"name": "TMPDIR", "value": WORK_DIRECTORY}],
        "ports": [{"name": "http", "containerPort": PORT}],
        "readinessProbe": {"tcpSocket": {"port": "http"}, "periodSeconds": 2, "timeoutSeconds": 5},
        "lifecycle": {"preStop": {"httpGet": {"path": "/drained", "port": ADMIN_PORT}}},
        "resources": {"requests": {"cpu": "100m", "memory": memory}, "limits": {"memory": memory}},
        "securityContext": container::security(),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": [mount(CONFIG_VOLUME, CONFIG_DIRECTORY), mount("work", WORK_DIRECTORY)],
    })
}

fn agent(tier: &Tier<'_>, cache: &Cache, size: u64) -> Value {
    let any = container::any_address(tier.config);
    let args = [
        format!("--fill={any}:{AGENT_PORT}"),
        format!("--fill-pool={}", tier.pool.pool_name()),
        format!("--fill-config={CONFIG_DIRECTORY}"),
        format!("--fill-index={INDEX_DIRECTORY}"),
        format!("--engine={:?}", cache.engine).to_lowercase(),
        format!("--cache-listen={any}:{PORT}"),
        format!("--cache-size={size}"),
        format!("--cache-folder={OBJECTS_DIRECTORY}"),
    ];
    let uid = cache.storage.as_ref().and(tier.pool.uid());
    let args = args
        .into_iter()
        .chain(uid.map(|it| format!("--pool-uid={it}")));
    let mut agent = client(tier, SIDECAR_CONTAINER, args);
    let mounts = [
        mount(CONFIG_VOLUME, CONFIG_DIRECTORY),
        mount(INDEX_VOLUME, INDEX_DIRECTORY),
    ];
    extend(&mut agent, "volumeMounts", mounts);
    agent["restartPolicy"] = json!("Always");
    agent["resources"] = json!(tier.config.sidecar.resources);
    agent
}

fn relay(tier: &Tier<'_>) -> Value {
    let mut args = vec![
        "relay".into(),
        format!("--listen=127.0.0.1:{}", relay_port(AGENT_PORT)),
    ];
    if let Some(origin) = &tier.settings.origin {
        args.push(format!("--origin={}", origin.address));
        if let Some(tls) = &origin.tls {
            args.push("--tls".into());
            args.extend(
                tls.server_name
                    .iter()
                    .map(|it| format!("--server-name={it}")),
            );
            args.extend(tls.ca_pem.iter().map(|it| format!("--ca-pem={it}")));
        }
    }
    args.extend(container::log_flag(tier.config));
    let mut relay = container::bare(RELAY_CONTAINER, &image(tier));
    extend(&mut relay, "command", args);
    relay["restartPolicy"] = json!("Always");
    relay["resources"] =
        json!({"requests": {"cpu": "10m", "memory": "16Mi"}, "limits": {"memory": "256Mi"}});
    relay
}

pub fn gateway(tier: &Tier<'_>, gateway: &Gateway, labels: &Value) -> Result<Value, FieldError> {
    // The drain's delay and its timeout, with a margin.
    let mut template = blank(tier, "gateway", labels, 35);
    let fixed =
        "--gateway --threads=2 --max-connections=10000 --drain-delay=5s --drain-timeout=25s";
    let mut args = Vec::from_iter(fixed.split(' ').map(String::from));
    args.push(format!("--pool={}", tier.pool.pool_name()));
    args.push(format!(
        "--listen={}:{PORT}",
        container::any_address(tier.config)
    ));
    args.extend(
        gateway
            .purge_from
            .iter()
            .map(|it| format!("--purge-from={it}")),
    );
    args.extend(
        gateway
            .purge_token
            .iter()
            .map(|_| format!("--purge-token-file={PURGE_DIRECTORY}/token")),
    );
    args.push(format!("--seed-dir={SEED_DIRECTORY}"));
    let mut container = client(tier, "gateway", args);
    extend(&mut template["spec"], "volumes", [seed::volume(tier)]);
    extend(
        &mut container,
        "volumeMounts",
        [mount(seed::VOLUME, SEED_DIRECTORY)],
    );
    if let Some(token) = &gateway.purge_token {
        // A Secret that is missing stops purges, and not the gateway.
        let secret = json!({"secretName": token.name, "optional": true, "items": [{"key": token.key, "path": "token"}]});
        extend(
            &mut template["spec"],
            "volumes",
            [json!({"name": "purge-token", "secret": secret})],
        );
        extend(
            &mut container,
            "volumeMounts",
            [mount("purge-token", PURGE_DIRECTORY)],
        );
    }
    extend(
        &mut container,
        "ports",
        [json!({"name": "http", "containerPort": PORT})],
    );
    container["readinessProbe"] = json!({"httpGet": {"path": "/readyz", "port": ADMIN_PORT}, "periodSeconds": 2, "timeoutSeconds": 5});
    container["resources"] =
        json!({"requests": {"cpu": "100m", "memory": "64Mi"}, "limits": {"memory": "512Mi"}});
    template["spec"]["containers"] = json!([container]);
    merge(
        template,
        gateway.pod_template.as_ref(),
        labels,
        "spec.gateway.podTemplate",
    )
}

/// Merges as `kubectl patch` does. The selector's `labels` stay.
fn merge(
    ours: Value,
    users: Option<&Value>,
    labels: &Value,
    field: &'static str,
) -> Result<Value, FieldError> {
    let read = |value: Value| {
        serde_json::from_value::<PodTemplateSpec>(value)
            .map_err(|error| FieldError::new(field, error))
    };
    let mut template = read(ours)?;
    let mut users = read(users.cloned().unwrap_or(json!({})))?;
    if let Some((own, given)) = template.spec.as_mut().zip(users.spec.as_mut()) {
        // That these are init containers is no concern of the user's.
        let is_beside = |name: &str| {
            own.init_containers
                .iter()
                .flatten()
                .any(|it| it.name == name)
        };
        let beside = Vec::from_iter(given.containers.extract_if(.., |it| is_beside(&it.name)));
        given.init_containers.get_or_insert_default().extend(beside);
        // A probe can have only one way to test.
        for (own, given) in (own.containers.iter_mut()).filter_map(|own| {
            let given = given.containers.iter().find(|it| it.name == own.name)?;
            own.readiness_probe
                .as_mut()
                .zip(given.readiness_probe.as_ref())
        }) {
            if given.exec.is_some() || given.http_get.is_some() || given.tcp_socket.is_some() {
                (own.http_get, own.tcp_socket) = (None, None);
            }
        }
    }
    template.merge_from(users);
    template.merge_from(read(json!({"metadata": {"labels": labels}}))?);
    Ok(json!(template))
}
