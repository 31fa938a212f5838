//! The gateway, from the example's chart values.

use anyhow::{Result, ensure};
use hitlane_e2e::testbed::{Fetch, HOST, Load};
use hitlane_e2e::{Layout, Scenario, Stack, api, release, scenario, until};

const GATEWAY: &str = "http://varnish-gateway";
const PODS: &str = "hitlane.dev/gateway=varnish-gateway";

/// Applies the gateway's part of the chart alone, which leaves the shared release as it is.
fn apply_gateway(s: &Scenario, purge_from: Option<String>) -> Result<()> {
    let mut values = vec![
        format!("--set=image.repository={}", release::repository("hitlane")),
        format!("--set=gateways[0].namespace={}", s.namespace()),
    ];
    values.extend(purge_from.map(|cidr| format!("--set=gateways[0].purgeFrom[0]={cidr}")));
    let mut args = vec![
        "template",
        release::NAME,
        release::CHART,
        "--values=examples/gateway/values.yaml",
    ];
    args.extend([
        "--show-only=templates/gateways.yaml",
        "--show-only=templates/ca.yaml",
    ]);
    args.extend(values.iter().map(String::as_str));
    let mut objects = hitlane_e2e::manifests::parse(&release::helm(&args)?)?;
    objects.retain(|object| object["metadata"]["namespace"] == s.namespace());
    s.apply(&objects)?;
    s.kubectl(&[
        "rollout",
        "status",
        "deployment/varnish-gateway",
        "--timeout=3m",
    ])?;
    s.ready_pods(PODS, 2).map(drop)
}

#[scenario("gateway")]
fn a_gateway_agrees_with_sidecars_guards_purges_and_rolls_with_no_failed_get(
    s: &Scenario,
) -> Result<()> {
    let stack = Stack::start(s, &Layout::default().caches(2))?;
    let trusted = &stack.clients[0];
    let other = &stack.clients[1];
    let ip = api::address(&s.get("pods", trusted.pod())?, 0)?.ip();
    apply_gateway(s, None)?;
    s.kubectl(&["apply", "-f", "examples/gateway/ingress.yaml"])?;

    let owners = stack.agreed_owners(2)?;
    until("the gateway gives every key the sidecars' owner", || {
        let keys = (0..owners.len()).map(|key| Fetch::get(&format!("/owners/{key}")).via(GATEWAY));
        for (answer, owner) in trusted.fetch_all(keys)?.iter().zip(&owners) {
            ensure!(answer.server() == Some(owner), "{answer:?}");
        }
        Ok(())
    })?;

    let echo = trusted
        .fetch(
            Fetch::get("/echo")
                .via(GATEWAY)
                .header("x-forwarded-for", "192.0.2.1"),
        )?
        .body;
    for line in [
        format!("x-forwarded-for: 192.0.2.1, {ip}"),
        format!("x-forwarded-host: {HOST}"),
        "x-forwarded-proto: http".to_owned(),
    ] {
        assert!(echo.contains(&line), "no {line} in {echo}");
    }

    let purge = Fetch::new("PURGE", "/objects/0").via(GATEWAY);
    let is_cached = || anyhow::Ok(other.fetch(Fetch::object(0))?.hit());
    assert!(!is_cached()?);
    assert_eq!(trusted.fetch(purge.clone())?.status, 403);
    assert!(is_cached()?);

    // New values replace every pod.
    stack.start_load(&Load::default().via(GATEWAY.into()).rate(50))?;
    apply_gateway(
        s,
        Some(format!("{ip}/{}", if ip.is_ipv4() { 32 } else { 128 })),
    )?;
    stack.await_requests(100)?;
    stack.finish_load()?;

    let claimed = purge.clone().header("x-forwarded-for", &ip.to_string());
    assert_eq!(other.fetch(claimed)?.status, 403);
    assert!(is_cached()?);
    assert_eq!(trusted.fetch(purge)?.status, 200);
    assert!(!is_cached()?);
    Ok(())
}

#[scenario("shared-ca")]
fn a_gateway_can_join_a_namespace_that_has_its_own_hitlane_ca(s: &Scenario) -> Result<()> {
    s.kubectl(&["create", "configmap", "hitlane-ca"])?;
    let namespace = format!("--set=gateways[0].namespace={}", s.namespace());
    let values = "--values=examples/gateway/values.yaml";
    release::install(release::CHART, &["--dry-run=server", values, &namespace])
}
