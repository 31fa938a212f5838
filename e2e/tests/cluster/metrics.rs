//! The chart's alerts and dashboard use metrics that the programs really export.

use std::collections::BTreeSet;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use hitlane_e2e::command::{checkout, run};
use hitlane_e2e::testbed::Load;
use hitlane_e2e::{Layout, Stack, api, release, scenario, until};
use http::Method;
use serde_json::{Value, json};

const ALERTS: &str = "charts/hitlane/files/alerts.yaml";
const DASHBOARD: &str = "charts/hitlane/files/dashboard.json";

fn metric_names(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("hitlane_"))
}

fn promtool(args: &[&str], input: &str) -> Result<String> {
    run(
        Command::new("promtool")
            .args(args)
            .current_dir(checkout("")),
        input,
    )
}

/// promtool reads only the text format from before OpenMetrics, in which a counter's `HELP` and
/// `TYPE` lines name it with its `_total`.
fn classic(page: &str) -> String {
    let counters = page
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"));
    counters.fold(page.to_owned(), |page, name| {
        page.replace(&format!(" {name} "), &format!(" {name}_total "))
    })
}

/// Every PromQL expression in a dashboard.
fn expressions(value: &Value) -> Vec<&str> {
    match value {
        Value::Array(items) => items.iter().flat_map(expressions).collect(),
        Value::Object(fields) => {
            let own = fields.get("expr").and_then(Value::as_str);
            own.into_iter()
                .chain(fields.values().flat_map(expressions))
                .collect()
        }
        _ => Vec::new(),
    }
}

#[test]
#[ignore = "needs promtool"]
fn the_alerts_and_the_dashboard_are_valid_promql() -> Result<()> {
    promtool(&["check", "rules", ALERTS], "")?;
    let dashboard: Value = serde_json::from_slice(&std::fs::read(checkout(DASHBOARD))?)?;
    let queries = expressions(&dashboard)
        .into_iter()
        .map(|query| query.replace("$__rate_interval", "1m"));
    let rules: Vec<_> = (queries.enumerate())
        .map(|(index, query)| json!({"record": format!("panel{index}"), "expr": query}))
        .collect();
    assert!(!rules.is_empty());
    let file = json!({"groups": [{"name": "dashboard", "rules": rules}]});
    promtool(&["check", "rules", "/dev/stdin"], &file.to_string()).map(drop)
}

#[test]
#[ignore = "needs a cluster"]
fn every_metric_that_the_chart_names_is_exported() -> Result<()> {
    scenario("metrics", |s| {
        let chart = [ALERTS, DASHBOARD].map(|file| std::fs::read_to_string(checkout(file)));
        let chart = chart.into_iter().collect::<Result<String, _>>()?;
        let named: BTreeSet<_> = metric_names(&chart).collect();
        assert!(!named.is_empty());

        let stack = Stack::start(
            s,
            &Layout {
                caches: 2,
                clients: 1,
                ..Layout::default()
            },
        )?;
        stack.start_load(&Load::default())?;
        let scrape = |namespace: &str, pod: &str, port| {
            api::pod_request(namespace, (pod, port), Method::GET, "/metrics", Vec::new())
        };
        let pages = until("every metric has a sample", || {
            let mut pages = vec![scrape(s.namespace(), stack.clients[0].pod(), 15079)?];
            for pod in api::list(release::NAMESPACE, "pods", release::OPERATOR_PODS)? {
                pages.push(scrape(release::NAMESPACE, api::name(&pod), 9090)?);
            }
            let samples = pages
                .iter()
                .flat_map(|page| page.lines())
                .filter(|line| !line.starts_with('#'));
            let exported: BTreeSet<_> = samples
                .filter_map(|line| metric_names(line).next())
                .collect();
            let missing: Vec<_> = named.difference(&exported).collect();
            ensure!(missing.is_empty(), "not {missing:?}");
            Ok(pages)
        })?;
        for page in pages {
            promtool(&["check", "metrics"], &classic(&page))
                .context("the metrics break Prometheus' conventions")?;
        }
        stack.finish_load().map(drop)
    })
}
