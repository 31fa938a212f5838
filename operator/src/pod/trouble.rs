//! Why a pod that the operator runs does not start.

use hitlane_crds::names::REVISION_LABEL;
use k8s_openapi::api::core::v1::{ContainerStatus, Pod};
use kube::ResourceExt;

/// In characters. It goes into a condition.
const MAX_MESSAGE: usize = 400;

pub fn of(pod: &Pod) -> Option<String> {
    pod.labels().get(REVISION_LABEL)?;
    let status = pod.status.as_ref()?;
    let mut conditions = status.conditions.iter().flatten();
    let unscheduled = conditions.find(|it| it.type_ == "PodScheduled" && it.status == "False");
    let unscheduled =
        unscheduled.and_then(|it| Some(format!("cannot be scheduled: {}", it.message.as_ref()?)));
    let mut containers = (status.init_container_statuses.iter().flatten())
        .chain(status.container_statuses.iter().flatten());
    let why = unscheduled.or_else(|| containers.find_map(of_container))?;
    Some(why.trim().chars().take(MAX_MESSAGE).collect())
}

fn of_container(container: &ContainerStatus) -> Option<String> {
    let name = &container.name;
    let state = container.state.as_ref().filter(|_| !container.ready)?;
    let last = container
        .last_state
        .as_ref()
        .and_then(|it| it.terminated.as_ref());
    if let Some(end) = state.terminated.as_ref().or(last) {
        let said = end.message.as_ref().or(end.reason.as_ref())?;
        return Some(format!(
            "has its container {name} end with {}: {said}",
            end.exit_code
        ));
    }
    let waiting = state.waiting.as_ref()?;
    let (reason, message) = waiting.reason.as_ref().zip(waiting.message.as_ref())?;
    Some(format!(
        "cannot start its container {name}: {reason}: {message}"
    ))
}
