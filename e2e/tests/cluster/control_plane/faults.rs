//! Losing the leader, both replicas, or the API server fails no request and moves no key.

use std::{process::Command, time::Duration};

use hitlane_e2e::{Layout, Stack, command::ApiServerOutage, exclusive_scenario, testbed::Load};
use serde_json::json;

use super::*;

/// Signals a replica's process through the test node's containerd, which a pod's deletion cannot:
/// it always gives the process a chance to release the Lease.
fn signal(replica: &Value, signal: &str) -> Result<()> {
    let id = replica["status"]["containerStatuses"][0]["containerID"].as_str();
    let id = id
        .and_then(|id| id.strip_prefix("containerd://"))
        .context("no container")?;
    let mut ctr = Command::new("ctr");
    command::run(
        ctr.args(["-n", "k8s.io", "task", "kill", "--signal", signal, id]),
        "",
    )
    .map(drop)
}

/// Changes the pool in a way that moves no key, and waits until every sidecar acts on it. That
/// takes a leader, its watches and each sidecar's stream.
fn await_recovery(s: &Scenario, stack: &Stack, what: &str) -> Result<()> {
    let show_server = |show: bool| {
        until("every sidecar follows a change", || {
            s.patch(
                "contentpools",
                "varnish",
                &json!({"spec": {"serverHeader": show}}),
            )?;
            for client in &stack.clients {
                let answer = client.fetch(hitlane_e2e::testbed::Fetch::object(1))?;
                ensure!(
                    answer.server().is_some() == show,
                    "{} does not",
                    client.pod()
                );
            }
            Ok(())
        })
    };
    timed(what, || show_server(false))?;
    show_server(true)
}

#[test]
#[ignore = "needs a cluster"]
fn exclusive_own_node_no_loss_of_the_control_plane_fails_a_get_or_moves_a_key() -> Result<()> {
    exclusive_scenario("faults", |s| {
        let stack = Stack::start(
            s,
            &Layout {
                clients: 3,
                ..Layout::default()
            },
        )?;
        stack.start_load(&Load::default())?;
        let owners = stack.agreed_owners(3)?;
        let plan =
            || anyhow::Ok(s.get("contentpools", "varnish")?["status"]["table"]["step"].take());
        let step = plan()?;
        let recover = |what| {
            await_recovery(s, &stack, what)?;
            ensure!(
                stack.agreed_owners(3)? == owners && plan()? == step,
                "{what}: keys moved"
            );
            Ok(())
        };
        recover("no fault")?;

        let leader = api::name(&replicas()?[0]).to_owned();
        command::kubectl(
            release::NAMESPACE,
            &["delete", "pod", &leader, "--wait=false"],
            "",
        )?;
        recover("the leader's pod is deleted")?;

        // To its peers a frozen process is a dead node: connections stay open and say nothing.
        let frozen = replicas()?.remove(0);
        let probe = Probe::start(
            s,
            &frozen,
            &token(s.namespace(), &["--audience=hitlane.dev"])?,
            Report::default(),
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
        until("the thawed replica steps down", || {
            ensure!(metric(&frozen, "hitlane_operator_leader ")? == 0.0);
            Ok(())
        })?;

        replicas()?
            .iter()
            .try_for_each(|replica| signal(replica, "SIGKILL"))?;
        recover("both replicas are killed")?;

        let before = replicas()?;
        let outage = ApiServerOutage::begin()?;
        // Past the Lease's duration, so that the leader steps down.
        std::thread::sleep(Duration::from_secs(12));
        drop(outage);
        recover("the API server is back")?;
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
    })
}
