//! A real kubelet 1.35.0, which after a restart of its own leaves some pods' containers crashed.

use std::time::Duration;

use hitlane_e2e::{api, holds_for, manifests::pod, scenario, until_true};
use serde_json::Value;

use super::*;
use crate::injection::has_startup_probe;

const APP: &str = "until rm /dev/shm/crash 2>/dev/null; do sleep 0.2; done; exit 1";

/// A pod for the second node, with a sidecar, whose app crashes when it is asked to.
fn fragile(name: &str) -> Value {
    let mut template = manifests::inject(manifests::testbed_pod(name, &[]), "origin");
    let spec = &mut template["spec"];
    spec["nodeSelector"] = json!({"kubernetes.io/hostname": "second"});
    spec["securityContext"]["runAsUser"] = json!(1000);
    spec["terminationGracePeriodSeconds"] = json!(1);
    spec["containers"][0] = json!({
        "name": "app",
        "image": "localhost/caches:e2e",
        "command": ["sh", "-c", APP],
        "securityContext": spec["containers"][0]["securityContext"],
    });
    pod(name, template)
}

#[scenario("faulty")]
fn slow_exclusive_own_node_a_crashed_app_is_restarted_where_a_startup_probe_would_prevent_it(
    s: &Scenario,
) -> Result<()> {
    let create = |name: &str, is_probed: bool| {
        until_true("the operator has seen the nodes", || {
            Ok(has_startup_probe(&s.dry_run(&fragile(name))?) == is_probed)
        })?;
        s.apply(&[fragile(name)])?;
        ensure!(has_startup_probe(&s.get("pods", name)?) == is_probed);
        Ok(())
    };
    s.apply(&manifests::origin())?;
    s.ready_pods("app=origin", 1)?;
    s.apply(&[manifests::pool_of("origin")])?;
    // This one is made before the node joins, and shows that the kubelet has the bug.
    create("earlier", true)?;
    let _undo = SecondNode(s);
    second_node(&["start", &std::env::var("HITLANE_E2E_FAULTY_KUBELET")?])?;
    create("later", false)?;
    s.ready_pods("app=earlier", 1)?;
    s.ready_pods("app=later", 1)?;

    // A kubelet takes containers for new if they began less than 10 s before it did.
    std::thread::sleep(Duration::from_secs(12));
    second_node(&["restart-kubelet"])?;
    for name in ["earlier", "later"] {
        let crash = ["exec", name, "-c", "app", "--", "touch", "/dev/shm/crash"];
        until("the kubelet is back", || s.kubectl(&crash))?;
    }
    let app = |pod: &Value| pod["status"]["containerStatuses"][0].clone();
    until("the app serves again", || {
        let pod = s.get("pods", "later")?;
        ensure!(
            api::is_ready(&pod) && app(&pod)["restartCount"] != 0,
            "{}",
            pod["status"]
        );
        Ok(())
    })?;
    holds_for(Duration::from_secs(30), "the other stays crashed", || {
        let app = app(&s.get("pods", "earlier")?);
        ensure!(app["restartCount"] == 0 && app["ready"] == false, "{app}");
        Ok(())
    })
}
