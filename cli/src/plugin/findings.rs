//! The usual mistakes, found from objects alone.
//!
//! What the operator has found already is taken from its conditions, so the two cannot disagree.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use hitlane_crds::conditions::{
    AGENT_ADVICE, FILL, HEALTHY, HIT_SIGNAL_ADVICE, PROGRESSING, SETTLED, STRIPES_ADVICE,
};
use hitlane_crds::names::{FILL_ANNOTATION, INJECT_LABEL, POOLS_ANNOTATION, SIDECAR_CONTAINER};
use hitlane_crds::{CacheServer, ContentPool, Phase, parse_pools};
use hitlane_operator::lingers;
use hitlane_routing::PoolName;
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use k8s_openapi::jiff::Timestamp;
use kube::{Resource, ResourceExt};
use serde::Serialize;

use super::operator::age;
use crate::output::percent;

/// A pod that takes no longer to start, or to be replaced, is part of an ordinary rollout.
const STARTS_WITHIN: Duration = Duration::from_secs(60);

/// Pools by name. `None` is one that is known not to exist.
pub(super) type KnownPools = BTreeMap<PoolName, Option<ContentPool>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Severity {
    Error,
    Warning,
}

#[derive(Debug, Serialize)]
pub(super) struct Finding {
    pub severity: Severity,
    /// The kind of mistake, for scripts.
    pub reason: String,
    /// Such as `Pod shop/web-0`.
    pub object: String,
    pub problem: String,
    pub fix: String,
}

impl Finding {
    pub(super) fn error<K: Resource<DynamicType = ()>>(
        object: &K,
        reason: &str,
        problem: impl ToString,
        fix: impl ToString,
    ) -> Self {
        Self {
            severity: Severity::Error,
            reason: reason.to_owned(),
            object: format!(
                "{} {}/{}",
                K::kind(&()),
                object.namespace().unwrap_or_default(),
                object.name_any()
            ),
            problem: problem.to_string(),
            fix: fix.to_string(),
        }
    }

    pub(super) fn only_a_warning(self) -> Self {
        Self {
            severity: Severity::Warning,
            ..self
        }
    }
}

pub(super) fn of_pool(pool: &ContentPool, pods: &[Pod]) -> Vec<Finding> {
    let status = pool.status.as_ref();
    let Some(status) =
        status.filter(|status| Some(status.observed_generation) >= pool.metadata.generation)
    else {
        let fix = "Unless you applied it a moment ago, see that the operator runs: kubectl get pods -A -l app.kubernetes.io/name=hitlane";
        return vec![Finding::error(
            pool,
            "NotObserved",
            "The operator has not acted on this spec.",
            fix,
        )];
    };
    let pods: Vec<_> = pods
        .iter()
        .filter(|pod| pod.metadata.namespace == pool.metadata.namespace)
        .collect();
    let failing = status
        .conditions
        .iter()
        .filter(|condition| condition.status == "False" && condition.type_ != SETTLED)
        .filter(|condition| condition.reason != PROGRESSING);
    let by_reason: BTreeMap<_, _> = failing
        .map(|condition| (&condition.reason, condition))
        .collect();
    let mut findings: Vec<_> = by_reason
        .values()
        .map(|condition| of_condition(pool, condition, &pods))
        .collect();
    let works = findings.is_empty();
    if works && let Some(fill) = status.condition(FILL).filter(|it| it.status == "Unknown") {
        let fix = "Run check again in half a minute.";
        findings.push(Finding::error(pool, "FillUnconfirmed", &fill.message, fix).only_a_warning());
    }
    // `hitlane local` may well serve only Envoy or DNS.
    if works && status.clients == 0 && pool.metadata.uid.is_some() {
        let fix = format!(
            "Give your app's pod template the label {INJECT_LABEL}: \"true\" and the annotation {POOLS_ANNOTATION}: {}.",
            pool.name_any()
        );
        findings.push(
            Finding::error(
                pool,
                "NoClients",
                "No sidecar or gateway uses the pool.",
                fix,
            )
            .only_a_warning(),
        );
    }
    findings.extend(of_hooks(pool, &pods));
    findings
}

fn of_condition(pool: &ContentPool, condition: &Condition, pods: &[&Pod]) -> Finding {
    let fix = match condition.reason.as_str() {
        "NoPodMatches" => format!("Set spec.selector to the cache pods' labels, or start the pods. {}", nearby_labels(pool, pods)),
        "OriginFailing" => "See that the origin responds, and that the caches reach it. A Varnish of your own keeps the origin's first address: reload it if that Service is new.".into(),
        "MemberFailing" => "See that member's log, and the origin's for one URL that keeps failing.".into(),
        "MembersEjected" => "A sidecar's log says why it ejected each. See that those members reach the origin: a Varnish of your own keeps its first address, so reload it if that Service is new.".into(),
        "Overloaded" => "Look in the origin's log for a slow URL, and in the clients for a leak of connections. Or add gateway replicas.".into(),
        "NoMember" => "Start a member, or set spec.origin for requests to fall back to.".into(),
        "NoSuchPort" | "PortClosed" => "Set spec.port to the name or number of the port on which the caches serve HTTP. If it is right, declare it in the pods' ports.".into(),
        "NoAnswers" => "See that the caches listen on spec.port, or on their addresses, and that no NetworkPolicy is in the way. A sidecar's log says why it ejected each.".into(),
        "NoHitSignal" => HIT_SIGNAL_ADVICE.into(),
        "WholeObjects" | "MixedStripes" | "OtherSize" => STRIPES_ADVICE.into(),
        "NoListener" | "NotConfigured" => return of_fill(pool, condition),
        "HeldBack" | "ServingUnpurged" => "See that the member runs, and that it takes purges from the operator's pods: no NetworkPolicy or access list may be in the way.".into(),
        "JournalOverflow" => "Empty the member's cache and annotate the pool as the message says. A pod with no lasting volume need only be deleted.".into(),
        "NoJournal" => "See that the operator may write Secrets in its own namespace, and that no quota is in the way.".into(),
        "Stuck" => "See kubectl describe on that pod. Correct the pool's spec, or make room, and the rollout goes on.".into(),
        "ConfigRefused" | "NoConfig" => "Correct the ConfigMap that spec.cache.config names. Members keep the last version that worked.".into(),
        "Disabled" => "Upgrade the chart with --set managed.enabled=true, or run your own caches behind spec.selector.".into(),
        "NameTaken" => "Delete or rename that object, or give the pool another name.".into(),
        "NoServers" => "Add spec.cache, or spec.selector and spec.port, or write a CacheServer with this pool's name and an address.".into(),
        "NoneReady" => "See why with kubectl get cacheservers -o wide, and kubectl describe on the pods.".into(),
        "AllDrained" => "Unset spec.drain, or raise the weight, of at least one CacheServer.".into(),
        _ => "Correct what the message names, and apply it again.".into(),
    };
    let problem = condition
        .message
        .trim_end_matches(HIT_SIGNAL_ADVICE)
        .trim_end_matches(STRIPES_ADVICE)
        .trim_end();
    let ratio =
        (pool.status.as_ref().and_then(|it| it.error_ratio)).filter(|_| condition.type_ == HEALTHY);
    let ratio = ratio.map_or(String::new(), |it| {
        format!(" {} of them get a 5xx.", percent(it))
    });
    Finding::error(pool, &condition.reason, format!("{problem}{ratio}"), fix)
}

/// The message has each reason with its advice. The pool still works, with paced handoffs.
fn of_fill(pool: &ContentPool, condition: &Condition) -> Finding {
    let problem = condition.message.replace(&format!(" {AGENT_ADVICE}"), "");
    let fix = match problem == condition.message {
        true => "Do as the message says.".into(),
        false => AGENT_ADVICE.replace("POOL", &pool.name_any()),
    };
    Finding::error(pool, &condition.reason, problem, fix).only_a_warning()
}

/// The values that pods do have for the selector's keys.
fn nearby_labels(pool: &ContentPool, pods: &[&Pod]) -> String {
    let keys: Vec<_> = pool
        .spec
        .selector
        .iter()
        .flat_map(|selector| selector.match_labels.keys())
        .collect();
    let labels = pods
        .iter()
        .flat_map(|pod| pod.labels())
        .filter(|(key, _)| keys.contains(key));
    let labels: BTreeSet<_> = labels
        .map(|(key, value)| format!("{key}={value}"))
        .collect();
    match Vec::from_iter(labels.into_iter().take(10)).join(", ") {
        labels if labels.is_empty() => "See them with kubectl get pods --show-labels.".into(),
        labels => format!("Pods here have {labels}."),
    }
}

fn of_hooks(pool: &ContentPool, pods: &[&Pod]) -> Option<Finding> {
    let selector = pool.spec.selector.as_ref()?;
    let port = pool.spec.port.as_ref()?;
    let abrupt = pods
        .iter()
        .find(|pod| selector.matches(pod.labels()) && !lingers(pod, port))?;
    let problem = format!(
        "The cache in pod {} has no preStop hook, so it stops before its keys are handed off.",
        abrupt.name_any()
    );
    let fix = "Give the cache container a preStop sleep, and the pod a longer terminationGracePeriodSeconds.";
    let hands_off = pool
        .spec
        .settings()
        .is_ok_and(|settings| !settings.handoff.duration.is_zero() || settings.fill.is_some());
    hands_off.then(|| Finding::error(pool, "NoPreStop", problem, fix).only_a_warning())
}

pub(super) fn of_server(
    server: &CacheServer,
    pools: &[ContentPool],
    pods: &[Pod],
) -> Option<Finding> {
    let is_its = |pool: &ContentPool| {
        pool.metadata.namespace == server.metadata.namespace && pool.name_any() == server.spec.pool
    };
    let Some(pool) = pools.iter().find(|it| is_its(it)) else {
        let problem = format!(
            "There is no ContentPool {} in its namespace.",
            server.spec.pool
        );
        return Some(Finding::error(
            server,
            "NoSuchPool",
            problem,
            "Correct spec.pool, or apply the pool.",
        ));
    };
    let status = server.status.as_ref()?;
    let is_own =
        |it: &&Pod| (&it.metadata.name, it.namespace()) == (&status.pod, server.namespace());
    let pod = pods.iter().find(is_own);
    let is_leaving = match pod {
        Some(pod) => pod.metadata.deletion_timestamp.is_some(),
        None => status.pod.is_some() || has_just_gone(server, pool),
    };
    if status.ejected && !is_leaving {
        let fix = "A sidecar's log says why. Other members serve its keys meanwhile.";
        let problem = "Most sidecars have ejected it, though it is ready.";
        return Some(Finding::error(server, "MemberEjected", problem, fix).only_a_warning());
    }
    let is_passing = is_leaving || pod.is_some_and(is_starting);
    if status.phase != Phase::Down || (is_passing && status.queued_purges.is_none()) {
        return None;
    }
    let problem = format!(
        "It is down: {}.",
        status.message.as_deref().unwrap_or("it cannot respond")
    );
    let fix = match &status.pod {
        Some(pod) => {
            format!("See kubectl describe pod {pod}. Other members serve its keys meanwhile.")
        }
        None => "Bring it back, or delete the CacheServer. Other members serve its keys meanwhile."
            .into(),
    };
    Some(Finding::error(server, "MemberDown", problem, fix).only_a_warning())
}

fn is_starting(pod: &Pod) -> bool {
    let statuses = pod
        .status
        .iter()
        .flat_map(|it| [&it.init_container_statuses, &it.container_statuses]);
    pod.creation_timestamp()
        .is_some_and(|it| age(it.0) < STARTS_WITHIN)
        && statuses.flatten().flatten().all(|it| it.restart_count == 0)
}

/// Whether a member's pod has vanished, and its CacheServer is about to follow or to get another. The two objects
/// are not read at one instant, so the pool may show the member from before that, or with its next pod.
fn has_just_gone(server: &CacheServer, pool: &ContentPool) -> bool {
    let table = pool.status.as_ref().and_then(|it| it.table.as_ref());
    let mut members = table.into_iter().flat_map(|it| &it.members);
    let is_recent = |since: u64| {
        Timestamp::from_millisecond(since as i64).is_ok_and(|it| age(it) < STARTS_WITHIN)
    };
    members
        .find(|it| Some(&it.name) == server.spec.member.as_ref())
        .is_some_and(|it| it.absent_since.is_none_or(is_recent))
}

/// Whether the pod is alive, and its author seems to want a sidecar.
pub(super) fn is_client(pod: &Pod) -> bool {
    let phase = pod
        .status
        .as_ref()
        .and_then(|status| status.phase.as_deref());
    let label = pod.labels().get(INJECT_LABEL);
    let hinted = label.is_some()
        || [INJECT_LABEL, POOLS_ANNOTATION, FILL_ANNOTATION]
            .iter()
            .any(|key| pod.annotations().contains_key(*key));
    let over =
        matches!(phase, Some("Succeeded" | "Failed")) || pod.metadata.deletion_timestamp.is_some();
    hinted && !over && label.is_none_or(|value| value != "false")
}

pub(super) fn pools_of(pod: &Pod) -> Vec<PoolName> {
    let annotation = pod.annotations().get(POOLS_ANNOTATION);
    let listed =
        annotation.and_then(|text| parse_pools(text, &pod.namespace().unwrap_or_default()).ok());
    listed
        .into_iter()
        .flatten()
        .map(|listed| listed.pool)
        .collect()
}

pub(super) fn of_client(pod: &Pod, known: &KnownPools) -> Vec<Finding> {
    let namespace = pod.namespace().unwrap_or_default();
    let of_pool = |name: PoolName| match known.get(&name)? {
        None => {
            let fix = format!(
                "Apply the pool, or correct the annotation {POOLS_ANNOTATION}. The app does not start without it."
            );
            Some(Finding::error(
                pod,
                "NoSuchPool",
                format!("There is no ContentPool {name}."),
                fix,
            ))
        }
        Some(pool) if name.namespace != namespace && !pool.spec.access.allows(&namespace) => {
            let problem = format!("ContentPool {name} does not admit this namespace.");
            Some(Finding::error(
                pod,
                "AccessDenied",
                problem,
                format!("Add {namespace} to the pool's spec.access.namespaces."),
            ))
        }
        Some(_) => None,
    };
    let mut findings: Vec<_> = pools_of(pod).into_iter().filter_map(of_pool).collect();
    let explained = !findings.is_empty();
    findings.extend(
        of_sidecar(pod).filter(|finding| finding.severity == Severity::Error || !explained),
    );
    findings
}

fn of_sidecar(pod: &Pod) -> Option<Finding> {
    let mut containers = pod.spec.iter().flat_map(|spec| {
        spec.init_containers
            .iter()
            .flatten()
            .chain(&spec.containers)
    });
    if containers.any(|container| container.name == SIDECAR_CONTAINER) {
        let mut statuses = pod
            .status
            .iter()
            .flat_map(|status| status.init_container_statuses.iter().flatten());
        statuses.find(|status| {
            status.name == SIDECAR_CONTAINER && !status.ready && !is_starting(pod)
        })?;
        let fix = format!(
            "If that lasts, see kubectl describe pod {0}, and kubectl logs {0} -c {SIDECAR_CONTAINER}.",
            pod.name_any()
        );
        return Some(
            Finding::error(pod, "SidecarNotReady", "Its sidecar is not ready.", fix)
                .only_a_warning(),
        );
    }
    Some(
        if pod
            .labels()
            .get(INJECT_LABEL)
            .is_some_and(|value| value == "true")
        {
            let problem = "It is labelled for a sidecar and has none: it was made before it had the label, or before Hitlane was installed.";
            let fix = "Put the label in the workload's pod template, and make the pod again: kubectl rollout restart, or delete it.";
            Finding::error(pod, "NoSidecar", problem, fix)
        } else {
            let fix = format!(
                "Give its pod template the label (not an annotation) {INJECT_LABEL}: \"true\", in exactly those letters."
            );
            Finding::error(
                pod,
                "NotLabelled",
                "It seems to want a sidecar, but is not labelled for one.",
                fix,
            )
        },
    )
}
