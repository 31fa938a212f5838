//! What the operator costs, as the kernel and the API server count it.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hitlane_e2e::command::kubectl;
use hitlane_e2e::{api, release};
use http::Method;

/// The operator's process, seen from the node.
pub struct Operator(PathBuf);

impl Operator {
    /// Starts a new one, so that its peak memory is this size's alone.
    pub fn restart() -> Result<Self> {
        ensure!(
            std::env::var_os("HITLANE_E2E_STATE").is_some(),
            "run this with e2e/scale"
        );
        release::stop_operator()?;
        kubectl(
            release::NAMESPACE,
            &["scale", "deployment/hitlane-operator", "--replicas=1"],
            "",
        )?;
        kubectl(
            release::NAMESPACE,
            &["rollout", "status", "deployment/hitlane-operator"],
            "",
        )?;
        let mut processes = fs::read_dir("/proc")?.flatten().map(|entry| entry.path());
        let is_operator = |process: &PathBuf| {
            fs::read_link(process.join("exe")).is_ok_and(|exe| exe.ends_with("hitlane-operator"))
        };
        processes
            .find(is_operator)
            .map(Self)
            .context("the operator is not on this node")
    }

    /// The time that its threads have run. They live as long as it does.
    pub fn cpu(&self) -> Result<Duration> {
        let threads = fs::read_dir(self.0.join("task"))?.flatten();
        let stats =
            threads.filter_map(|thread| fs::read_to_string(thread.path().join("schedstat")).ok());
        let nanoseconds: u64 = stats
            .filter_map(|line| line.split(' ').next()?.parse::<u64>().ok())
            .sum();
        ensure!(nanoseconds > 0, "this kernel has no /proc/PID/schedstat");
        Ok(Duration::from_nanos(nanoseconds))
    }

    /// The most that it has had resident, its own code included.
    pub fn peak_megabytes(&self) -> Result<f64> {
        let status = fs::read_to_string(self.0.join("status")).context("the operator has died")?;
        let peak = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        Ok(peak.context("VmHWM")?.trim().parse::<f64>()? * 1024.0 / 1e6)
    }
}

/// The writes to Hitlane's resources so far, refused ones included.
pub fn writes() -> Result<u64> {
    let metrics = api::request(Method::GET, "/metrics", Vec::new())?;
    let is_read = |line: &str| {
        ["GET", "LIST", "WATCH"]
            .iter()
            .any(|verb| line.contains(&format!("verb=\"{verb}\"")))
    };
    metrics
        .lines()
        .filter(|line| line.starts_with("apiserver_request_total{"))
        .filter(|line| line.contains("group=\"hitlane.dev\"") && !is_read(line))
        .map(|line| Ok(line.rsplit(' ').next().unwrap_or_default().parse::<f64>()? as u64))
        .sum()
}
