//! The API server, the webhook or Helm takes every block of YAML in the README and the manual.

use anyhow::{Context, Result, bail, ensure};
use hitlane_e2e::{Scenario, command, manifests, scenario, until};
use serde_json::{Value, json};

#[scenario("manual")]
fn every_manifest_in_the_docs_is_accepted(s: &Scenario) -> Result<()> {
    // The docs' pods name these.
    s.apply(&["shop", "assets"].map(|name| manifests::pool(name, &json!({}))))?;
    let mut count = 0;
    for (page, text) in hitlane_testkit::pages() {
        for block in text.split("```yaml\n").skip(1) {
            let block = block.split_once("```").context("a block has no end")?.0;
            apply(s, block, count).with_context(|| format!("{}:\n{block}", page.display()))?;
            count += 1;
        }
    }
    ensure!(count > 20, "there are only {count} blocks");
    Ok(())
}

/// A block that is only a part of an object is put into the smallest one.
fn apply(s: &Scenario, block: &str, number: usize) -> Result<()> {
    let part: Value = serde_yaml::from_str(block)?;
    let name = format!("block-{number}");
    let mut pod = manifests::testbed_pod("docs", &["origin"]);
    let object = match part
        .as_object()
        .and_then(|it| it.keys().next())
        .map(String::as_str)
    {
        Some("apiVersion") => {
            let mut object = part;
            object["metadata"]["name"] = name.into();
            object
        }
        Some("spec") if part["spec"]["containers"].is_null() => {
            manifests::pool(&name, &part["spec"])
        }
        Some("spec") => {
            let container = pod["spec"]["containers"][0].clone();
            overlay(&mut pod["spec"], &part["spec"]);
            pod["spec"]["containers"][0] = container;
            overlay(
                &mut pod["spec"]["containers"][0],
                &part["spec"]["containers"][0],
            );
            manifests::pod(&name, pod)
        }
        Some("metadata") => {
            overlay(&mut pod["metadata"], &part["metadata"]);
            let admitted = s.dry_run(&manifests::pod(&name, pod.clone()))?;
            ensure!(admitted["spec"]["initContainers"][0]["name"] == "hitlane-sidecar");
            manifests::pod(&name, pod)
        }
        Some("rules") => json!({
            "apiVersion": "rbac.authorization.k8s.io/v1", "kind": "Role", "metadata": {"name": name}, "rules": part["rules"],
        }),
        Some("gateways" | "monitoring") => {
            let values = tempfile::NamedTempFile::new()?;
            std::fs::write(&values, block)?;
            let [chart, values] = [&command::checkout("charts/hitlane"), values.path()]
                .map(|it| it.display().to_string());
            return command::helm(s.namespace(), &["template", &chart, "-f", &values]).map(drop);
        }
        _ => bail!("it is of no kind that this test knows"),
    };
    let args = [
        "apply",
        "--dry-run=server",
        "--warnings-as-errors",
        "-f",
        "-",
    ];
    // The webhook warns of the pools above until it has heard of them.
    until("it is accepted", || {
        command::kubectl(s.namespace(), &args, &object.to_string()).map(drop)
    })
}

fn overlay(object: &mut Value, fields: &Value) {
    for (name, value) in fields.as_object().into_iter().flatten() {
        object[name] = value.clone();
    }
}
