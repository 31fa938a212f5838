//! What every call to the API server shares: a deadline, and the operator's name as the writer.

use std::time::Duration;

use kube::api::{Patch, PatchParams, PostParams};

/// The name under which the operator's writes and Events appear.
pub const MANAGER: &str = "hitlane-operator";

/// A black-holed API server must not hold a loop for longer than this.
const DEADLINE: Duration = Duration::from_secs(10);

/// Runs one request under the deadline.
pub async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> kube::Result<T> {
    match tokio::time::timeout(DEADLINE, request).await {
        Ok(answer) => answer,
        Err(elapsed) => Err(kube::Error::Service(elapsed.into())),
    }
}

/// Whether the write lost to another one, or its object is gone: the watch will bring the news.
pub fn is_stale(error: &kube::Error) -> bool {
    matches!(error, kube::Error::Api(status) if matches!(status.code, 404 | 409))
}

/// The API server's own words, without the dump of its whole answer that kube adds.
pub fn describe(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => other.to_string(),
    }
}

/// Parameters for a create or a replace.
pub fn post() -> PostParams {
    PostParams {
        field_manager: Some(MANAGER.into()),
        ..PostParams::default()
    }
}

/// Parameters for a patch.
pub fn patch() -> PatchParams {
    PatchParams {
        field_manager: Some(MANAGER.into()),
        ..PatchParams::default()
    }
}

/// A JSON Patch. Unlike a merge patch it can replace a whole status, dropping what is left out.
pub fn json_patch(operations: serde_json::Value) -> kube::Result<Patch<()>> {
    serde_json::from_value(operations)
        .map(Patch::Json)
        .map_err(kube::Error::SerdeError)
}
