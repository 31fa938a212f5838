//! Finds sidecars and gateways that are cut off from the operator.
//!
//! Such a pod is ready and serves by its last table, so no object shows it. Only its own metrics do,
//! which are read through the API server.

use std::time::Duration;

use futures::{StreamExt, stream};
use hitlane_crds::names::SIDECAR_CONTAINER;
use k8s_openapi::{
    api::core::v1::{Container, Pod},
    jiff::Timestamp,
};
use kube::{Client, ResourceExt};

use super::findings::Finding;

const METRICS_PORT: &str = "hitlane-metrics";
/// A sidecar gives up a stalled stream after 15 s, and by this time has had another for a while.
const CUT_OFF_AFTER_SECONDS: f64 = 20.0;
const AT_ONCE: usize = 16;
const EACH_WITHIN: Duration = Duration::from_secs(3);
const ALL_WITHIN: Duration = Duration::from_secs(10);

/// A running container of Hitlane's proxy.
pub(super) struct Proxy<'a> {
    pub pod: &'a Pod,
    container: &'a Container,
    pub port: i32,
    pub is_ready: bool,
    started: Timestamp,
}

/// The findings about the pools for which `matters` holds, and how many pods did not answer.
pub(super) async fn ask(
    client: &Client,
    pods: &[Pod],
    is_operator_down: bool,
    matters: impl Fn(&Pod, &str) -> bool,
) -> (Vec<Finding>, usize) {
    let proxies: Vec<_> = pods.iter().filter_map(Proxy::of).collect();
    let matters = &matters;
    let answers = stream::iter(&proxies)
        .map(|proxy| async move {
            let page = proxy.metrics(client).await?;
            let uptime = Timestamp::now().duration_since(proxy.started).as_secs_f64();
            let least = if is_operator_down {
                0.0
            } else {
                CUT_OFF_AFTER_SECONDS
            };
            let mut silences = silences(&page, uptime, least);
            silences.retain(|(pool, _)| matters(proxy.pod, pool));
            Some(
                silences
                    .first()
                    .map(|it| proxy.finding(it.0, it.1, is_operator_down)),
            )
        })
        .buffer_unordered(AT_ONCE)
        .take_until(tokio::time::sleep(ALL_WITHIN));
    let answers: Vec<_> = answers.filter_map(std::future::ready).collect().await;
    let unanswered = proxies.len() - answers.len();
    let mut findings: Vec<_> = answers.into_iter().flatten().collect();
    findings.sort_by(|a, b| a.object.cmp(&b.object));
    (findings, unanswered)
}

/// The pools that the operator has said nothing of for at `least` some seconds, and for how many.
fn silences(page: &str, uptime: f64, least: f64) -> Vec<(&str, f64)> {
    let samples = |metric: &'static str| {
        page.lines().filter_map(move |line| {
            let sample = line.strip_prefix(metric)?.strip_prefix("{pool=\"")?;
            let (pool, value) = sample.split_once("\"} ")?;
            Some((pool, value.parse::<f64>().ok()?))
        })
    };
    let age = |pool| samples("hitlane_sidecar_table_age_seconds").find(|it| it.0 == pool);
    samples("hitlane_sidecar_operator_connected")
        .filter(|(_, connected)| *connected == 0.0)
        .map(|(pool, _)| age(pool).unwrap_or((pool, uptime)))
        .chain(samples("hitlane_sidecar_agent_table_age_seconds"))
        .filter(|(_, seconds)| *seconds >= least)
        .collect()
}

impl<'a> Proxy<'a> {
    pub(super) fn of(pod: &'a Pod) -> Option<Self> {
        let (spec, status) = pod.spec.as_ref().zip(pod.status.as_ref())?;
        let mut containers = (spec.init_containers.iter().flatten()).chain(&spec.containers);
        let (container, port) = containers.find_map(|container| {
            let mut ports = container.ports.iter().flatten();
            let port = ports.find(|it| it.name.as_deref() == Some(METRICS_PORT))?;
            Some((container, port.container_port))
        })?;
        let statuses = [&status.init_container_statuses, &status.container_statuses];
        let own =
            (statuses.into_iter().flatten().flatten()).find(|it| it.name == container.name)?;
        let started = own.state.as_ref()?.running.as_ref()?.started_at.as_ref()?.0;
        pod.metadata.deletion_timestamp.is_none().then_some(Self {
            pod,
            container,
            port,
            is_ready: own.ready,
            started,
        })
    }

    pub(super) fn serves(&self, pool: &hitlane_routing::PoolName) -> bool {
        let words = [&self.container.command, &self.container.args];
        (words.into_iter().flatten()).any(|it| it.contains(&format!("--pool={pool}")))
    }

    async fn metrics(&self, client: &Client) -> Option<String> {
        let namespace = self.pod.namespace()?;
        let name = self.pod.name_any();
        let port = self.port;
        let path = format!("/api/v1/namespaces/{namespace}/pods/{name}:{port}/proxy/metrics");
        let answer = client.request_text(http::Request::get(path).body(Vec::new()).ok()?);
        tokio::time::timeout(EACH_WITHIN, answer).await.ok()?.ok()
    }

    fn finding(&self, pool: &str, seconds: f64, is_operator_down: bool) -> Finding {
        let name = self.pod.name_any();
        let container = &*self.container.name;
        let subject = match container {
            SIDECAR_CONTAINER => "Its sidecar",
            _ => "It",
        };
        let problem = format!(
            "{subject} has had no table for {pool} from the operator for {seconds:.0} s, and so follows no change of members."
        );
        if is_operator_down {
            let fix = "It catches up when the operator is back.";
            return Finding::error(self.pod, "OldTable", problem, fix).only_a_warning();
        }
        let fix = format!(
            "kubectl logs {name} -c {container} says why. If the operator runs, let the pod reach its port 18000 through any NetworkPolicy or mesh. If it does not trust the operator's certificate, replace it."
        );
        Finding::error(self.pod, "CutOff", problem, fix)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_long_silence_counts_and_one_with_no_table_runs_from_the_start() {
        let page = r#"
hitlane_sidecar_table_age_seconds{pool="a/well"} 2.5
hitlane_sidecar_table_age_seconds{pool="a/reconnecting"} 6.0
hitlane_sidecar_table_age_seconds{pool="a/lost"} 90.5
hitlane_sidecar_operator_connected{pool="a/well"} 1
hitlane_sidecar_operator_connected{pool="a/reconnecting"} 0
hitlane_sidecar_operator_connected{pool="a/lost"} 0
hitlane_sidecar_operator_connected{pool="a/never"} 0
hitlane_sidecar_operator_connected{pool="a/cut"#;
        assert_eq!(silences(page, 5.0, 20.0), [("a/lost", 90.5)]);
        assert_eq!(
            silences(page, 99.0, 20.0),
            [("a/lost", 90.5), ("a/never", 99.0)]
        );
    }
}
