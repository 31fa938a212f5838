//! What a pod's annotations ask of its sidecar.

use std::collections::BTreeMap;

use hitlane_crds::{PoolPort, names, parse_pools};
use hitlane_routing::PoolName;
use hitlane_upstream::agent::AGENT_PORT;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

use super::resources::Overrides;

use crate::container::ADMIN_PORT;

/// The sidecar's annotations, checked.
#[derive(Debug)]
pub struct SidecarOptions {
    pub pools: Vec<PoolPort>,
    /// The pools that the pod is a member of, if it is to have an agent.
    pub fill: Vec<PoolName>,
    pub ext_proc: Option<u16>,
    pub access_log: Option<bool>,
    pub threads: Option<u16>,
    pub socket_volume: Option<String>,
    pub resources: Option<Overrides>,
}

impl SidecarOptions {
    /// Reads the annotations. The error is shown to whoever creates the pod.
    pub fn of(pod: &Pod, namespace: &str) -> Result<Self, String> {
        let number = |range: std::ops::RangeInclusive<u16>| {
            move |text: &str| {
                let number = text.parse().ok().filter(|number| range.contains(number));
                number.ok_or(format!(
                    "must be a number from {} to {}",
                    range.start(),
                    range.end()
                ))
            }
        };
        let pools = read(pod, names::POOLS_ANNOTATION, |text| {
            parse_pools(text, namespace)
        })?;
        let fill = read(pod, names::FILL_ANNOTATION, |text| {
            if text.contains(['=', '/']) {
                return Err("must be the names of pools in the pod's own namespace".into());
            }
            parse_pools(text, namespace)
        })?;
        if pools.is_none() && fill.is_none() {
            return Err(format!(
                "the pod has the label {} but names no pool: add the annotation `{}: POOL`, or for a cache `{}: POOL`",
                names::INJECT_LABEL,
                names::POOLS_ANNOTATION,
                names::FILL_ANNOTATION,
            ));
        }
        let socket_volume = read(pod, names::SOCKET_VOLUME_ANNOTATION, |name| {
            let mut volumes = pod
                .spec
                .iter()
                .flat_map(|spec| spec.volumes.iter().flatten());
            match volumes.any(|it| it.name == name && it.empty_dir.is_some()) {
                true if pools.is_some() => Ok(name.to_owned()),
                true => Err(format!("needs the annotation {}", names::POOLS_ANNOTATION)),
                false => Err("must name one of the pod's emptyDir volumes".into()),
            }
        })?;
        let options = Self {
            pools: pools.unwrap_or_default(),
            fill: fill.into_iter().flatten().map(|it| it.pool).collect(),
            ext_proc: read(pod, names::EXT_PROC_ANNOTATION, number(1024..=65535))?,
            access_log: read(pod, names::ACCESS_LOG_ANNOTATION, |text| {
                let switch = text.to_ascii_lowercase().parse();
                switch.map_err(|_| "must be true or false".into())
            })?,
            threads: read(pod, names::THREADS_ANNOTATION, number(1..=64))?,
            socket_volume,
            resources: read(pod, names::RESOURCES_ANNOTATION, Overrides::parse)?,
        };
        options.check_ports(pod)?;
        Ok(options)
    }

    /// A clash would otherwise show only as a crash loop of the app or of the sidecar.
    fn check_ports(&self, pod: &Pod) -> Result<(), String> {
        let mut users = BTreeMap::new();
        for spec in pod.spec.iter() {
            for container in spec
                .containers
                .iter()
                .chain(spec.init_containers.iter().flatten())
            {
                let ports = container.ports.iter().flatten();
                for port in ports.filter(|port| port.protocol.as_deref().is_none_or(|p| p == "TCP"))
                {
                    users.insert(port.container_port, format!("container {}", container.name));
                }
            }
        }
        let wanted = (self
            .pools
            .iter()
            .map(|p| (p.port, format!("pool {}", p.pool))))
        .chain(self.ext_proc.map(|port| (port, "ext_proc".to_owned())))
        .chain((!self.fill.is_empty()).then(|| (AGENT_PORT, "the agent".to_owned())))
        .chain([(ADMIN_PORT, "the sidecar's probes and metrics".to_owned())]);
        for (port, user) in wanted {
            if let Some(other) = users.insert(port.into(), user.clone()) {
                return Err(format!(
                    "port {port} is wanted both for {user} and for {other}"
                ));
            }
        }
        Ok(())
    }
}

fn read<T>(
    pod: &Pod,
    annotation: &str,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<Option<T>, String> {
    let text = pod.annotations().get(annotation);
    let parsed = text.map(|text| {
        parse(text.trim()).map_err(|why| format!("annotation {annotation}: {text:?}: {why}"))
    });
    parsed.transpose()
}
