//! Reads an AdmissionReview, within bounds.

use kube::Resource;
use kube::core::admission::{AdmissionRequest, AdmissionReview};
use serde::de::DeserializeOwned;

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
