//! Who gets a table, and whose reports count.

use hitlane_e2e::{manifests, scenario};
use hitlane_testkit::{counts, traffic};

use super::*;

const AUDIENCE: &str = "--audience=hitlane.dev";

/// A pool that nobody sends requests to.
fn apply_pool(s: &Scenario) -> Result<()> {
    s.apply(&[
        manifests::pool("varnish", &json!({})),
        manifests::server("a", "varnish", "127.0.0.1:9001"),
    ])?;
    s.settled("varnish", 1).map(drop)
}

#[scenario("access")]
fn own_node_a_table_needs_a_token_for_hitlane_from_a_namespace_that_the_pool_allows(
    s: &Scenario,
) -> Result<()> {
    apply_pool(s)?;
    let stranger = token("default", &[AUDIENCE])?;
    let for_api_server = token(s.namespace(), &[])?;
    let replicas = replicas()?;
    let probe = |replica, token: &str| Probe::start(s, replica, token, TrafficReport::default());
    for replica in &replicas {
        probe(replica, &token(s.namespace(), &[AUDIENCE])?)?.await_table()?;
        probe(replica, "")?.await_refusal("send a service account token")?;
        probe(replica, "not-a-token")?.await_refusal("refused the token")?;
        probe(replica, &for_api_server)?.await_refusal("audience")?;
    }
    let stranger = probe(&replicas[1], &stranger)?;
    stranger.await_refusal("spec.access.namespaces")?;
    s.patch_pool("varnish", json!({"access": {"namespaces": ["default"]}}))?;
    stranger.await_table().map(drop)
}

#[scenario("reports")]
fn own_node_status_counts_the_clients_of_every_replica_and_no_absurd_report(
    s: &Scenario,
) -> Result<()> {
    apply_pool(s)?;
    let replicas = replicas()?;
    let token = token(s.namespace(), &[AUDIENCE])?;
    let report = |hits, misses| traffic([("a", counts(hits, misses))]);
    let ignored = || {
        metric(
            &replicas[0],
            r#"hitlane_operator_reports_total{result="ignored"}"#,
        )
    };
    let before = ignored()?;
    let _honest = Probe::start(s, &replicas[1], &token, report(30, 10))?;
    let _absurd = Probe::start(s, &replicas[0], &token, report(0, 1 << 50))?;
    until("status shows what the follower's client reports", || {
        let status = &s.get("contentpools", "varnish")?["status"];
        let rate = status["requestRate"].as_f64().unwrap_or_default();
        ensure!(ignored()? > before + 2.0, "no report was ignored");
        ensure!(
            status["hitRatio"] == 0.75 && (1.0..100.0).contains(&rate),
            "{status}"
        );
        Ok(())
    })
}

#[scenario("zones")]
fn exclusive_own_node_members_and_clients_take_their_zone_from_their_node(
    s: &Scenario,
) -> Result<()> {
    let label = |change| s.kubectl(&["label", "nodes", "--all", "--overwrite", change]);
    let mut pool = manifests::pool_of("origin");
    pool["metadata"]["name"] = json!("varnish");
    s.apply(&[&manifests::origin()[..], &[pool]].concat())?;
    // The pod is older than the label, so it cannot have been given a copy of it.
    let pod = api::name(&s.ready_pods("app=origin", 1)?[0]).to_owned();
    label("topology.kubernetes.io/zone=east")?;
    let bound = token(
        s.namespace(),
        &[
            AUDIENCE,
            "--bound-object-kind=Pod",
            "--bound-object-name",
            &pod,
        ],
    );
    let outcome = until("both are in the east", || {
        let member = s.get("cacheservers", &pod)?;
        ensure!(member["status"]["zone"] == "east", "{}", member["status"]);
        let token = bound.as_ref().map_err(|error| anyhow::anyhow!("{error}"))?;
        let zone = Probe::start(s, &replicas()?[1], token, TrafficReport::default())?
            .await_table()?
            .zone;
        ensure!(zone.as_deref() == Some("east"), "the client is in {zone:?}");
        Ok(())
    });
    label("topology.kubernetes.io/zone-")?;
    outcome
}
