//! Reads an AdmissionReview, within bounds, and says whether its pod asks for a sidecar.

use hitlane_crds::names;
use k8s_openapi::api::core::v1::Pod;
use kube::core::admission::{AdmissionRequest, AdmissionReview};
use kube::{Resource, ResourceExt};
use serde::de::DeserializeOwned;

use super::resources;

pub(super) const CA_VARIABLE: &str = "HITLANE_CA_PEM";

/// A container of two bytes takes kilobytes once it is parsed, so a limit on bytes is not enough.
pub(super) const MAX_OBJECTS: usize = 30_000;

pub(super) fn parse<K: Resource + DeserializeOwned>(
    body: &[u8],
) -> Result<AdmissionRequest<K>, String> {
    if body.iter().filter(|&&byte| byte == b'{').count() > MAX_OBJECTS {
        return Err(format!("the review has over {MAX_OBJECTS} objects"));
    }
    let review: AdmissionReview<K> =
        serde_json::from_slice(body).map_err(|error| error.to_string())?;
    (review.try_into()).map_err(|_| "the review has no request".into())
}

pub(super) fn wants_sidecar(pod: &Pod) -> bool {
    let label = pod.labels().get(names::INJECT_LABEL);
    let mut containers = pod.spec.iter().flat_map(resources::containers);
    let present = containers.find(|it| it.name == names::SIDECAR_CONTAINER);
    label.is_some_and(|value| value == "true")
        && present.is_none_or(|it| it.env.iter().flatten().any(|it| it.name == CA_VARIABLE))
}
