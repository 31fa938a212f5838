//! The one Helm release that all tests share.

use anyhow::{Result, ensure};

use crate::command::{helm, kubectl};
use crate::{api, until};

/// The release's name.
pub const NAME: &str = "hitlane";
/// The release's namespace.
pub const NAMESPACE: &str = "hitlane-system";
/// The chart, from the root of the checkout.
pub const CHART: &str = "charts/hitlane";

/// The label selector of the operator's pods.
pub const OPERATOR_PODS: &str = "app.kubernetes.io/component=operator";

/// The name that the cluster knows one of the Dockerfile's images by, without its tag.
pub fn repository(image: &str) -> String {
    match std::env::var("HITLANE_E2E_REGISTRY") {
        Ok(registry) if !registry.is_empty() => format!("{registry}/{image}"),
        _ => image.to_owned(),
    }
}

/// Installs `chart` as the release, or upgrades to it, with default values but for `args`.
pub fn install(chart: &str, args: &[&str]) -> Result<()> {
    let image = format!("--set=image.repository={}", repository("hitlane"));
    // Forcing takes back fields that a test changed with kubectl, such as the replicas.
    let flags = [
        "--install",
        "--create-namespace",
        "--reset-values",
        "--force-conflicts",
        &image,
    ];
    helm(
        NAMESPACE,
        &[&["upgrade", NAME, chart], &flags[..], args].concat(),
    )
    .map(drop)
}

/// Scales the operator to nothing, and waits until its pods are gone. [`restore`] brings it back.
pub fn stop_operator() -> Result<()> {
    kubectl(
        NAMESPACE,
        &["scale", "deployment/hitlane-operator", "--replicas=0"],
        "",
    )?;
    await_no_operator()
}

/// Waits until the operator has no pod.
pub fn await_no_operator() -> Result<()> {
    until("the operator is gone", || {
        let pods = api::list(NAMESPACE, "pods", OPERATOR_PODS)?;
        ensure!(pods.is_empty(), "{} pods are left", pods.len());
        Ok(())
    })
}

/// Brings the release to its default values, and waits until it is ready.
pub fn restore() -> Result<()> {
    install(CHART, &["--wait", "--timeout=4m"])
}
