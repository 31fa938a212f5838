//! What every call to the API server shares: a deadline, and the operator's name as the writer.

use std::time::Duration;

use hitlane_crds::ContentPool;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::Resource;
use kube::api::{Patch, PatchParams, PostParams};

/// The name under which the operator's writes and Events appear.
pub const MANAGER: &str = "hitlane-operator";

/// Has [`MANAGER`] as its value on what the operator has made.
pub const MANAGED_BY_LABEL: &str = "app.kubernetes.io/managed-by";

/// A black-holed API server must not hold a loop for longer than this.
const DEADLINE: Duration = Duration::from_secs(10);

/// The API server ends each watch after this many seconds, and it is taken up again where it was.
/// So a sound connection is never silent for longer.
pub const WATCH_SECONDS: u32 = 10;
/// A connection that is silent for this long is closed, whether it is in use or not. A request may
/// take up another dead one just before that is closed, so a sound one is in use within twice this.
const SILENCE: Duration = Duration::from_secs(14);

/// A client for the cluster that the operator runs in.
pub async fn client() -> anyhow::Result<kube::Client> {
    let mut config = kube::Config::infer().await?;
    config.connect_timeout = Some(DEADLINE);
    config.read_timeout = Some(SILENCE);
    config.reset_reader_on_write = true;
    Ok(config.try_into()?)
}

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

/// Whether the API server is well, and will not have this request.
pub fn is_refusal(error: &kube::Error) -> bool {
    matches!(error, kube::Error::Api(status) if status.code < 500 && status.code != 429)
}

/// The API server's own words, without the dump of its whole answer that kube adds.
pub fn describe(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => other.to_string(),
    }
}

/// Makes `pool` the controller of an object. `None` if it has not been stored.
pub fn owner(pool: &ContentPool) -> Option<OwnerReference> {
    pool.owner_ref(&()).map(|owner| OwnerReference {
        controller: Some(true),
        ..owner
    })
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
