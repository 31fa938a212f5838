//! Warnings about Hitlane's labels and annotations, for whoever applies a pod or a workload.

use hitlane_crds::{names::*, parse_pools};
use hitlane_routing::PoolName;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use kube::core::DynamicObject;
use kube::core::admission::{AdmissionResponse, AdmissionReview};
use serde::Deserialize;
use serde_json::Value;

use super::annotations::SidecarOptions;

const ANNOTATIONS: [&str; 9] = [
    POOLS_ANNOTATION,
    FILL_ANNOTATION,
    ZONE_ANNOTATION,
    WEIGHT_ANNOTATION,
    EXT_PROC_ANNOTATION,
    ACCESS_LOG_ANNOTATION,
    THREADS_ANNOTATION,
    SOCKET_VOLUME_ANNOTATION,
    RESOURCES_ANNOTATION,
];

/// No valid name is longer, and the distance between two names is quadratic in this.
const MAX_NAME: usize = 317;
const MAX_WARNINGS: usize = 8;

/// Where a workload has its pod template. A pod is its own.
pub fn template_path(kind: &str) -> Option<&'static str> {
    match kind {
        "Pod" => Some(""),
        "CronJob" => Some("/spec/jobTemplate/spec/template"),
        "Deployment" | "StatefulSet" | "DaemonSet" | "ReplicaSet" | "Job" | "Rollout" => {
            Some("/spec/template")
        }
        _ => None,
    }
}

/// A pod template, read as a pod.
pub(super) fn pod_of(template: &Value) -> serde_json::Result<Pod> {
    Ok(Pod {
        metadata: Option::deserialize(&template["metadata"])?.unwrap_or_default(),
        spec: Option::deserialize(&template["spec"])?,
        status: None,
    })
}

/// Answers the AdmissionReview of a workload. It admits every one.
pub fn review(
    body: &[u8],
    has_pool: &dyn Fn(&PoolName) -> bool,
) -> Option<AdmissionReview<DynamicObject>> {
    let request = super::request::parse::<DynamicObject>(body).ok()?;
    let workload = request.object.as_ref()?;
    let template = workload.data.pointer(template_path(&request.kind.kind)?)?;
    let pod = pod_of(template).ok()?;
    let namespace = request.namespace.as_deref().unwrap_or("default");
    let mut warnings = of_annotations(&pod, namespace, has_pool);
    warnings.extend(of_placing(workload, &pod, namespace));
    let mut response = AdmissionResponse::from(&request);
    response.warnings = Some(warnings).filter(|it| !it.is_empty());
    Some(response.into_review())
}

/// Names that mean nothing, and pools of the pod's own namespace that do not exist.
pub(super) fn of_annotations(
    pod: &Pod,
    namespace: &str,
    has_pool: &dyn Fn(&PoolName) -> bool,
) -> Vec<String> {
    let ours =
        (pod.annotations().keys()).filter(|it| it.starts_with("hitlane") && it.len() <= MAX_NAME);
    let unknown = ours
        .filter(|it| !ANNOTATIONS.contains(&it.as_str()))
        .map(|name| {
            let nearest = ANNOTATIONS
                .iter()
                .min_by_key(|it| strsim::damerau_levenshtein(name, it));
            match nearest.filter(|_| name != INJECT_LABEL) {
                Some(nearest) => {
                    format!("Hitlane has no annotation {name:?}: did you mean {nearest}?")
                }
                None => format!("{INJECT_LABEL} must be a label, not an annotation"),
            }
        });
    let missing = [POOLS_ANNOTATION, FILL_ANNOTATION]
        .into_iter()
        .flat_map(|annotation| {
            let text = pod.annotations().get(annotation);
            let pools = text.and_then(|it| parse_pools(it.trim(), namespace).ok());
            let pools = pools.into_iter().flatten().map(|it| it.pool);
            (pools.filter(|it| it.namespace == namespace && !has_pool(it))).map(move |it| {
                format!(
                    "{annotation} names the ContentPool {}, which does not exist yet",
                    it.name
                )
            })
        });
    unknown.chain(missing).take(MAX_WARNINGS).collect()
}

/// What keeps a workload's pods from getting a sidecar.
fn of_placing(workload: &DynamicObject, pod: &Pod, namespace: &str) -> Option<String> {
    let names_pool = |annotations: &std::collections::BTreeMap<String, String>| {
        annotations.contains_key(POOLS_ANNOTATION) || annotations.contains_key(FILL_ANNOTATION)
    };
    match pod.labels().get(INJECT_LABEL).map(String::as_str) {
        Some("false" | INJECTED_BY_HAND) => None,
        Some("true") if super::request::wants_sidecar(pod) => {
            let why = SidecarOptions::of(pod, namespace).err()?;
            Some(format!("Hitlane will refuse its pods: {why}"))
        }
        Some("true") => None,
        _ if names_pool(pod.annotations()) && !pod.labels().contains_key(CACHE_LABEL) => Some(
            format!("its pods get no sidecar without the label {INJECT_LABEL}: \"true\""),
        ),
        _ => (names_pool(workload.annotations()) || workload.labels().contains_key(INJECT_LABEL))
            .then(|| "Hitlane's label and annotations belong on the pod template".into()),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn whoever_applies_a_workload_is_warned_and_never_refused() {
        let label = json!({INJECT_LABEL: "true"});
        for (own, labels, annotations, expected) in [
            (
                json!({}),
                &label,
                json!({POOLS_ANNOTATION: "shop, other/hidden"}),
                "",
            ),
            (json!({}), &json!({}), json!({WEIGHT_ANNOTATION: "5"}), ""),
            (
                json!({}),
                &label,
                json!({POOLS_ANNOTATION: "shop", "hitlane.dev/acess-log": "true"}),
                "did you mean hitlane.dev/access-log?",
            ),
            (
                json!({}),
                &label,
                json!({POOLS_ANNOTATION: "shop", "hitlane.io/zone": "a"}),
                "did you mean hitlane.dev/zone?",
            ),
            (
                json!({}),
                &label,
                json!({FILL_ANNOTATION: "shpo"}),
                "ContentPool shpo, which does not exist",
            ),
            (
                json!({}),
                &label,
                json!({}),
                "will refuse its pods: the pod has the label",
            ),
            (
                json!({}),
                &json!({}),
                json!({INJECT_LABEL: "true"}),
                "must be a label",
            ),
            (
                json!({}),
                &json!({}),
                json!({POOLS_ANNOTATION: "shop"}),
                "no sidecar without the label",
            ),
            (
                json!({POOLS_ANNOTATION: "shop"}),
                &json!({}),
                json!({}),
                "belong on the pod template",
            ),
        ] {
            let template = json!({"metadata": {"labels": labels, "annotations": annotations}});
            let object = json!({
                "apiVersion": "batch/v1", "kind": "CronJob", "metadata": {"annotations": own},
                "spec": {"jobTemplate": {"spec": {"template": template}}},
            });
            let body = json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": {
                "uid": "7", "namespace": "a", "operation": "CREATE", "userInfo": {}, "object": object,
                "kind": {"group": "batch", "version": "v1", "kind": "CronJob"},
                "resource": {"group": "batch", "version": "v1", "resource": "cronjobs"},
            }});
            let answer = review(body.to_string().as_bytes(), &|it| it.name == "shop");
            let response = answer.unwrap().response.unwrap();
            let warnings = response.warnings.unwrap_or_default();
            assert!(response.allowed && response.patch.is_none());
            assert_eq!(
                warnings.len(),
                usize::from(!expected.is_empty()),
                "{warnings:?}"
            );
            assert!(warnings.concat().contains(expected), "{warnings:?}");
        }
    }
}
