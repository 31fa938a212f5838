//! Stock Envoy against the operator, over TLS and with a token. The node has Envoy's binary but no
//! image of it, so it runs there with the configuration of examples/envoy/kubernetes.yaml.

use std::{fs, process::Command};

use anyhow::{Context, Result, ensure};
use hitlane_e2e::command::{Daemon, checkout, run};
use hitlane_e2e::{Scenario, manifests, scenario, until, until_true, write_at_once};
use serde_json::json;

fn admin(path: &str) -> Result<String> {
    let url = format!("http://127.0.0.1:9901{path}");
    run(
        Command::new("curl").args(["--silent", "--fail", "--noproxy", "*", &url]),
        "",
    )
}

#[scenario("envoy")]
fn own_node_envoy_follows_a_pool_with_a_token_that_rotates(s: &Scenario) -> Result<()> {
    s.apply(&[
        manifests::pool("varnish", &json!({})),
        manifests::server("a", "varnish", "127.0.0.11:8080"),
    ])?;
    s.apply_text(&fs::read_to_string(checkout(
        "examples/envoy/kubernetes.yaml",
    ))?)?;
    until_true("Envoy's pod is admitted, with the picker", || {
        let pods = s.list("pods", "app=envoy")?;
        Ok(pods
            .iter()
            .any(|pod| pod.to_string().contains("--ext-proc=127.0.0.1:15081")))
    })?;
    s.delete("deployments", "envoy")?;

    let folder = tempfile::tempdir()?;
    let mount = |name: &str, text: &str| {
        let text = text.replace("/etc/hitlane", &folder.path().to_string_lossy());
        let text = text.replace("default/varnish", &format!("{}/varnish", s.namespace()));
        // The node's search list is shorter than a pod's.
        let text = text.replace(".svc, port_value", ".svc.cluster.local, port_value");
        write_at_once(folder.path(), name, &text)
    };
    for (map, file) in [
        ("envoy", "envoy.yaml"),
        ("envoy", "token.yaml"),
        ("hitlane-ca", "ca.crt"),
    ] {
        until(&format!("{file} is there"), || {
            Ok(mount(
                file,
                s.get("configmaps", map)?["data"][file]
                    .as_str()
                    .context(file)?,
            )?)
        })?;
    }
    let token = |audience| s.kubectl(&["create", "token", "default", "--audience", audience]);
    mount("token", token("another")?.trim())?;
    let mut envoy = Command::new("envoy");
    envoy.args([
        "--disable-hot-restart",
        "--concurrency",
        "1",
        "-l",
        "error",
        "-c",
    ]);
    let _envoy = Daemon(envoy.arg(folder.path().join("envoy.yaml")).spawn()?);

    until("the wrong token is refused", || {
        let answered = admin("/stats?usedonly&filter=cluster.hitlane.*upstream_rq_200")?;
        ensure!(
            !answered.trim().is_empty(),
            "Envoy has not reached the operator"
        );
        Ok(())
    })?;
    ensure!(!admin("/clusters")?.contains("127.0.0.11"));
    mount("token", token("hitlane.dev")?.trim())?;
    until_true("Envoy has the member", || {
        Ok(admin("/clusters")?.contains("/varnish/picker::127.0.0.11:8080::weight::100"))
    })?;
    let rejected = admin("/stats?filter=update_rejected")?;
    ensure!(
        rejected.lines().all(|line| line.ends_with(": 0")),
        "{rejected}"
    );
    Ok(())
}
