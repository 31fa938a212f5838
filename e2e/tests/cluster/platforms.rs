//! What managed clusters, OpenShift and older kubelets ask for, as far as the test node can show it.

use anyhow::{Context, Result, ensure};
use hitlane_e2e::manifests::{self, pod};
use hitlane_e2e::{Client, Scenario, api, command, release, scenario, until, until_true};
use http::Method;
use serde_json::json;

use crate::{examples::await_hits, injection::has_startup_probe};

#[scenario("host")]
fn exclusive_own_node_the_operator_and_a_client_work_on_the_hosts_network(
    s: &Scenario,
) -> Result<()> {
    for operator in release::operators()? {
        assert_eq!(
            operator["spec"]["nodeSelector"]["kubernetes.io/os"],
            "linux"
        );
        assert_eq!(
            operator["metadata"]["labels"]["sidecar.istio.io/inject"],
            "false"
        );
    }
    // The second is an upgrade with no node to spare.
    for port in [9444, 9445] {
        let values =
            format!("--set=hostNetwork=true,replicas=1,ports.webhook={port},ports.admin=9091");
        release::install(release::CHART, &[&values, "--wait", "--timeout=2m"])?;
    }
    until_true("only the new replica is left", || {
        Ok(release::operators()?.len() == 1)
    })?;
    std::net::TcpStream::connect(api::address(&release::operators()?[0], 9445)?)?;

    let level = "pod-security.kubernetes.io/enforce=privileged";
    s.kubectl(&["label", "--overwrite", "namespace", s.namespace(), level])?;
    let mut clients = manifests::clients("client", 1, "origin");
    clients["spec"]["template"]["spec"]["hostNetwork"] = json!(true);
    s.apply(&manifests::origin())?;
    s.apply(&[manifests::pool_of("origin"), clients])?;
    Client::find(s, "app=client", 1)?[0].await_service()
}

/// A Node object with no kubelet behind it, which is deleted however the test ends.
struct Phantom;

impl Phantom {
    fn with_kubelet(version: &str) -> Result<Self> {
        let node = json!({
            "metadata": {"name": "phantom"},
            "spec": {"unschedulable": true},
            "status": {"nodeInfo": {"kubeletVersion": version}},
        });
        api::create("/api/v1/nodes", &node).map(|_| Self)
    }
}

impl Drop for Phantom {
    fn drop(&mut self) {
        if let Err(error) = api::request(Method::DELETE, "/api/v1/nodes/phantom", Vec::new()) {
            eprintln!("{error:#}");
        }
    }
}

#[scenario("kubelet")]
fn exclusive_own_node_with_an_early_1_35_kubelet_pods_wait_with_no_startup_probe(
    s: &Scenario,
) -> Result<()> {
    let mut template = manifests::testbed_pod("once", &["get", "/objects/1"]);
    template["spec"]["restartPolicy"] = json!("Never");
    let once = pod("once", manifests::inject(template, "origin"));
    let await_probe = |expected: bool| {
        until_true("the operator has seen the nodes", || {
            Ok(has_startup_probe(&s.dry_run(&once)?) == expected)
        })
    };
    s.apply(&manifests::origin())?;
    s.ready_pods("app=origin", 1)?;
    let phantom = Phantom::with_kubelet("v1.35.2-eks-1")?;
    await_probe(false)?;

    // Its one request fails unless it is held back until the pool exists.
    s.apply(std::slice::from_ref(&once))?;
    until("the pod waits", || {
        let waiter = &s.get("pods", "once")?["status"]["initContainerStatuses"][1];
        ensure!(waiter["state"]["running"].is_object(), "{waiter}");
        Ok(())
    })?;
    let address = format!("origin.{}.svc:80", s.namespace());
    s.apply(&[
        manifests::server("member", "origin", &address),
        manifests::pool("origin", &json!({})),
    ])?;
    let ended = until("the pod has ended", || {
        let pod = s.get("pods", "once")?;
        ensure!(pod["status"]["phase"] == "Succeeded" || pod["status"]["phase"] == "Failed");
        Ok(pod)
    })?;
    assert!(ended["status"]["phase"] == "Succeeded" && !has_startup_probe(&ended));

    s.delete("pods", "once")?;
    drop(phantom);
    await_probe(true)
}

/// OpenShift gives each namespace a user of its own, which is in no image's /etc/passwd.
#[test]
#[ignore = "run by e2e/run"]
fn slow_the_examples_run_as_any_user_and_their_clients_stop_on_sigquit() -> Result<()> {
    for (example, members, client, clients) in
        [("varnish", 4, "client", 2), ("nginx", 3, "nginx-client", 1)]
    {
        Scenario::run("anyuser", |s| {
            let folder = std::fs::read_dir(command::checkout("examples").join(example))?;
            let mut files: Vec<_> = folder.map(|it| Ok(it?.path())).collect::<Result<_>>()?;
            files.sort();
            for file in files {
                let text = std::fs::read_to_string(file)?;
                s.apply_text(&text.replace("runAsUser: 1000", "runAsUser: 1000680000"))?;
            }
            s.settled(example, members)?;
            await_hits(s, example, clients)?;

            // The public nginx image names this as its signal to stop.
            let pods = s.ready_pods(&format!("app={client}"), clients)?;
            let name = api::name(pods.first().context("no client")?);
            s.kubectl(&[
                "exec",
                name,
                "-c=client",
                "--",
                "bash",
                "-c",
                "kill -QUIT 1",
            ])?;
            until("the client has stopped", || {
                let status = &s.get("pods", name)?["status"]["containerStatuses"][0];
                ensure!(status["restartCount"] == 1, "{status}");
                Ok(())
            })
        })?;
    }
    Ok(())
}

#[scenario("quota")]
fn cache_servers_that_a_quota_refuses_hold_up_no_other(s: &Scenario) -> Result<()> {
    s.kubectl(&[
        "create",
        "quota",
        "few",
        "--hard=count/cacheservers.hitlane.dev=1",
    ])?;
    let [_, mut origin] = manifests::origin();
    origin["spec"]["replicas"] = json!(4);
    s.apply(&[origin])?;
    s.ready_pods("app=origin", 4)?;
    s.apply(&[manifests::pool_of("origin")])?;
    until("the one CacheServer has its status", || {
        let servers = s.list("cacheservers", "")?;
        ensure!(
            servers.len() == 1 && servers[0]["status"]["share"] == 0.25,
            "{servers:?}"
        );
        Ok(())
    })
}
