//! The one Helm release that all tests share.

use anyhow::Result;

use crate::command::helm;

/// The release's name.
pub const NAME: &str = "hitlane";
/// The release's namespace.
pub const NAMESPACE: &str = "hitlane-system";
/// The chart, from the root of the checkout.
pub const CHART: &str = "charts/hitlane";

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

/// Brings the release to its default values, and waits until it is ready.
pub fn restore() -> Result<()> {
    install(CHART, &["--wait", "--timeout=4m"])
}
