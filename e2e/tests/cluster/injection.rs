//! The sidecar in users' pods. Every scenario's namespace enforces the `restricted` level.

use anyhow::{Result, ensure};
use hitlane_e2e::testbed::Fetch;
use hitlane_e2e::{Client, Layout, Stack, api, manifests, scenario, until};
use serde_json::{Value, json};

fn pod(name: &str, mut template: Value) -> Value {
    template["apiVersion"] = json!("v1");
    template["kind"] = json!("Pod");
    template["metadata"]["name"] = json!(name);
    template
}

#[test]
#[ignore = "needs a cluster"]
fn a_job_finds_its_sidecar_ready_and_finishes() -> Result<()> {
    scenario("job", |s| {
        Stack::start(
            s,
            &Layout {
                caches: 1,
                clients: 1,
                ..Layout::default()
            },
        )?;
        // Each container makes one request as it starts, and the Job has one attempt.
        let mut template = manifests::inject(
            manifests::testbed_pod("job", &["get", "/objects/1"]),
            "varnish",
        );
        let mut first = template["spec"]["containers"][0].clone();
        first["name"] = json!("first");
        first["readinessProbe"].take();
        first["ports"].take();
        template["spec"]["initContainers"] = json!([first]);
        template["spec"]["restartPolicy"] = json!("Never");
        s.apply(&[json!({
            "apiVersion": "batch/v1",
            "kind": "Job",
            "metadata": {"name": "job"},
            "spec": {"backoffLimit": 0, "template": template},
        })])?;
        until("the Job is complete", || {
            let job = s.get("jobs", "job")?;
            assert!(api::condition(&job, "Failed").is_null(), "the Job failed");
            ensure!(
                api::condition(&job, "Complete")["status"] == "True",
                "{}",
                job["status"]
            );
            Ok(())
        })?;
        let sidecar = &s.list("pods", "app=job")?[0]["status"]["initContainerStatuses"][0];
        assert_eq!(sidecar["name"], "hitlane-sidecar");
        assert_eq!(sidecar["state"]["terminated"]["exitCode"], 0, "{sidecar}");
        Ok(())
    })
}

#[test]
#[ignore = "needs a cluster"]
fn only_labelled_pods_get_a_sidecar_and_only_one() -> Result<()> {
    scenario("inject", |s| {
        let admit = |pod: &Value| {
            let args = ["create", "--dry-run=server", "-o=json", "-f", "-"];
            let admitted = hitlane_e2e::command::kubectl(s.namespace(), &args, &pod.to_string())?;
            anyhow::Ok(serde_json::from_str::<Value>(&admitted)?)
        };
        let template = manifests::testbed_pod("app", &["client"]);
        let plain = admit(&pod("app", template.clone()))?;
        assert!(!api::has_sidecar(&plain));

        let once = admit(&pod("app", manifests::inject(template.clone(), "one")))?;
        assert!(api::has_sidecar(&once));
        assert_eq!(once["spec"]["containers"], plain["spec"]["containers"]);
        // As when a pod is restored from a backup.
        assert_eq!(admit(&once)?["spec"], once["spec"]);

        let refusal = admit(&pod("app", manifests::inject(template, "one=http"))).unwrap_err();
        assert!(
            format!("{refusal:#}").contains("hitlane.dev/pools"),
            "{refusal:#}"
        );
        Ok(())
    })
}

#[test]
#[ignore = "needs a cluster"]
fn one_sidecar_serves_several_pools() -> Result<()> {
    scenario("pools", |s| {
        let address = format!("origin.{}.svc:80", s.namespace());
        let mut objects = manifests::origin().to_vec();
        for pool in ["one", "two"] {
            objects.push(manifests::pool(pool, &json!({})));
            objects.push(manifests::server(&format!("of-{pool}"), pool, &address));
        }
        objects.push(manifests::clients(
            "client",
            1,
            &format!("one=15080,{}/two=15090", s.namespace()),
        ));
        s.apply(&objects)?;
        let client = Client::find(s, "app=client", 1)?.remove(0);
        for (port, member) in [(15080, "of-one"), (15090, "of-two")] {
            until(&format!("port {port} leads to {member}"), || {
                let answer =
                    client.fetch(Fetch::object(1).via(&format!("http://127.0.0.1:{port}")))?;
                ensure!(
                    answer.status == 200 && answer.server() == Some(member),
                    "{answer:?}"
                );
                Ok(())
            })?;
        }
        Ok(())
    })
}
