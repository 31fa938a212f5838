//! The few facts about a pod that membership needs.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use hitlane_crds::{Port, names, parse_pools};
use hitlane_routing::{PoolName, purge::Store};
use k8s_openapi::api::core::v1::{Container, Pod, PodSpec, PodStatus};

use crate::quantity;

pub mod store;
mod trouble;

/// Sidecars must have let go of a pod by the time its SIGTERM arrives.
const STOP_MARGIN: Duration = Duration::from_secs(1);

/// A pod, as far as the operator cares.
#[derive(Clone, Debug, PartialEq)]
pub struct PodFacts {
    pub name: String,
    pub labels: BTreeMap<String, String>,
    pub workload: Workload,
    pub node: Option<String>,
    /// The primary address first.
    pub ips: Vec<IpAddr>,
    pub ready: bool,
    /// Evicted or completed: the object lingers, and its address may be another pod's.
    pub finished: bool,
    pub created: SystemTime,
    pub deletion: Option<Deletion>,
    pub containers: Vec<ContainerFacts>,
    /// The longest preStop hook of the main containers.
    longest_hook: Duration,
    pub store: Store,
    /// The weight annotation, unparsed.
    pub weight: Option<String>,
    /// The zone annotation.
    pub zone: Option<String>,
    /// The pools that it has an agent for.
    pub agent_of: Vec<PoolName>,
    /// Why it does not start, if the operator runs it.
    pub trouble: Option<String>,
}

/// The end of a pod that is being deleted.
#[derive(Clone, Debug, PartialEq)]
pub struct Deletion {
    killed: SystemTime,
    grace: Duration,
}

/// What decides a pod's identity.
#[derive(Clone, Debug, PartialEq)]
pub enum Workload {
    /// The name is stable: a StatefulSet's pod, or a bare one.
    Named,
    /// The node is stable.
    DaemonSet(String),
    /// Nothing is stable, as in a Deployment: a new pod is the heir of an old one.
    Replicas,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ContainerFacts {
    /// TCP ports, with their names.
    pub ports: Vec<(Option<String>, u16)>,
    /// In bytes.
    pub memory_limit: Option<u64>,
    /// How long it runs on after the pod's deletion, if the grace period allows.
    lingers: Duration,
}

impl PodFacts {
    /// The number of `port` on this pod. As with a Service, a number need not be declared.
    pub fn port(&self, port: &Port) -> Option<u16> {
        match port {
            Port::Number(number) => Some(*number),
            Port::Name(_) => self.declared(port).map(|(_, number)| number),
        }
    }

    /// The container that declares `port`, and the port's number.
    pub fn declared(&self, port: &Port) -> Option<(&ContainerFacts, u16)> {
        self.containers.iter().find_map(|container| {
            let (_, number) = container.ports.iter().find(|(name, number)| match port {
                Port::Number(wanted) => wanted == number,
                Port::Name(wanted) => name.as_ref() == Some(wanted),
            })?;
            Some((container, *number))
        })
    }

    /// The memory limit of the container that declares `port`, or else of the first.
    pub fn memory_limit(&self, port: &Port) -> Option<u64> {
        let declaring = self.declared(port).map(|(container, _)| container);
        declaring.or(self.containers.first())?.memory_limit
    }

    /// When it began to terminate.
    pub fn deleted_at(&self) -> Option<SystemTime> {
        let Deletion { killed, grace } = self.deletion.as_ref()?;
        killed.checked_sub(*grace)
    }

    /// When a pod that is being deleted stops serving `port`: at the latest with the grace period.
    pub fn stops_at(&self, port: &Port) -> Option<SystemTime> {
        let Deletion { killed, grace } = self.deletion.as_ref()?;
        killed.checked_sub(grace.saturating_sub(self.lingers(port)) + STOP_MARGIN)
    }

    /// The preStop hook of the container that declares `port`, or else the longest.
    fn lingers(&self, port: &Port) -> Duration {
        (self.declared(port)).map_or(self.longest_hook, |(container, _)| container.lingers)
    }
}

/// Whether `pod` serves `port` for any time after its deletion, which a handoff needs.
pub fn lingers(pod: &Pod, port: &Port) -> bool {
    PodFacts::from(pod.clone()).lingers(port) > STOP_MARGIN
}

/// For how long it does so at most.
pub fn drain_time(pod: &Pod, port: &Port) -> Duration {
    let grace = (pod.spec.as_ref()).and_then(|it| it.termination_grace_period_seconds);
    (PodFacts::from(pod.clone()).lingers(port)).min(seconds(grace.unwrap_or(30)))
}

impl From<Pod> for PodFacts {
    fn from(pod: Pod) -> Self {
        let workload = workload(&pod);
        let store = store::of(&pod);
        let trouble = trouble::of(&pod);
        let meta = pod.metadata;
        let spec = pod.spec.unwrap_or_default();
        let status = pod.status.unwrap_or_default();
        let mut annotations = meta.annotations.unwrap_or_default();
        let namespace = meta.namespace.unwrap_or_default();
        let fill = annotations
            .get(names::FILL_ANNOTATION)
            .and_then(|it| parse_pools(it.trim(), &namespace).ok());
        let fill = fill.into_iter().flatten().map(|it| it.pool);
        let agent_of: Vec<_> = fill.filter(|it| it.namespace == namespace).collect();
        let is_only_agent =
            !agent_of.is_empty() && !annotations.contains_key(names::POOLS_ANNOTATION);
        let sidecars = (spec.init_containers.iter().flatten())
            .filter(|container| container.name != names::SIDECAR_CONTAINER)
            .filter(|container| container.restart_policy.as_deref() == Some("Always"));
        let longest_hook = spec
            .containers
            .iter()
            .map(pre_stop)
            .max()
            .unwrap_or_default();
        // A sidecar container is stopped only after the main ones.
        let sidecars = sidecars.map(|sidecar| container(sidecar, longest_hook));
        Self {
            name: meta.name.unwrap_or_default(),
            labels: meta.labels.unwrap_or_default(),
            workload,
            ips: (status.pod_ips.iter().flatten())
                .filter_map(|ip| ip.ip.parse().ok())
                .collect(),
            ready: holds(&status, "Ready") || (is_only_agent && lacks_only_agent(&spec, &status)),
            agent_of,
            finished: matches!(status.phase.as_deref(), Some("Succeeded" | "Failed")),
            created: (meta.creation_timestamp).map_or(SystemTime::UNIX_EPOCH, |time| time.0.into()),
            deletion: meta.deletion_timestamp.map(|killed| Deletion {
                killed: killed.0.into(),
                grace: seconds(meta.deletion_grace_period_seconds.unwrap_or(0)),
            }),
            longest_hook,
            store,
            trouble,
            containers: (spec.containers.iter())
                .map(|main| container(main, Duration::ZERO))
                .chain(sidecars)
                .collect(),
            node: spec.node_name,
            weight: annotations.remove(names::WEIGHT_ANNOTATION),
            zone: (annotations.get(names::ZONE_ANNOTATION))
                .map(|zone| zone.trim().to_owned())
                .filter(|zone| !zone.is_empty()),
        }
    }
}

fn holds(status: &PodStatus, condition: &str) -> bool {
    (status.conditions.iter().flatten()).any(|it| it.type_ == condition && it.status == "True")
}

/// Kubernetes counts the agent in a pod's readiness, and the cache can do without it.
fn lacks_only_agent(spec: &PodSpec, status: &PodStatus) -> bool {
    let mut conditions = status.conditions.iter().flatten();
    let all = (status.init_container_statuses.iter().flatten())
        .chain(status.container_statuses.iter().flatten());
    conditions.any(|it| it.type_ == "Ready" && it.reason.as_deref() == Some("ContainersNotReady"))
        && all
            .filter(|it| !it.ready)
            .map(|it| &it.name)
            .eq([names::SIDECAR_CONTAINER])
        && status
            .container_statuses
            .as_ref()
            .is_some_and(|it| !it.is_empty())
        && (spec.readiness_gates.iter().flatten()).all(|gate| holds(status, &gate.condition_type))
}

fn container(container: &Container, stopped_after: Duration) -> ContainerFacts {
    let limits = container.resources.as_ref().and_then(|r| r.limits.as_ref());
    ContainerFacts {
        ports: (container.ports.iter().flatten())
            .filter(|port| port.protocol.as_deref().is_none_or(|p| p == "TCP"))
            .filter_map(|port| Some((port.name.clone(), port.container_port.try_into().ok()?)))
            .collect(),
        memory_limit: limits.and_then(|limits| bytes(&limits.get("memory")?.0)),
        lingers: pre_stop(container).max(stopped_after),
    }
}

fn workload(pod: &Pod) -> Workload {
    let mut owners = pod.metadata.owner_references.iter().flatten();
    let Some(owner) = owners.find(|owner| owner.controller == Some(true)) else {
        return Workload::Named;
    };
    match owner.kind.as_str() {
        "DaemonSet" => Workload::DaemonSet(owner.name.clone()),
        "StatefulSet" => Workload::Named,
        _ if pod.metadata.generate_name.is_some() => Workload::Replicas,
        _ => Workload::Named,
    }
}

fn pre_stop(container: &Container) -> Duration {
    let Some(hook) = container
        .lifecycle
        .as_ref()
        .and_then(|l| l.pre_stop.as_ref())
    else {
        return Duration::ZERO;
    };
    if let Some(sleep) = &hook.sleep {
        return seconds(sleep.seconds);
    }
    let command = hook
        .exec
        .iter()
        .flat_map(|exec| exec.command.iter().flatten());
    let words: Vec<_> = command
        .flat_map(|part| part.split([' ', '\n', ';', '&']))
        .collect();
    let sleep = words.windows(2).find_map(|pair| match pair {
        [program, time] if program.rsplit('/').next() == Some("sleep") => time
            .parse()
            .map(seconds)
            .ok()
            .or(humantime::parse_duration(time).ok()),
        _ => None,
    });
    // Any other hook may take the whole grace period. The pod's readiness says when it is over.
    sleep.unwrap_or(Duration::MAX)
}

fn seconds(count: i64) -> Duration {
    Duration::from_secs(count.try_into().unwrap_or(0))
}

/// A quantity, in whole units.
fn bytes(text: &str) -> Option<u64> {
    Some(quantity::parse(text)? as u64).filter(|bytes| *bytes > 0)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn quantities_in_every_notation() {
        assert_eq!(bytes("256Mi"), Some(256 << 20));
        assert_eq!(bytes("1.5Gi"), Some(3 << 29));
        assert_eq!(bytes("2G"), Some(2_000_000_000));
        assert_eq!(bytes("129e6"), Some(129_000_000));
        assert_eq!(bytes("1288490188800m"), Some(1_288_490_188));
        assert_eq!(bytes("0"), None);
        assert_eq!(bytes("lots"), None);
    }

    #[test]
    fn a_cache_stays_ready_while_nothing_but_its_agent_is_down() {
        let facts = |annotations: &Value, is_cache_ready: bool, gates: Value| {
            let unready =
                json!({"type": "Ready", "status": "False", "reason": "ContainersNotReady"});
            let pod = json!({
                "metadata": {"namespace": "shop", "annotations": annotations},
                "spec": {"containers": [{"name": "cache"}], "readinessGates": gates},
                "status": {
                    "conditions": [unready, {"type": "open", "status": "True"}],
                    "initContainerStatuses": [{"name": names::SIDECAR_CONTAINER, "ready": false}],
                    "containerStatuses": [{"name": "cache", "ready": is_cache_ready}],
                },
            });
            PodFacts::from(serde_json::from_value::<Pod>(pod).unwrap())
        };
        let agent = json!({"hitlane.dev/fill": "a, other/b"});
        let also_proxy = json!({"hitlane.dev/fill": "a", "hitlane.dev/pools": "b"});
        for (annotations, is_cache_ready, gate, is_ready) in [
            (&agent, true, "open", true),
            (&agent, true, "shut", false),
            (&agent, false, "open", false),
            (&also_proxy, true, "open", false),
            (&json!({}), true, "open", false),
        ] {
            let pod = facts(
                annotations,
                is_cache_ready,
                json!([{"conditionType": gate}]),
            );
            assert_eq!(pod.ready, is_ready, "{annotations} {is_cache_ready} {gate}");
        }
        // It gets no secret of another namespace's pool.
        let pools = facts(&agent, true, Value::Null).agent_of;
        assert_eq!(pools, ["shop/a".parse::<PoolName>().unwrap()]);
    }

    /// The second at which a pod stops serving `port`, if deleted at second 100 with 60 s of grace.
    fn stops_serving(spec: Value, port: u16) -> u64 {
        let pod = json!({
            "metadata": {"deletionTimestamp": "1970-01-01T00:02:40Z", "deletionGracePeriodSeconds": 60},
            "spec": spec,
        });
        let pod = PodFacts::from(serde_json::from_value::<Pod>(pod).unwrap());
        let at = pod.stops_at(&Port::Number(port)).unwrap();
        at.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs()
    }

    #[test]
    fn the_hook_that_counts_is_that_of_the_container_with_the_port() {
        let container = |port: u16, seconds: u32| {
            json!({
                "name": format!("on-{port}"),
                "restartPolicy": "Always",
                "ports": [{"containerPort": port}],
                "lifecycle": {"preStop": {"sleep": {"seconds": seconds}}},
            })
        };
        let spec = json!({
            "containers": [container(80, 5), container(81, 30)],
            "initContainers": [container(82, 1), container(83, 40)],
        });
        let stops = [80, 81, 82, 83, 84].map(|port| stops_serving(spec.clone(), port));
        assert_eq!(stops, [104, 129, 129, 139, 129]);
    }

    #[test]
    fn a_terminating_pod_serves_until_its_hook_or_its_grace_period_ends() {
        let stops = |hook: Value| {
            let cache = json!({"name": "cache", "lifecycle": {"preStop": hook}});
            stops_serving(json!({"containers": [cache]}), 80)
        };
        assert_eq!(stops(Value::Null), 99);
        assert_eq!(stops(json!({"sleep": {"seconds": 30}})), 129);
        assert_eq!(
            stops(json!({"exec": {"command": ["/bin/sleep", "20"]}})),
            119
        );
        assert_eq!(
            stops(json!({"exec": {"command": ["sh", "-c", "sleep 10s; nginx -s quit"]}})),
            109
        );
        assert_eq!(stops(json!({"exec": {"command": ["sleep", "600"]}})), 159);
        assert_eq!(stops(json!({"httpGet": {"port": 80}})), 159);
    }
}
