//! What will hurt a pool next, though it works now.

use std::collections::BTreeSet;

use hitlane_crds::{CacheServer, ContentPool};
use hitlane_operator::drain_time;
use k8s_openapi::api::core::v1::{Node, Pod};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::core::{Selector, SelectorExt};
use kube::{Api, ResourceExt, api::ListParams};

use super::{View, findings::Finding};

/// What the user may not read gets no verdict.
pub(super) struct Surroundings {
    budgets: Option<Vec<PodDisruptionBudget>>,
    has_other_nodes: bool,
}

impl Surroundings {
    pub(super) async fn read(view: &View, pods: &[Pod]) -> Self {
        let nodes = async {
            let nodes = Api::<Node>::all(view.client()?.clone());
            let two = ListParams::default().limit(2);
            Some(nodes.list_metadata(&two).await.ok()?.items.len())
        };
        let (budgets, nodes) = tokio::join!(view.list(), nodes);
        Self {
            budgets: budgets.ok(),
            has_other_nodes: nodes.unwrap_or_else(|| nodes_of(pods.iter()).len()) > 1,
        }
    }
}

fn nodes_of<'a>(pods: impl Iterator<Item = &'a Pod>) -> BTreeSet<&'a String> {
    pods.filter_map(|it| it.spec.as_ref()?.node_name.as_ref())
        .collect()
}

pub(super) fn of_pool(
    pool: &ContentPool,
    servers: &[CacheServer],
    pods: &[Pod],
    around: &Surroundings,
) -> Vec<Finding> {
    let Some((selector, port)) = pool.spec.members(&pool.name_any()) else {
        return Vec::new();
    };
    let is_member = |pod: &&Pod| {
        let phase = pod.status.as_ref().and_then(|it| it.phase.as_deref());
        pod.metadata.namespace == pool.metadata.namespace
            && selector.matches(pod.labels())
            && !matches!(phase, Some("Succeeded" | "Failed"))
    };
    let (leaving, staying): (Vec<&Pod>, Vec<_>) =
        (pods.iter().filter(is_member)).partition(|it| it.metadata.deletion_timestamp.is_some());
    let mut findings = Vec::new();
    let mut warn = |reason, problem: String, fix: &str| {
        findings.push(Finding::error(pool, reason, problem, fix).only_a_warning());
    };
    if staying.len() > 1 && (around.budgets.as_ref()).is_some_and(|all| !is_guarded(&staying, all))
    {
        warn(
            "NoBudget",
            "No PodDisruptionBudget keeps a node drain from taking all of its members at once."
                .into(),
            "Add one for the cache pods, with maxUnavailable: 1.",
        );
    }
    let placed = staying
        .iter()
        .filter(|it| it.spec.as_ref().is_some_and(|it| it.node_name.is_some()));
    if let [node] = Vec::from_iter(nodes_of(placed.clone().copied()))[..]
        && placed.count() > 1
        && around.has_other_nodes
    {
        warn(
            "OneNode",
            format!("All of its members are on the node {node}, and are lost with it."),
            "Give the cache pods a topologySpreadConstraint on kubernetes.io/hostname, see that other nodes have room, and restart them.",
        );
    }
    let too_short = staying.iter().find_map(|pod| {
        let mut volumes = pod.spec.iter().flat_map(|it| it.volumes.iter().flatten());
        // What is on a volume outlasts the pod.
        volumes
            .all(|it| it.persistent_volume_claim.is_none())
            .then_some(())?;
        let own = servers
            .iter()
            .filter(|it| it.metadata.namespace == pod.metadata.namespace);
        let mut statuses = own.filter_map(|it| it.status.as_ref());
        let needed = statuses
            .find(|it| it.pod == pod.metadata.name)?
            .transfer_seconds?;
        let given = drain_time(pod, &port).as_secs();
        (needed > given).then(|| (pod.name_any(), needed, given))
    });
    if let Some((pod, needed, given)) = too_short {
        warn(
            "DrainTooShort",
            format!(
                "Pod {pod} needs about {needed} s to hand over what it holds, and stops after {given} s."
            ),
            "Raise the cache pods' terminationGracePeriodSeconds, and any preStop sleep of your own.",
        );
    }
    let is_ready = |pod: &&Pod| {
        let mut conditions = pod
            .status
            .iter()
            .flat_map(|it| it.conditions.iter().flatten());
        conditions.any(|it| it.type_ == "Ready" && it.status == "True")
    };
    if !leaving.is_empty() && !staying.iter().any(is_ready) {
        let problem = "Every member that serves is terminating, and no pod is ready to take over.";
        let fix = "Start cache pods now: uncordon a node, or scale up. A PodDisruptionBudget prevents this in a node drain.";
        findings.push(Finding::error(pool, "AllTerminating", problem, fix));
    }
    findings
}

/// A drain leaves a DaemonSet's pods alone.
fn is_guarded(pods: &[&Pod], budgets: &[PodDisruptionBudget]) -> bool {
    let guards = |budget: &PodDisruptionBudget, pod: &Pod| {
        let selector = budget.spec.as_ref().and_then(|it| it.selector.clone());
        let allowed = budget.status.as_ref().map(|it| it.disruptions_allowed);
        budget.metadata.namespace == pod.metadata.namespace
            && allowed.is_none_or(|it| (it as usize) < pods.len())
            && selector
                .and_then(|it| Selector::try_from(it).ok())
                .is_some_and(|it| it.matches(pod.labels()))
    };
    pods.iter().any(|pod| {
        pod.owner_references()
            .iter()
            .any(|it| it.kind == "DaemonSet")
            || budgets.iter().any(|it| guards(it, pod))
    })
}
