//! Whether a cache pod's contents can outlast it.

use hitlane_crds::names::{CONFIG_VOLUME, INDEX_VOLUME, STATE_VOLUME};
use hitlane_routing::purge::Store;
use k8s_openapi::api::core::v1::{Pod, Volume};
use kube::ResourceExt;

/// It goes by every container, since any of them may be the cache.
pub fn of(pod: &Pod) -> Store {
    let Some(spec) = &pod.spec else {
        return Store::Unknown;
    };
    let containers = || {
        spec.containers
            .iter()
            .chain(spec.init_containers.iter().flatten())
    };
    let is_written = |volume: &&Volume| {
        let mut mounts = containers().flat_map(|it| it.volume_mounts.iter().flatten());
        let mut devices = containers().flat_map(|it| it.volume_devices.iter().flatten());
        let is_given = volume.config_map.is_some()
            || volume.secret.is_some()
            || volume.projected.is_some()
            || volume.downward_api.is_some()
            || [CONFIG_VOLUME, INDEX_VOLUME, STATE_VOLUME].contains(&volume.name.as_str());
        !is_given
            && (mounts.any(|it| it.name == volume.name && it.read_only != Some(true))
                || devices.any(|it| it.name == volume.name))
    };
    let written = spec.volumes.iter().flatten().filter(is_written);
    let (scratch, lasting): (Vec<_>, Vec<_>) =
        written.partition(|it| it.empty_dir.is_some() || it.ephemeral.is_some());
    if !lasting.is_empty() {
        let node = spec.node_name.as_deref().unwrap_or_default();
        let name = |it: &Volume| match (&it.persistent_volume_claim, &it.host_path) {
            (Some(claim), _) => claim.claim_name.clone(),
            (_, Some(host)) => format!("{node}:{}", host.path),
            _ => it.name.clone(),
        };
        return Store::Volumes(Vec::from_iter(lasting.into_iter().map(name)).join(","));
    }
    // An emptyDir outlasts a container, and with several it is not known which one is the cache.
    let statuses = pod
        .status
        .as_ref()
        .and_then(|it| it.container_statuses.as_deref());
    let restarts = match statuses {
        Some([only]) if scratch.is_empty() => only.restart_count,
        _ => 0,
    };
    let name = pod.name_any();
    let uid = pod.uid().unwrap_or_default();
    Store::Transient(format!("{name}/{uid}/{restarts}"))
}

/// The name of the pod that a [`Store::Transient`] is in.
pub fn pod_name(life: &str) -> &str {
    life.split('/').next().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn store(mut volume: Value, read_only: bool, restarts: u32) -> Store {
        volume["name"] = "data".into();
        let mount = json!({"name": "data", "mountPath": "/data", "readOnly": read_only});
        let pod = json!({
            "metadata": {"name": "cache-0", "uid": "u"},
            "spec": {"nodeName": "n", "volumes": [volume], "containers": [{"name": "cache", "volumeMounts": [mount]}]},
            "status": {"containerStatuses": [{"name": "cache", "restartCount": restarts}]},
        });
        of(&serde_json::from_value(pod).unwrap())
    }

    #[test]
    fn only_a_volume_that_is_written_and_outlasts_the_pod_is_a_lasting_store() {
        let claim = || json!({"persistentVolumeClaim": {"claimName": "data-0"}});
        let transient = |life: &str| Store::Transient(life.into());
        assert_eq!(store(claim(), false, 1), Store::Volumes("data-0".into()));
        let host = json!({"hostPath": {"path": "/cache"}});
        assert_eq!(store(host, false, 0), Store::Volumes("n:/cache".into()));
        assert_eq!(store(claim(), true, 2), transient("cache-0/u/2"));
        assert_eq!(
            store(json!({"configMap": {}}), false, 2),
            transient("cache-0/u/2")
        );
        assert_eq!(
            store(json!({"emptyDir": {}}), false, 2),
            transient("cache-0/u/0")
        );
    }
}
