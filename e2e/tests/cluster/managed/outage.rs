//! A tier while no operator runs.

use hitlane_e2e::{command, release};

use super::*;
use crate::control_plane::signal_container;
use crate::plugin::{await_finding, text};

const GATEWAYS: &str = "hitlane.dev/gateway=shop-gateway";

/// Kills a container, and waits until its pod is ready again.
fn crash(s: &Scenario, pod: &str, container: &str) -> Result<()> {
    let status = |pod: &Value| {
        let lists =
            ["initContainerStatuses", "containerStatuses"].map(|it| pod["status"][it].as_array());
        let found = lists
            .into_iter()
            .flatten()
            .flatten()
            .find(|it| it["name"] == container);
        found.cloned().context("no such container")
    };
    signal_container(&status(&s.get("pods", pod)?)?, "KILL")?;
    until_true(&format!("{container} of {pod} is back"), || {
        let pod = s.get("pods", pod)?;
        Ok(api::is_ready(&pod)
            && status(&pod)?["restartCount"] == 1
            && status(&pod)?["ready"] == true)
    })
}

/// Waits until a client's requests go to exactly these.
fn await_servers(client: &Client, via: &str, servers: &[String]) -> Result<()> {
    until(&format!("{via} uses {servers:?}"), || {
        let responses =
            client.fetch_all((0..40).map(|n| Fetch::get(&format!("/owners/{n}")).via(via)))?;
        assert!(responses.iter().all(|it| it.status == 200), "{responses:?}");
        let found =
            std::collections::BTreeSet::from_iter(responses.iter().filter_map(|it| it.server()));
        ensure!(found.iter().eq(servers), "{found:?}");
        Ok(())
    })
}

#[scenario("outage")]
fn exclusive_own_node_no_get_fails_while_the_operator_is_stopped(s: &Scenario) -> Result<()> {
    let mut pool = shop(json!({}));
    pool["spec"]["gateway"]["replicas"] = json!(2);
    s.apply(&[pool, manifests::clients("app", 1, "shop")])?;
    let stack = warm(s)?;
    let app = Client::find(s, "app=app", 1)?.remove(0);
    let (members, sidecar) = (names(s)?, hitlane_e2e::testbed::SIDECAR);
    s.settled("shop", 2)?;
    await_servers(&app, sidecar, &members)?;
    stack.start_load(&Load::default().via(GATEWAY.into()).objects(OBJECTS as u32))?;
    release::stop_operator()?;

    let (fetches, gateways) = (stack.origin.fetches()?, s.list("pods", GATEWAYS)?);
    for gateway in &gateways {
        s.delete("pods", api::name(gateway))?;
        s.ready_pods(GATEWAYS, 2)?;
    }
    crash(s, app.pod(), "hitlane-sidecar")?;
    await_servers(&app, sidecar, &members)?;
    crash(s, &members[0], "hitlane-sidecar")?;
    read_all(&stack)?;
    ensure!(
        stack.origin.fetches()? == fetches,
        "objects were fetched again"
    );
    crash(s, &members[1], "cache")?;
    await_servers(&stack.clients[0], GATEWAY, &members)?;
    await_finding(s, "OperatorDown", "shop", "hitlane-operator")?;
    await_finding(s, "OldTable", app.pod(), "operator")?;
    await_finding(s, "OldTable", &members[0], "operator")?;

    let manifest = manifests::clients("own", 1, "shop").to_string();
    let mut inject = command::command(&format!(
        "hitlane inject - -n {} --context {}",
        s.namespace(),
        command::context()?
    ));
    s.apply_text(&command::run(&mut inject, &manifest)?)?;
    let own = Client::find(s, "app=own", 1)?.remove(0);
    await_servers(&own, sidecar, &["origin".into()])?;
    // It knows no member, so only the operator can deliver this.
    let object = Fetch::object(OBJECTS + 1);
    let read = || app.fetch(object.clone()).map(|it| it.body);
    s.kubectl(&["delete", "pod", &members[1], "--grace-period=1"])?;
    until_true("a new cache pod runs", || {
        let pods = s.list("pods", CACHES)?;
        Ok(pods.len() == 2 && pods.iter().all(|it| it["status"]["phase"] == "Running"))
    })?;
    await_servers(&app, sidecar, &members[..1])?;
    ensure!(read()?.ends_with("version 0"));
    stack.finish_load()?;
    stack.origin.change()?;
    ensure!(own.fetch(Fetch::new("PURGE", &object.path))?.status == 503);

    release::restore()?;
    s.settled("shop", 2)?;
    await_servers(&own, sidecar, &names(s)?)?;
    until_true("the purge is delivered", || {
        Ok(read()?.ends_with("version 1"))
    })?;
    until_true("all is well", || {
        Ok(text(s, &["check"])?.contains("All is well"))
    })
}
