//! Fill in the examples, with injected agents.

use std::{collections::HashSet, time::Duration};

use anyhow::{Result, ensure};
use hitlane_e2e::{Scenario, api, holds_for, release, scenario, until, until_true, until_within};
use serde_json::json;

fn start_example(s: &Scenario) -> Result<()> {
    s.kubectl(&["apply", "-f", "examples/varnish/"])?;
    s.settled("varnish", 4)?;
    s.ready_pods("app=client", 2)?;
    s.await_condition("varnish", "Fill", "True", "Every member can fill")
}

/// The objects that the origin has sent, in order.
fn fetches(s: &Scenario) -> Result<Vec<String>> {
    let log = s.kubectl(&["logs", "-l", "app=origin", "--tail=-1"])?;
    let objects = log
        .lines()
        .filter_map(|line| line.split("GET /objects/").nth(1)?.split(' ').next());
    Ok(objects.map(str::to_owned).collect())
}

/// Gets `urls`, a pattern of curl's, from a pod of this deployment.
fn read(s: &Scenario, deployment: &str, urls: &str) -> Result<()> {
    let pod = format!("deployment/{deployment}");
    let curl = format!("curl --silent --fail '{urls}' >/dev/null");
    s.kubectl(&["exec", &pod, "-c", "client", "--", "sh", "-c", &curl])
        .map(drop)
}

fn read_all(s: &Scenario) -> Result<()> {
    read(s, "client", "http://127.0.0.1:15080/objects/[1-2000]")
}

#[scenario("fill")]
fn a_scale_out_fetches_nothing_again_and_a_pod_that_cannot_fill_is_named(
    s: &Scenario,
) -> Result<()> {
    start_example(s)?;
    until("the origin serves", || read_all(s))?;
    let before = fetches(s)?.len();
    s.scale("statefulsets", "varnish", 6)?;
    s.settled("varnish", 6)?;
    read_all(s)?;
    let again = fetches(s)?.len() - before;
    ensure!(again <= 5, "{again} objects were fetched again");
    until_true("status shows the fills", || {
        let status = s.get("contentpools", "varnish")?["status"].take();
        let shows = |field: &str| status[field].as_f64() > Some(0.0);
        Ok(shows("fillRatio") && status["originRatio"].is_number() && status["clients"] == 2)
    })?;

    // Only new pods get this VCL, and only the next one gets this template.
    let vcl = s.get("configmaps", "varnish")?["data"]["default.vcl"].take();
    let vcl = vcl.as_str().unwrap_or_default().replace("include ", "# ");
    s.patch(
        "configmaps",
        "varnish",
        &json!({"data": {"default.vcl": vcl}}),
    )?;
    let template =
        json!({"metadata": {"labels": {"hitlane.dev/inject": null}, "annotations": null}});
    let strategy = json!({"type": "OnDelete", "rollingUpdate": null});
    let spec = json!({"replicas": 7, "updateStrategy": strategy, "template": template});
    s.patch("statefulsets", "varnish", &json!({ "spec": spec }))?;
    s.await_condition("varnish", "Fill", "False", "No agent reports on varnish-6.")?;
    let report = crate::plugin::text(s, &["check"])?;
    ensure!(
        report.contains("varnish-6") && report.contains("hitlane.dev/fill"),
        "{report}"
    );
    read_all(s)?;

    // And the one after it has an agent, and no configuration.
    let metadata = json!({"labels": {"hitlane.dev/inject": "true"}, "annotations": {"hitlane.dev/fill": "varnish"}});
    let spec = json!({"replicas": 8, "template": {"metadata": metadata}});
    s.patch("statefulsets", "varnish", &json!({ "spec": spec }))?;
    s.await_condition(
        "varnish",
        "Fill",
        "False",
        "varnish-7 cannot fill: it lacks",
    )?;
    let report = crate::plugin::text(s, &["check"])?;
    ensure!(
        report.contains("varnish-7") && report.contains("hitlane cache-config"),
        "{report}"
    );
    read_all(s)
}

#[scenario("hints")]
fn slow_exclusive_hints_survive_a_restart_of_the_operator(s: &Scenario) -> Result<()> {
    start_example(s)?;
    until("the origin serves", || read_all(s))?;
    let before = fetches(s)?.len();
    s.scale("statefulsets", "varnish", 6)?;
    s.settled("varnish", 6)?;
    release::stop_operator()?;
    release::restore()?;
    // These sidecars have had their table from the new operator alone.
    s.roll("deployment/client")?;
    s.ready_pods("app=client", 2)?;
    read_all(s)?;
    let again = fetches(s)?.len() - before;
    ensure!(again <= 5, "{again} objects were fetched again");
    Ok(())
}

#[scenario("rollout")]
fn a_rolling_restart_of_the_example_fetches_a_hundredth_at_most(s: &Scenario) -> Result<()> {
    start_example(s)?;
    until("the origin serves", || read_all(s))?;
    let before = fetches(s)?;
    ensure!(before.iter().collect::<HashSet<_>>().len() == 2000);
    let failures = || s.kubectl(&["logs", "-l", "app=client", "-c", "client", "--tail=-1"]);
    let failed = failures()?;

    s.kubectl(&["rollout", "restart", "statefulset/varnish"])?;
    until_within(Duration::from_secs(600), "every pod is new", || {
        let status = s.get("statefulsets", "varnish")?["status"].take();
        let is_done = status["observedGeneration"] == 2
            && status["currentRevision"] == status["updateRevision"];
        ensure!(is_done && status["readyReplicas"] == 4, "{status}");
        Ok(())
    })?;
    s.settled("varnish", 4)?;
    read_all(s)?;
    let again = fetches(s)?.len() - before.len();
    println!("the restart cost the origin {again} fetches for 2000 objects");
    ensure!(
        again < 20 && failures()? == failed,
        "{again} fetches; {}",
        failures()?
    );
    Ok(())
}

#[scenario("files")]
fn nginx_hands_its_files_over_and_outlives_its_agent(s: &Scenario) -> Result<()> {
    s.kubectl(&["apply", "-f", "examples/nginx/"])?;
    s.settled("nginx", 3)?;
    s.await_condition("nginx", "Fill", "True", "Every member can fill")?;
    let read_all = || read(s, "nginx-client", "http://origin/objects/[1-400]");
    until("the origin serves", read_all)?;
    let before = fetches(s)?.len();
    s.scale("statefulsets", "nginx", 2)?;
    s.settled("nginx", 2)?;
    until_true("the pod has ended", || {
        Ok(s.list("pods", "app=nginx")?.len() == 2)
    })?;
    read_all()?;
    let again = fetches(s)?.len() - before;
    ensure!(
        before >= 400 && again < 4,
        "{again} of {before} were fetched again"
    );

    let path = "/spec/initContainers/0/image";
    let patch = json!([{"op": "replace", "path": path, "value": "localhost/none"}]).to_string();
    s.kubectl(&["patch", "pod", "nginx-0", "--type=json", "-p", &patch])?;
    until_true("its agent has ended", || {
        Ok(!api::is_ready(&s.get("pods", "nginx-0")?))
    })?;
    holds_for(Duration::from_secs(5), "its cache serves on", || {
        let phase = s.get("cacheservers", "nginx-0")?["status"]["phase"].take();
        ensure!(phase == "Active", "{phase}");
        Ok(())
    })?;
    read_all()?;
    ensure!(fetches(s)?.len() == before + again);
    Ok(())
}
