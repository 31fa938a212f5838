//! The chart's alerts and dashboard use metrics that the programs really export.

use std::{collections::BTreeSet, process::Command};

use anyhow::{Context, Result, ensure};
use hitlane_e2e::command::{checkout, run};
use hitlane_e2e::testbed::Load;
use hitlane_e2e::{Layout, Scenario, Stack, api, manifests, release, scenario, until};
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
#[ignore = "needs promtool"]
fn a_pool_that_is_not_purged_raises_one_alert() -> Result<()> {
    let case = |purged: &str, age: &str, alerts: &[&str]| {
        let firing = |name| json!({"labels": format!("{{alertname=\"{name}\"}}"), "value": 1});
        json!({
            "interval": "1m",
            "input_series": [
                {"series": r#"hitlane_pool_condition{pool="a/b",condition="Purged"}"#, "values": purged},
                {"series": r#"hitlane_pool_queued_purge_age_seconds{pool="a/b",members="present"}"#, "values": age},
            ],
            "promql_expr_test": [{
                "expr": r#"count by (alertname) (ALERTS{pool="a/b",alertstate="firing"})"#,
                "eval_time": "8m",
                "exp_samples": alerts.iter().map(firing).collect::<Vec<_>>(),
            }],
        })
    };
    let tests = [
        case("1+0x9", "0+0x9", &[]),
        case("1+0x6 0+0x2", "0+0x9", &[]),
        case("0+0x9", "0+0x9", &["HitlanePurgeJournalFailed"]),
        case("0+0x9", "1+60x9", &["HitlanePurgesQueued"]),
    ];
    let file = json!({"rule_files": [checkout(ALERTS)], "tests": tests});
    promtool(&["test", "rules", "/dev/stdin"], &file.to_string()).map(drop)
}

/// The chart's objects of one kind, with a gateway and all of the monitoring on.
fn rendered(kind: &str) -> Result<Vec<Value>> {
    let all = "--set=monitoring.podMonitor.enabled=true,monitoring.rules.enabled=true,monitoring.dashboard.enabled=true";
    let gateway = "--values=examples/gateway/values.yaml";
    let args = ["template", release::NAME, release::CHART, all, gateway];
    let mut objects = manifests::parse(&release::helm(&args)?)?;
    objects.retain(|object| object["kind"] == kind);
    Ok(objects)
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// The ports of a pod, or of a pod template, that a PodMonitor would scrape.
fn scraped_ports(monitor: &Value, pod: &Value) -> Vec<u64> {
    let monitor = &monitor["spec"];
    let spec = &pod["spec"];
    let selects = monitor["selector"]["matchLabels"]
        .as_object()
        .is_some_and(|labels| {
            (labels.iter()).all(|(key, value)| pod["metadata"]["labels"][key] == *value)
        });
    let containers = items(&spec["containers"]).chain(items(&spec["initContainers"]));
    let ports = containers.flat_map(|container| items(&container["ports"]));
    let named =
        ports.filter(|port| selects && port["name"] == monitor["podMetricsEndpoints"][0]["port"]);
    named
        .filter_map(|port| port["containerPort"].as_u64())
        .collect()
}

#[scenario("monitors")]
fn the_charts_monitoring_finds_every_program_and_carries_its_files_whole(
    s: &Scenario,
) -> Result<()> {
    s.apply(&[manifests::clients("client", 1, "none")])?;
    let client = until("the client has a pod", || {
        s.list("pods", "app=client")?.pop().context("no pod")
    })?;
    let monitors = rendered("PodMonitor")?;
    let deployments = rendered("Deployment")?;
    let templates = deployments.iter().map(|object| &object["spec"]["template"]);
    let mut ports: Vec<Vec<_>> = (templates.chain([&client]))
        .map(|pod| {
            monitors
                .iter()
                .flat_map(|m| scraped_ports(m, pod))
                .collect()
        })
        .collect();
    ports.sort();
    assert_eq!(ports, [[9090], [15079], [15079]]);

    let alerts: Value = serde_yaml::from_slice(&std::fs::read(checkout(ALERTS))?)?;
    assert_eq!(rendered("PrometheusRule")?[0]["spec"], alerts);
    let dashboard: Value = serde_json::from_slice(&std::fs::read(checkout(DASHBOARD))?)?;
    let maps = rendered("ConfigMap")?;
    let text = maps
        .iter()
        .find_map(|map| map["data"]["hitlane.json"].as_str());
    assert_eq!(
        serde_json::from_str::<Value>(text.context("no dashboard")?)?,
        dashboard
    );
    Ok(())
}

#[scenario("metrics")]
fn every_metric_that_the_chart_names_is_exported(s: &Scenario) -> Result<()> {
    let chart = [ALERTS, DASHBOARD].map(|file| std::fs::read_to_string(checkout(file)));
    let chart = chart.into_iter().collect::<Result<String, _>>()?;
    let named: BTreeSet<_> = metric_names(&chart).collect();
    assert!(!named.is_empty());

    let stack = Stack::start(s, &Layout::default().caches(2).clients(1))?;
    stack.start_load(&Load::default().rate(80))?;

    let pages = until("every metric has a sample", || {
        let mut pages = vec![api::scrape(s.namespace(), stack.clients[0].pod(), 15079)?];
        for pod in release::operators()? {
            pages.push(api::scrape(release::NAMESPACE, api::name(&pod), 9090)?);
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
}
