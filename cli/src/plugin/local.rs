//! Reads objects from `hitlane local`'s `/status`.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, anyhow, ensure};
use http_body_util::{BodyExt, Limited};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use kube::Resource;
use serde::de::DeserializeOwned;
use serde_json::Value;

const MAX_BYTES: usize = 256 << 20;
const WITHIN: Duration = Duration::from_secs(20);

/// As `hitlane local` takes it, or as a URL.
pub(super) fn address(text: &str) -> anyhow::Result<SocketAddr> {
    crate::local::address(text.trim_start_matches("http://").trim_end_matches('/'))
}

pub(super) async fn list<K>(address: SocketAddr, namespace: Option<&str>) -> anyhow::Result<Vec<K>>
where
    K: Resource<DynamicType = ()> + DeserializeOwned,
{
    let status = tokio::time::timeout(WITHIN, status(address)).await;
    let mut status =
        (status.unwrap_or_else(|_| Err(anyhow!("it does not respond")))).map_err(|error| {
            anyhow!(
                "no hitlane local has --admin {address}: {}",
                error.root_cause()
            )
        })?;
    let is_wanted = |it: &&mut Value| {
        it["kind"] == *K::kind(&())
            && namespace.is_none_or(|own| it["metadata"]["namespace"] == own)
    };
    let items = status.get_mut("items").and_then(Value::as_array_mut);
    let items = items
        .context("/status is no List")?
        .iter_mut()
        .filter(is_wanted);
    Ok(items
        .map(|it| serde_json::from_value(it.take()))
        .collect::<Result<_, _>>()?)
}

async fn status(address: SocketAddr) -> anyhow::Result<Value> {
    let client = Client::builder(TokioExecutor::new()).build_http::<String>();
    let response = client
        .get(format!("http://{address}/status").parse()?)
        .await?;
    ensure!(
        response.status().is_success(),
        "/status gives {}",
        response.status()
    );
    let body = Limited::new(response.into_body(), MAX_BYTES)
        .collect()
        .await;
    Ok(serde_json::from_slice(
        &body.map_err(|error| anyhow!(error))?.to_bytes(),
    )?)
}
