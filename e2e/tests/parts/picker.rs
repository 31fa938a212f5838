//! Envoy with the sidecar as its endpoint picker.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use hitlane_e2e::{command::output, sandboxed, until, until_true};

use crate::cache;
use crate::envoy::{self, ENVOY, accepted_everything};
use crate::hitlane::{Local, SIDECAR, metric, server, sidecar};
use crate::sandbox::{Process, edit, read, write};
use crate::web::{Origin, count, get, owners, send};

const HOST: (&str, &str) = ("host", "shop.example");
const DESTINATION: &str = "x-gateway-destination-endpoint";

/// The example, with `spec` for its pool's.
fn start(spec: &str) -> Result<(Local, Process, Process)> {
    let local = Local::start(&edit(
        &read("examples/envoy/pool.yaml")?,
        "spec: {}",
        &format!("spec: {spec}"),
    )?)?;
    Ok((local, sidecar("assets")?, envoy::start("picker.yaml")?))
}

fn credited() -> Result<[u64; 3]> {
    let of = |member| metric("member_requests_total", member);
    Ok([of("a")?, of("b")?, of("c")?])
}

#[sandboxed]
fn hits_are_credited_to_the_member_that_answered() -> Result<()> {
    let _origin = Origin::start()?;
    let [a, b, c] = cache::three_members()?;
    let (local, _sidecar, _envoy) = start("{}")?;
    let before = owners(ENVOY, 100)?;
    ensure!(owners(ENVOY, 100)? == before);
    ensure!(
        (
            metric("requests_total", "miss")?,
            metric("requests_total", "hit")?
        ) == (100, 100)
    );
    ensure!(credited()? == ["a", "b", "c"].map(|name| 2 * count(&before, name) as u64));
    ensure!(
        owners(SIDECAR, 100)? == before,
        "the picker and the proxy disagree"
    );

    // With no control plane to say so, Envoy and the picker both take `b` for healthy.
    drop((local, b));
    let mut expected = credited()?;
    let mut after = Vec::new();
    for n in 0..100 {
        let answer = get(ENVOY, &format!("/objects/{n}"))?;
        ensure!(
            answer.header("hitlane-server")? == answer.member()?,
            "{answer:?}"
        );
        expected[if answer.member()? == "a" { 0 } else { 2 }] += 1;
        after.push(answer.member()?);
    }
    ensure!(credited()? == expected && envoy::sum("picker.upstream_rq_retry")? > 0);
    ensure!(
        metric("members", "ejected")? == 1,
        "the picker goes on choosing a dead member"
    );
    ensure!(
        owners(SIDECAR, 100)? == after,
        "Envoy did not fall back in the proxy's order"
    );

    let b = cache::member("b", "127.0.0.12:8080")?;
    until_true("the member is probed back in", || {
        Ok(owners(ENVOY, 100)? == before)
    })?;

    drop((a, b, c));
    let expected = credited()?;
    let answer = send(ENVOY, "GET", "/objects/1", &[HOST])?;
    ensure!(
        answer.status == 503 && answer.header("hitlane-server").is_err(),
        "{answer:?}"
    );
    ensure!(
        credited()? == expected,
        "Envoy's own error was credited to a member"
    );
    accepted_everything()
}

#[sandboxed]
fn a_client_can_neither_choose_its_member_nor_purge() -> Result<()> {
    let _origin = Origin::start()?;
    let _members = cache::three_members()?;
    let (mut local, sidecar, _envoy) = start("{}")?;
    let forged_owners = || -> Result<Vec<String>> {
        let forged = [
            HOST,
            (DESTINATION, cache::FIRST),
            (DESTINATION, "127.0.0.1:80"),
        ];
        (0..50)
            .map(|n| send(ENVOY, "GET", &format!("/objects/{n}"), &forged)?.member())
            .collect()
    };
    ensure!(forged_owners()? == owners(SIDECAR, 50)?);
    let purge = send(ENVOY, "PURGE", "/objects/1", &[HOST])?;
    ensure!(purge.status == 403 && purge.header("hitlane-error")? == "purge_forbidden");

    let manifests = local.manifests.clone();
    local.set(manifests.split("---").next().unwrap_or_default().into())?;
    until("an empty pool says so", || {
        let answer = send(ENVOY, "GET", "/", &[HOST])?;
        ensure!(
            answer.status == 503 && answer.body.contains("has no members"),
            "{answer:?}"
        );
        Ok(())
    })?;

    // With no picker Envoy hashes for itself, and still takes no orders from a header.
    local.set(manifests)?;
    drop(sidecar);
    until("Envoy has members again", || get(ENVOY, "/objects/1"))?;
    let hashed = owners(ENVOY, 50)?;
    ensure!(forged_owners()? == hashed && count(&hashed, "a") < 30);
    Ok(())
}

#[sandboxed]
fn only_an_immutable_object_is_spread_and_a_trial_copies_to_the_rival() -> Result<()> {
    let origin = Origin::start()?;
    let _members = cache::three_members()?;
    let (mut local, _sidecar, _envoy) = start("{}")?;
    let homes =
        |path| -> Result<BTreeSet<_>> { (0..300).map(|_| get(ENVOY, path)?.member()).collect() };
    until_true("an immutable object is spread", || {
        Ok(homes("/immutable/hot")?.len() == 2)
    })?;
    ensure!(
        homes("/hot")?.len() == 1,
        "an object that may change is spread"
    );

    local.edit(
        "spec: {}",
        "spec: {selection: {trials: Always}, serverHeader: false}",
    )?;
    until_true("the settings have arrived", || {
        Ok(get(SIDECAR, "/private/x")?
            .header("hitlane-server")
            .is_err())
    })?;
    until_true("the last copy has its answer", || {
        Ok(metric("copies_total", "")? == 1)
    })?;
    origin.take_answers();
    ensure!(get(ENVOY, "/on-trial")?.header("hitlane-server").is_err());
    until_true("the rival has had a copy", || {
        Ok(metric("copies_total", "")? == 2)
    })?;
    ensure!(
        origin.take_answers().len() == 2,
        "two members should have fetched it"
    );
    Ok(())
}

#[sandboxed]
fn a_member_that_gets_a_name_fails_no_request() -> Result<()> {
    let _origin = Origin::start()?;
    let _members = cache::three_members()?;
    let _newcomer = cache::member("d", "127.0.0.14:8080")?;
    let (mut local, _sidecar, _envoy) = start("{handoff: {duration: 3s}}")?;
    let three = local.manifests.clone();
    // A name makes Envoy replace its cluster under the load.
    for address in ["127.0.0.14:8080", "named.test:8080"] {
        local.set(three.clone() + &server("d", address))?;
        (0..3).try_for_each(|_| owners(ENVOY, 200).map(drop))?;
        until_true("the newcomer has its keys", || {
            Ok(count(&owners(ENVOY, 200)?, "d") > 20)
        })?;
    }
    ensure!(metric("responses_total", "5xx")? == 0);
    accepted_everything()
}

#[sandboxed]
fn the_choice_stays_within_the_subset_hint() -> Result<()> {
    let _origin = Origin::start()?;
    let _members = cache::three_members()?;
    let _local = Local::start(&read("examples/envoy/pool.yaml")?)?;
    let _sidecar = sidecar("assets")?;
    let picker = "- name: envoy.filters.http.ext_proc";
    let hinting = r#"- {name: hint, typed_config: {
            "@type": type.googleapis.com/envoy.extensions.filters.http.header_to_metadata.v3.Config,
            request_rules: [{header: x-subset, on_header_present: {
            metadata_namespace: envoy.lb.subset_hint, key: x-gateway-destination-endpoint-subset}}]}}"#;
    let indent = " ".repeat(18);
    let filters = format!("{}\n{indent}{picker}", hinting.replace('\n', ""));
    let text = edit(&read("examples/envoy/picker.yaml")?, picker, &filters)?;
    let _envoy = envoy::start_with(&write("hinted.yaml", &text)?)?;
    let ask = |n, subset| {
        send(
            ENVOY,
            "GET",
            &format!("/objects/{n}"),
            &[HOST, ("x-subset", subset)],
        )
    };
    for (n, owner) in owners(ENVOY, 60)?.into_iter().enumerate() {
        let member = ask(n, "127.0.0.11:8080,127.0.0.12:8080")?.member()?;
        ensure!(member != "c" && (member == owner || owner == "c"));
    }
    ensure!(ask(0, "127.0.0.99:8080")?.status == 503);
    Ok(())
}

#[sandboxed]
fn a_member_that_hangs_is_passed_over() -> Result<()> {
    let _origin = Origin::start()?;
    let [_a, b, _c] = cache::three_members()?;
    let (_local, _sidecar, _envoy) = start("{}")?;
    let held = owners(ENVOY, 50)?
        .iter()
        .position(|owner| owner == "b")
        .unwrap_or_default();
    output(&format!("kill -STOP {}", b.id()))?;
    std::thread::spawn(move || get(ENVOY, &format!("/objects/{held}")));
    until_true("it is ejected", || Ok(metric("members", "ejected")? == 1))?;
    ensure!(count(&owners(ENVOY, 50)?, "b") == 0);
    Ok(())
}

#[sandboxed]
fn a_client_can_neither_refresh_a_stripe_nor_purge_by_path() -> Result<()> {
    let _origin = Origin::start()?;
    let echo = "add_header X-Got $http_hitlane_stripe$http_hitlane_stripe_step; proxy_cache_lock";
    let member = |n| {
        let name = ["a", "b", "c"][n];
        let address = crate::pool::address(n);
        cache::nginx_with(name, &address, &[("proxy_cache_lock", echo)])
    };
    let _members = [member(0)?, member(1)?, member(2)?];
    let _running = start("{stripes: {}, purge: {paths: [/purge/]}}")?;
    let asked = [HOST, ("hitlane-stripe", "a"), ("hitlane-stripe-step", "b")];
    ensure!(send(cache::FIRST, "GET", "/a", &asked)?.header("x-got")? == "ab");
    let response = send(ENVOY, "GET", "/a", &asked)?;
    ensure!(response.status == 200 && response.header("x-got").is_err());
    ensure!(
        send(ENVOY, "GET", "/purge/a", &asked)?
            .header("hitlane-error")
            .is_ok()
    );
    Ok(())
}
