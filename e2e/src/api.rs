//! Direct requests to the API server. Polling with kubectl would cost more CPU than the cluster.

use std::net::SocketAddr;
use std::sync::OnceLock;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use http::{Method, Request, header::CONTENT_TYPE};
use kube::config::{Config, KubeConfigOptions};
use serde_json::Value;
use tokio::runtime::{Builder, Runtime};

const TIMEOUT: Duration = Duration::from_secs(180);

fn connect() -> Result<(Runtime, kube::Client)> {
    let runtime = Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()?;
    let context = Some(crate::command::context()?);
    let options = KubeConfigOptions {
        context,
        ..KubeConfigOptions::default()
    };
    let client = runtime.block_on(async {
        let mut config = Config::from_kubeconfig(&options).await?;
        // A pod's 503 is an answer that tests look for, and a repeated POST would repeat traffic.
        config.default_retry = false;
        anyhow::Ok(kube::Client::try_from(config)?)
    })?;
    Ok((runtime, client))
}

/// Sends one request, and returns the body of a successful answer. A PATCH is a JSON merge patch.
pub fn request(method: Method, path: &str, body: Vec<u8>) -> Result<String> {
    static CONNECTION: OnceLock<Result<(Runtime, kube::Client)>> = OnceLock::new();
    let (runtime, client) = CONNECTION
        .get_or_init(connect)
        .as_ref()
        .map_err(|e| anyhow!("{e:#}"))?;
    let format = match method {
        Method::PATCH => "application/merge-patch+json",
        _ => "application/json",
    };
    let request = Request::builder()
        .method(&method)
        .uri(path)
        .header(CONTENT_TYPE, format);
    let answer = client.request_text(request.body(body)?);
    runtime
        .block_on(async { anyhow::Ok(tokio::time::timeout(TIMEOUT, answer).await??) })
        .with_context(|| format!("{method} {path}"))
}

/// The path of a namespace's objects of one kind, named in the plural: `pods`, `contentpools`.
pub fn collection(namespace: &str, kind: &str) -> Result<String> {
    let group = match kind {
        "configmaps" | "events" | "pods" | "secrets" | "serviceaccounts" | "services" => "api/v1",
        "daemonsets" | "deployments" | "replicasets" | "statefulsets" => "apis/apps/v1",
        "cacheservers" | "contentpools" => "apis/hitlane.dev/v1alpha1",
        "endpointslices" => "apis/discovery.k8s.io/v1",
        "jobs" => "apis/batch/v1",
        "leases" => "apis/coordination.k8s.io/v1",
        "poddisruptionbudgets" => "apis/policy/v1",
        _ => bail!("add the API group of {kind} to api::collection"),
    };
    Ok(format!("/{group}/namespaces/{namespace}/{kind}"))
}

/// The JSON at a path.
pub fn read(path: &str) -> Result<Value> {
    let text = request(Method::GET, path, Vec::new())?;
    Ok(serde_json::from_str(&text)?)
}

/// Posts an object to a collection, and gives it as it was admitted.
pub fn create(path: &str, object: &Value) -> Result<Value> {
    let text = request(Method::POST, path, serde_json::to_vec(object)?)?;
    Ok(serde_json::from_str(&text)?)
}

/// One object.
pub fn get(namespace: &str, kind: &str, name: &str) -> Result<Value> {
    read(&format!("{}/{name}", collection(namespace, kind)?))
}

/// The objects that match a label selector, which may be empty, in order of name.
pub fn list(namespace: &str, kind: &str, selector: &str) -> Result<Vec<Value>> {
    let path = format!("{}?labelSelector={selector}", collection(namespace, kind)?);
    Ok(serde_json::from_value(read(&path)?["items"].take())?)
}

/// The path that leads through the API server to a pod's port.
pub fn pod_proxy(namespace: &str, pod: &str, port: u16) -> String {
    format!("/api/v1/namespaces/{namespace}/pods/{pod}:{port}/proxy")
}

/// A pod's metrics.
pub fn scrape(namespace: &str, pod: &str, port: u16) -> Result<String> {
    let path = pod_proxy(namespace, pod, port) + "/metrics";
    request(Method::GET, &path, Vec::new())
}

/// An object's name.
pub fn name(object: &Value) -> &str {
    object["metadata"]["name"].as_str().unwrap_or_default()
}

/// An object's condition of the given type, or null.
pub fn condition<'a>(object: &'a Value, kind: &str) -> &'a Value {
    let mut conditions = object["status"]["conditions"]
        .as_array()
        .into_iter()
        .flatten();
    conditions
        .find(|condition| condition["type"] == kind)
        .unwrap_or(&Value::Null)
}

/// A port on a pod's first IP address.
pub fn address(pod: &Value, port: u16) -> Result<SocketAddr> {
    let ip = pod["status"]["podIP"]
        .as_str()
        .context("the pod has no address")?;
    Ok(SocketAddr::new(ip.parse()?, port))
}

/// Whether a pod has Hitlane's native sidecar.
pub fn has_sidecar(pod: &Value) -> bool {
    let mut containers = pod["spec"]["initContainers"]
        .as_array()
        .into_iter()
        .flatten();
    containers.any(|it| it["name"] == "hitlane-sidecar" && it["restartPolicy"] == "Always")
}

/// Whether an object is Ready and not being deleted.
pub fn is_ready(object: &Value) -> bool {
    condition(object, "Ready")["status"] == "True"
        && object["metadata"]["deletionTimestamp"].is_null()
}
