//! The condition `Deployed`.

use std::time::{Duration, SystemTime};

use hitlane_crds::conditions::{DEPLOYED, PROGRESSING};

use super::applier::Problem;
use super::objects::{Observed, Workload};
use crate::pod::PodFacts;
use crate::pool::conditions::{Finding, finding};

/// A pod's first troubles pass by themselves, such as a claim that has yet to be bound.
const TROUBLED_AFTER: Duration = Duration::from_secs(10);

/// A pod that shows no trouble has this long to pull its images and start.
const READY_WITHIN: Duration = Duration::from_secs(120);

/// `None` if nothing is known.
pub fn deployed(
    outcome: Result<Vec<Workload>, Problem>,
    observed: &Observed<'_>,
) -> Option<Finding> {
    let failing = |reason, message: String| Some(finding(DEPLOYED, false, reason, message));
    let workloads = match outcome {
        Ok(workloads) => workloads,
        Err(Problem::Unknown) => return None,
        Err(Problem::Refused(message)) => return failing("Stuck", message),
        Err(Problem::NameTaken(object)) => {
            return failing(
                "NameTaken",
                format!("The {object} exists, and the operator did not make it."),
            );
        }
    };
    if let Some(made) = observed.made.values().find(|it| it.failure.is_some()) {
        return failing(
            "Stuck",
            format!(
                "{} cannot make a pod: {}",
                made.name,
                made.failure.as_ref()?
            ),
        );
    }
    let mut behind = Vec::new();
    for workload in &workloads {
        let pods: Vec<_> = observed.pods_of(workload).collect();
        let current = || {
            pods.iter()
                .filter(|it| workload.is_current(it) && it.deletion.is_none())
        };
        let unready = current().filter(|it| !observed.is_ready(it));
        if let Some((pod, why)) = unready
            .filter_map(|it| Some((it, trouble(it, observed.now)?)))
            .next()
        {
            return failing("Stuck", format!("The pod {} {why}", pod.name));
        }
        let ready = current().filter(|it| observed.is_ready(it)).count();
        let Workload { role, replicas, .. } = workload;
        if [ready, pods.len()] != [*replicas as usize; 2] {
            let others = pods.len() - ready;
            behind.push(format!(
                "{ready} of {replicas} {role} pods are current and ready, beside {others} others."
            ));
        }
    }
    match behind.is_empty() {
        true => Some(finding(
            DEPLOYED,
            true,
            "Deployed",
            "Every pod is current and ready.",
        )),
        false => failing(PROGRESSING, behind.join(" ")),
    }
}

fn trouble(pod: &PodFacts, now: SystemTime) -> Option<&str> {
    let age = now.duration_since(pod.created).ok()?;
    let shown = pod.trouble.as_deref().filter(|_| age >= TROUBLED_AFTER);
    shown.or((age >= READY_WITHIN).then_some("is not ready."))
}
