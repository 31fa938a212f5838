//! What the operator costs, as the kernel and the API server count it.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hitlane_e2e::{api, command::output, release, usage};
use http::Method;

/// The operator's process, seen from the node.
pub struct Operator(String);

impl Operator {
    /// Starts a new one, so that its peak memory is this size's alone.
    pub fn restart() -> Result<Self> {
        ensure!(
            std::env::var_os("HITLANE_E2E_STATE").is_some(),
            "run this with e2e/scale"
        );
        release::stop_operator()?;
        release::kubectl(&["scale", "deployment/hitlane-operator", "--replicas=1"])?;
        release::kubectl(&["rollout", "status", "deployment/hitlane-operator"])?;
        let id = output("pidof -s hitlane-operator").context("the operator is not on this node")?;
        Ok(Self(id.trim().into()))
    }

    /// The time that its threads have run. They live as long as it does.
    pub fn cpu(&self) -> Result<Duration> {
        usage::cpu(&self.0)
    }

    /// The most that it has had resident, its own code included.
    pub fn peak_megabytes(&self) -> Result<f64> {
        usage::megabytes(&self.0, "VmHWM")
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
