//! Losing the leader, both replicas, or the API server fails no request and moves no key.

use std::time::Duration;

use hitlane_e2e::{Layout, command::ApiServerOutage, scenario, testbed::Load, until_true};

use super::*;

/// Runs `change`, which must cause a write.
fn only_the_leader_writes(change: impl FnOnce() -> Result<()>) -> Result<()> {
    let term = || {
        anyhow::Ok(
            api::get(release::NAMESPACE, "leases", OPERATOR)?["spec"]["leaseTransitions"].take(),
        )
    };
    let first_term = term()?;
    let replicas = replicas()?;
    let writes = |replica: usize| metric(&replicas[replica], "hitlane_operator_writes_total");
    let before = [writes(0)?, writes(1)?];
    change()?;
    let written = [writes(0)? - before[0], writes(1)? - before[1]];
    // On a starved machine the Lease can change hands by itself.
    ensure!(
        (written[0] > 0.0 && written[1] == 0.0) || term()? != first_term,
        "the leader and the follower wrote {written:?} times"
    );
    Ok(())
}

#[scenario("faults")]
fn exclusive_own_node_no_loss_of_the_control_plane_fails_a_get_or_moves_a_key(
    s: &Scenario,
) -> Result<()> {
    let stack = Stack::start(s, &Layout::default().clients(3))?;
    stack.start_load(&Load::default())?;
    let owners = stack.agreed_owners(3)?;
    let plan = || anyhow::Ok(s.get("contentpools", "varnish")?["status"]["table"]["step"].take());
    let step = plan()?;
    let recover = |what| {
        await_recovery(s, &stack, what)?;
        ensure!(
            stack.agreed_owners(3)? == owners && plan()? == step,
            "{what}: keys moved"
        );
        Ok(())
    };
    only_the_leader_writes(|| recover("no fault"))?;
    until("the disruption budget lets one replica of two go", || {
        let status = &api::get(release::NAMESPACE, "poddisruptionbudgets", OPERATOR)?["status"];
        ensure!(
            status["expectedPods"] == 2 && status["disruptionsAllowed"] == 1,
            "{status}"
        );
        Ok(())
    })?;

    let leader = api::name(&replicas()?[0]).to_owned();
    release::kubectl(&["delete", "pod", &leader, "--wait=false"])?;
    recover("the leader's pod is deleted")?;

    // To its peers a frozen process is a dead node: connections stay open and say nothing.
    let frozen = replicas()?.remove(0);
    let probe = Probe::start(
        s,
        &frozen,
        &token(s.namespace(), &["--audience=hitlane.dev"])?,
        TrafficReport::default(),
    )?;
    probe.await_table()?;
    signal(&frozen, "SIGSTOP")?;
    let outcome = std::thread::scope(|scope| {
        let noticing = scope.spawn(|| {
            timed("a client notices its stalled stream", || {
                until("it does", || probe.state().problem.context("not yet"))
            })
        });
        recover("the leader freezes").and(noticing.join().expect("it only polls"))
    });
    drop(probe);
    signal(&frozen, "SIGCONT")?;
    outcome?;
    until_true("the thawed replica steps down", || {
        Ok(metric(&frozen, "hitlane_operator_leader ")? == 0.0)
    })?;

    replicas()?
        .iter()
        .try_for_each(|replica| signal(replica, "SIGKILL"))?;
    recover("both replicas are killed")?;

    let before = replicas()?;
    let watch_failures = || metric(&before[0], "hitlane_operator_watch_failures_total");
    let failed = watch_failures()?;
    let outage = ApiServerOutage::begin()?;
    // Past the Lease's duration, so that the leader steps down.
    std::thread::sleep(Duration::from_secs(12));
    drop(outage);
    recover("the API server is back")?;
    ensure!(watch_failures()? > failed, "no failed watch was counted");
    let containers = |pods: &[Value]| {
        let id = |pod: &Value| pod["status"]["containerStatuses"][0]["containerID"].to_string();
        pods.iter()
            .map(id)
            .collect::<std::collections::BTreeSet<_>>()
    };
    assert_eq!(
        containers(&replicas()?),
        containers(&before),
        "a replica restarted"
    );

    await_clients(s, 3)?;
    stack.finish_load().map(drop)
}
