//! What a cache's pod needs beside the sidecar, for that to be its agent.

use hitlane_crds::names::{CONFIG_VOLUME, INDEX_VOLUME};
use k8s_openapi::api::core::v1::{Container, PodSpec};
use serde_json::{Value, json};

use crate::container::{ADMIN_PORT, CONFIG_DIRECTORY, INDEX_DIRECTORY, extend};

/// The agent sees nginx's volumes under this, where none can hide its own files.
const NGINX_ROOT: &str = "/mnt/nginx";

/// nginx's images start as root, and their workers then become this user.
const NGINX_USER: i64 = 101;

fn runs(container: &Container, programs: &[&str]) -> bool {
    let image = container
        .image
        .iter()
        .filter_map(|it| it.rsplit('/').next());
    let words = container.command.iter().flatten().map(String::as_str);
    let mut names = image.chain(words).chain([container.name.as_str()]);
    names.any(|name| !name.contains("exporter") && programs.iter().any(|it| name.contains(it)))
}

/// Adds to `sidecar`. Gives the patch of the pod's own containers, and the new volumes.
pub fn equip(spec: &PodSpec, sidecar: &mut Value) -> (Vec<Value>, Vec<Value>) {
    let mut args = vec![
        json!(format!("--fill-config={CONFIG_DIRECTORY}")),
        json!(format!("--fill-index={INDEX_DIRECTORY}")),
    ];
    let mut mounts = vec![
        json!({"name": CONFIG_VOLUME, "mountPath": CONFIG_DIRECTORY}),
        json!({"name": INDEX_VOLUME, "mountPath": INDEX_DIRECTORY}),
    ];
    let find = |programs: &[&str]| spec.containers.iter().position(|it| runs(it, programs));
    let varnish = find(&["varnish", "vinyl"]);
    let nginx = find(&["nginx", "openresty"]).filter(|_| varnish.is_none());
    if let Some(nginx) = nginx.and_then(|place| spec.containers.get(place)) {
        args.push(format!("--nginx-root={NGINX_ROOT}").into());
        for mount in nginx.volume_mounts.iter().flatten() {
            let volume = spec
                .volumes
                .iter()
                .flatten()
                .find(|it| it.name == mount.name);
            let is_config = volume.is_some_and(|it| it.config_map.is_some());
            let is_given = volume.is_none_or(|it| {
                it.secret.is_some() || it.projected.is_some() || it.downward_api.is_some()
            });
            let is_shared = is_config || (!is_given && mount.read_only != Some(true));
            if is_shared && mount.sub_path_expr.is_none() && mount.name != CONFIG_VOLUME {
                let path = format!("{NGINX_ROOT}/{}", mount.mount_path.trim_start_matches('/'));
                args.extend(is_config.then(|| format!("--nginx-config={path}").into()));
                mounts.push(json!({"name": mount.name, "mountPath": path, "subPath": mount.sub_path.as_deref().unwrap_or_default()}));
            }
        }
        // Its files are for its worker alone.
        let own = nginx
            .security_context
            .as_ref()
            .and_then(|it| it.run_as_user);
        let user = own.or(spec.security_context.as_ref().and_then(|it| it.run_as_user));
        sidecar["securityContext"]["runAsUser"] =
            user.filter(|&it| it != 0).unwrap_or(NGINX_USER).into();
    }
    extend(sidecar, "args", args);
    extend(sidecar, "volumeMounts", mounts);

    let mut patch = Vec::new();
    let mut add = |place: usize, path: &str, value: Value| {
        patch.push(json!({"op": "add", "path": format!("/spec/containers/{place}/{path}"), "value": value}));
    };
    let cache = varnish.or(nginx).unwrap_or(0);
    if let Some(container) = spec.containers.get(cache) {
        let mount = json!({"name": CONFIG_VOLUME, "mountPath": CONFIG_DIRECTORY, "readOnly": true});
        match &container.volume_mounts {
            Some(own) if own.iter().any(|it| it.mount_path == CONFIG_DIRECTORY) => {}
            Some(_) => add(cache, "volumeMounts/-", mount),
            None => add(cache, "volumeMounts", json!([mount])),
        }
        let hook = json!({"httpGet": {"path": "/drained", "port": ADMIN_PORT}});
        match &container.lifecycle {
            Some(own) if own.pre_stop.is_some() => {}
            Some(_) => add(cache, "lifecycle/preStop", hook),
            None => add(cache, "lifecycle", json!({"preStop": hook})),
        }
    }
    // The cache cannot start without its configuration, so that does not depend on a disk.
    let volumes = vec![
        json!({"name": CONFIG_VOLUME, "emptyDir": {"medium": "Memory", "sizeLimit": "1Mi"}}),
        json!({"name": INDEX_VOLUME, "emptyDir": {}}),
    ];
    (patch, volumes)
}
