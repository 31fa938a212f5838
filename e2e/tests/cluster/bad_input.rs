//! Mistakes are named: by `kubectl apply` where it can tell, else by a condition or an answer.

use anyhow::{Result, ensure};
use hitlane_e2e::{Client, Origin, Scenario, manifests, scenario, testbed::Fetch, until};
use serde_json::json;

/// One mistake for each way of finding them. `control_plane` gives the API server all the others.
#[scenario("refusals")]
fn kubectl_refuses_a_wrong_manifest_and_names_the_field(s: &Scenario) -> Result<()> {
    for (spec, field) in [
        (json!({"selectr": {}}), "spec.selectr"),
        (
            json!({"locality": {"mode": "Nearby"}}),
            "spec.locality.mode",
        ),
        (
            json!({"selector": {"matchLabels": {"app": "varnish"}}}),
            "spec.port",
        ),
    ] {
        let refusal = s
            .apply_text(&manifests::pool("wrong", &spec).to_string())
            .expect_err(field);
        assert!(format!("{refusal:#}").contains(field), "{refusal:#}");
    }
    Ok(())
}

#[scenario("conditions")]
fn a_pool_that_cannot_work_says_why_and_works_once_mended(s: &Scenario) -> Result<()> {
    let edit = |spec| s.patch_pool("origin", spec);
    let mut pool = manifests::pool_of("origin");
    pool["spec"]["selector"]["matchLabels"]["app"] = json!("misspelt");
    s.apply(&manifests::origin())?;
    s.apply(&[pool, manifests::clients("client", 1, "origin")])?;
    s.await_condition("origin", "Resolved", "False", "app=misspelt")?;
    s.await_condition("origin", "Ready", "False", "")?;

    let client = Client::find(s, "app=client", 1)?.remove(0);
    let answer = client.fetch(Fetch::object(1))?;
    let says_why = answer.body.contains("/origin") && answer.body.contains("no member");
    assert!(answer.status == 503 && says_why, "{answer:?}");

    Origin::find(s)?;
    edit(json!({"selector": {"matchLabels": {"app": "origin"}}, "port": "web"}))?;
    s.await_condition("origin", "Resolved", "False", "web")?;

    // The member is no cache, so it gives no hit signal. The pool routes all the same.
    edit(json!({"port": "http"}))?;
    s.await_condition("origin", "Ready", "True", "")?;
    until("the client is served", || {
        let answers = client.fetch_all((0..50).map(Fetch::object))?;
        ensure!(
            answers.iter().all(|answer| answer.status == 200),
            "{:?}",
            answers[0]
        );
        Ok(())
    })?;
    s.await_condition("origin", "HitSignal", "False", "add_header X-Cache")?;
    assert!(s.get("contentpools", "origin")?["status"]["hitRatio"].is_null());

    // The API server takes this regular expression, whose syntax only Go knows.
    edit(json!({"key": {"group": {"regex": r"\Qa\E"}}}))?;
    s.await_condition("origin", "Accepted", "False", "spec.key.group.regex")?;
    assert_eq!(client.fetch(Fetch::object(1))?.status, 200);
    Ok(())
}

/// kubectl reads YAML 1.1, in which an unquoted `on` is the key `true`.
#[scenario("retry-on")]
fn retry_on_is_taken_as_the_docs_write_it(s: &Scenario) -> Result<()> {
    let apply = |statuses: &str| {
        s.apply_text(&format!(
            "apiVersion: hitlane.dev/v1alpha1\nkind: ContentPool\nmetadata: {{name: origin}}\n\
                 spec:\n  retry: {{on: {statuses}}}\n"
        ))
    };
    let refusal = apply("[200]").expect_err("200 is no error");
    assert!(format!("{refusal:#}").contains("spec.retry"), "{refusal:#}");
    apply("[502, 503]")?;
    s.await_condition("origin", "Accepted", "True", "")?;
    let pool: hitlane_crds::ContentPool = serde_json::from_value(s.get("contentpools", "origin")?)?;
    let table = pool.table().expect("an accepted pool has a table")?;
    assert_eq!(table.settings().retry.on, [502, 503]);
    Ok(())
}
