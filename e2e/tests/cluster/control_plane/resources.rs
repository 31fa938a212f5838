//! The resources on a real API server: their rules, quiet, and restoring them.

use std::time::Duration;

use hitlane_e2e::{holds_for, manifests, scenario};

use super::*;

/// The list that hitlane-crds checks its own conversion against.
const WRONG_SPECS: &str = include_str!("../../../../crds/tests/it/wrong-specs.txt");

#[scenario("rules")]
fn the_api_server_refuses_all_that_hitlane_local_does(s: &Scenario) -> Result<()> {
    let mut missed = Vec::new();
    for line in WRONG_SPECS.lines().filter(|line| !line.starts_with('#')) {
        let [kind, field, spec]: [&str; 3] =
            line.splitn(3, " | ").collect::<Vec<_>>()[..].try_into()?;
        let mut object = manifests::pool("wrong", &serde_yaml::from_str(&format!("{{{spec}}}"))?);
        object["kind"] = json!(kind);
        let collection = api::collection(s.namespace(), &format!("{}s", kind.to_lowercase()))?;
        let path = format!("{collection}?dryRun=All&fieldValidation=Strict");
        let answer = api::create(&path, &object);
        if !answer
            .as_ref()
            .is_err_and(|refusal| format!("{refusal:#}").contains(field))
        {
            missed.push(format!("{line}: {answer:?}"));
        }
    }
    ensure!(missed.is_empty(), "{missed:#?}");
    Ok(())
}

fn intervals(s: &Scenario) -> Result<Vec<Value>> {
    let members = s.settled("varnish", 3)?;
    Ok(members
        .iter()
        .map(|member| member["status"]["intervals"].clone())
        .collect())
}

#[scenario("restore")]
fn an_idle_pool_is_left_alone_and_a_restored_one_keeps_its_owners(s: &Scenario) -> Result<()> {
    s.apply(&[manifests::pool("varnish", &json!({}))])?;
    // Joining in this order gives a table that no fresh plan would.
    for (count, name) in (1..).zip(["c", "a", "b"]) {
        s.apply(&[manifests::server(
            name,
            "varnish",
            &format!("127.0.0.1:900{count}"),
        )])?;
        s.settled("varnish", count)?;
    }
    let before = intervals(s)?;
    assert_eq!(before[2], "0-100000");
    let objects =
        || anyhow::Ok([s.list("contentpools", "")?, s.list("cacheservers", "")?].concat());
    let mut backup = until("the annotation and the shares are written", || {
        let objects = objects()?;
        let copy = objects[0]["metadata"]["annotations"]["hitlane.dev/table"].to_string();
        ensure!(copy.matches('-').count() == 3, "it is {copy}");
        ensure!(
            objects[1..]
                .iter()
                .all(|member| member["status"]["share"] == 0.3333)
        );
        Ok(objects)
    })?;
    holds_for(Duration::from_secs(12), "nothing is written", || {
        ensure!(objects()? == backup);
        Ok(())
    })?;

    s.kubectl(&["delete", "contentpools,cacheservers", "--all"])?;
    for object in &mut backup {
        let old = object["metadata"].take();
        object["metadata"] = json!({"name": old["name"], "annotations": old["annotations"]});
        object["status"].take();
    }
    s.apply(&backup)?;
    assert_eq!(timed("restoring", || intervals(s))?, before);
    Ok(())
}

#[scenario("long-names")]
fn pools_with_the_longest_names_get_their_cacheservers_and_events(s: &Scenario) -> Result<()> {
    // Both select one pod, so that one CacheServer is named after its pool.
    let names = ["a", "b"].map(|end| format!("{}{end}", "x".repeat(252)));
    s.apply(&manifests::origin())?;
    for name in &names {
        let mut pool = manifests::pool_of("origin");
        pool["metadata"]["name"] = json!(name);
        s.apply(&[pool])?;
    }
    until("each pool has an active member and an Event", || {
        let servers = s.list("cacheservers", "")?;
        let events = s.list("events", "")?;
        for name in names.iter().map(String::as_str) {
            let is_active = |server: &Value| {
                server["spec"]["pool"] == name && server["status"]["phase"] == "Active"
            };
            ensure!(servers.iter().any(is_active), "{servers:?}");
            ensure!(
                events
                    .iter()
                    .any(|event| event["involvedObject"]["name"] == name),
                "no Event"
            );
        }
        Ok(())
    })
}
