//! The one Helm release that all tests share.

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::{api, command, until};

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
    helm(&[&["upgrade", NAME, chart], &flags[..], args].concat()).map(drop)
}

/// Runs kubectl in the release's namespace.
pub fn kubectl(args: &[&str]) -> Result<String> {
    command::kubectl(NAMESPACE, args, "")
}

/// Runs Helm in the release's namespace.
pub fn helm(args: &[&str]) -> Result<String> {
    command::helm(NAMESPACE, args)
}

/// The operator's pods.
pub fn operators() -> Result<Vec<Value>> {
    api::list(NAMESPACE, "pods", OPERATOR_PODS)
}

/// Removes the release, and waits until its pods are gone.
pub fn uninstall() -> Result<()> {
    helm(&["uninstall", NAME, "--ignore-not-found"])?;
    await_no_operator()
}

/// Scales the operator to nothing, and waits until its pods are gone. [`restore`] brings it back.
pub fn stop_operator() -> Result<()> {
    kubectl(&["scale", "deployment/hitlane-operator", "--replicas=0"])?;
    await_no_operator()
}

fn await_no_operator() -> Result<()> {
    until("the operator is gone", || {
        let pods = operators()?;
        ensure!(pods.is_empty(), "{} pods are left", pods.len());
        Ok(())
    })
}

/// Brings the release to its default values, and waits until it is ready.
pub fn restore() -> Result<()> {
    install(CHART, &["--wait", "--timeout=4m"])?;
    // After an uninstall, that takes until the last leader's Lease has run out.
    until("the API server trusts the webhook", || {
        let bundle = "-o=jsonpath={.webhooks[0].clientConfig.caBundle}";
        let bundle = kubectl(&[
            "get",
            "mutatingwebhookconfiguration/hitlane-operator",
            bundle,
        ])?;
        ensure!(!bundle.trim().is_empty(), "it has no caBundle");
        Ok(())
    })
}
