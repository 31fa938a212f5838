//! The sidecar in users' pods. Every scenario's namespace enforces the `restricted` level.

mod autoscaler;
mod generated;

use anyhow::{Context, Result, ensure};
use hitlane_e2e::testbed::Fetch;
use hitlane_e2e::{Client, Layout, Scenario, Stack, api, manifests, scenario, until};
use http::Method;
use serde_json::{Value, json};

pub fn pod(name: &str, mut template: Value) -> Value {
    template["apiVersion"] = json!("v1");
    template["kind"] = json!("Pod");
    template["metadata"]["name"] = json!(name);
    template
}

/// Whether its sidecar has one.
pub fn has_startup_probe(pod: &Value) -> bool {
    pod["spec"]["initContainers"][0]["startupProbe"].is_object()
}

/// The pod as the API server would store it.
pub fn dry_run(s: &Scenario, pod: &Value) -> Result<Value> {
    let path = format!("{}?dryRun=All", api::collection(s.namespace(), "pods")?);
    let admitted = api::request(Method::POST, &path, serde_json::to_vec(pod)?)?;
    Ok(serde_json::from_str(&admitted)?)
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
        // The second has another user than the sidecar, and uses the Unix socket.
        template["metadata"]["annotations"]["hitlane.dev/socket-volume"] = json!("run");
        template["spec"]["volumes"] = json!([{"name": "run", "emptyDir": {}}]);
        let second = &mut template["spec"]["containers"][0];
        second["args"] = json!(["get", "/objects/1", "/sockets/15080.sock"]);
        second["volumeMounts"] = json!([{"name": "run", "mountPath": "/sockets"}]);
        second["securityContext"]["runAsUser"] = json!(4321);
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
        let admit = |pod: &Value| dry_run(s, pod);
        let template = manifests::testbed_pod("app", &["client"]);
        let plain = admit(&pod("app", template.clone()))?;
        assert!(!api::has_sidecar(&plain));

        let once = admit(&pod("app", manifests::inject(template.clone(), "one")))?;
        assert!(api::has_sidecar(&once));
        assert_eq!(once["spec"]["containers"], plain["spec"]["containers"]);
        // As when a pod is restored from a backup.
        let mut restored = once.clone();
        restored["spec"]["initContainers"][0]["image"] = json!("hitlane:old");
        restored["spec"]["initContainers"][0]["env"][2]["value"] = json!("another authority");
        assert_eq!(admit(&restored)?["spec"], once["spec"]);

        let mut windows = manifests::inject(template.clone(), "one");
        windows["spec"]["nodeSelector"] = json!({"kubernetes.io/os": "windows"});
        let refusal = admit(&pod("app", windows)).unwrap_err();
        assert!(
            format!("{refusal:#}").contains("only on Linux"),
            "{refusal:#}"
        );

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

#[test]
#[ignore = "needs a cluster"]
fn a_pod_keeps_its_class_and_its_admission_under_a_quota_and_a_limit_range() -> Result<()> {
    scenario("shapes", |s| {
        let amounts = |cpu: &str, memory: &str| json!({"cpu": cpu, "memory": memory});
        let small = amounts("150m", "96Mi");
        let large = amounts("200m", "128Mi");
        let shapes = [
            json!({}),
            json!({"requests": {"cpu": "150m"}}),
            json!({"requests": small, "limits": large}),
            json!({"limits": large}),
        ];
        // Gives how many shapes the namespace admits at all.
        let compare = |place: &str| {
            let admitted = shapes.iter().map(|shape| {
                let mut template = manifests::testbed_pod("app", &["client"]);
                match place {
                    "pod" => template["spec"]["resources"] = shape.clone(),
                    _ => template["spec"]["containers"][0]["resources"] = shape.clone(),
                }
                let Ok(plain) = dry_run(s, &pod("app", template.clone())) else {
                    return Ok(0);
                };
                let injected = dry_run(s, &pod("app", manifests::inject(template, "one")))?;
                let [before, after] = [&plain, &injected].map(|it| &it["status"]["qosClass"]);
                ensure!(
                    before.is_string() && before == after,
                    "{place} {shape}: {before} became {after}"
                );
                Ok(1)
            });
            admitted.sum::<Result<usize>>()
        };
        assert_eq!([compare("container")?, compare("pod")?], [4, 4]);

        let object = |kind, spec| json!({"apiVersion": "v1", "kind": kind, "metadata": {"name": "rules"}, "spec": spec});
        s.apply(&[object(
            "ResourceQuota",
            json!({"hard": {"limits.cpu": "500m", "requests.memory": "1Gi"}}),
        )])?;
        until("the quota is in force", || {
            ensure!(compare("container")? == 2);
            Ok(())
        })?;
        let range = json!({
            "type": "Container",
            "min": amounts("100m", "64Mi"),
            "max": large,
            "maxLimitRequestRatio": amounts("1.5", "1.5"),
        });
        s.apply(&[object("LimitRange", json!({"limits": [range]}))])?;
        until("the range gives every pod its limits", || {
            ensure!(compare("container")? == 4);
            Ok(())
        })
    })
}

#[test]
#[ignore = "needs a cluster"]
fn a_pod_with_no_cluster_dns_gets_its_table() -> Result<()> {
    scenario("nodns", |s| {
        let mut clients = manifests::clients("client", 1, "origin");
        clients["spec"]["template"]["spec"]["dnsPolicy"] = json!("Default");
        s.apply(
            &[
                &manifests::origin()[..],
                &[manifests::pool_of("origin"), clients],
            ]
            .concat(),
        )?;
        let client = Client::find(s, "app=client", 1)?.remove(0);
        until("it is served", || {
            ensure!(client.fetch(Fetch::object(1))?.status == 200);
            Ok(())
        })
    })
}
