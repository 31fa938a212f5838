//! The sidecar in users' pods. Every scenario's namespace enforces the `restricted` level.

mod autoscaler;
mod generated;

use anyhow::{Context, Result, ensure};
use hitlane_e2e::manifests::{self, pod};
use hitlane_e2e::testbed::Fetch;
use hitlane_e2e::{Client, Layout, Scenario, Stack, api, scenario, until, until_true};
use serde_json::{Value, json};

/// Whether its sidecar has one.
pub fn has_startup_probe(pod: &Value) -> bool {
    pod["spec"]["initContainers"][0]["startupProbe"].is_object()
}

#[scenario("job")]
fn a_job_finds_its_sidecar_ready_and_finishes(s: &Scenario) -> Result<()> {
    Stack::start(s, &Layout::default().caches(1).clients(1))?;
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
}

#[scenario("inject")]
fn only_labelled_pods_get_a_sidecar_and_only_one(s: &Scenario) -> Result<()> {
    let template = manifests::testbed_pod("app", &["client"]);
    let plain = s.dry_run(&pod("app", template.clone()))?;
    assert!(!api::has_sidecar(&plain));

    let once = s.dry_run(&pod("app", manifests::inject(template.clone(), "one")))?;
    assert!(api::has_sidecar(&once));
    assert_eq!(once["spec"]["containers"], plain["spec"]["containers"]);
    // As when a pod is restored from a backup.
    let mut restored = once.clone();
    restored["spec"]["initContainers"][0]["image"] = json!("hitlane:old");
    restored["spec"]["initContainers"][0]["env"][2]["value"] = json!("another authority");
    assert_eq!(s.dry_run(&restored)?["spec"], once["spec"]);

    let mut windows = manifests::inject(template.clone(), "one");
    windows["spec"]["nodeSelector"] = json!({"kubernetes.io/os": "windows"});
    let refusal = s.dry_run(&pod("app", windows)).unwrap_err();
    assert!(
        format!("{refusal:#}").contains("only on Linux"),
        "{refusal:#}"
    );

    let refusal = s
        .dry_run(&pod("app", manifests::inject(template, "one=http")))
        .unwrap_err();
    assert!(
        format!("{refusal:#}").contains("hitlane.dev/pools"),
        "{refusal:#}"
    );
    Ok(())
}

#[scenario("pools")]
fn one_sidecar_serves_several_pools(s: &Scenario) -> Result<()> {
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
            let answer = client.fetch(Fetch::object(1).via(&format!("http://127.0.0.1:{port}")))?;
            ensure!(
                answer.status == 200 && answer.server() == Some(member),
                "{answer:?}"
            );
            Ok(())
        })?;
    }
    Ok(())
}

#[scenario("shapes")]
fn a_pod_keeps_its_class_and_its_admission_under_a_quota_and_a_limit_range(
    s: &Scenario,
) -> Result<()> {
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
            let Ok(plain) = s.dry_run(&pod("app", template.clone())) else {
                return Ok(0);
            };
            let injected = s.dry_run(&pod("app", manifests::inject(template, "one")))?;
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

    let object = |kind, spec| manifests::object("v1", kind, "rules", &spec);
    s.apply(&[object(
        "ResourceQuota",
        json!({"hard": {"limits.cpu": "500m", "requests.memory": "1Gi"}}),
    )])?;
    until_true("the quota is in force", || Ok(compare("container")? == 2))?;
    let range = json!({
        "type": "Container",
        "min": amounts("100m", "64Mi"),
        "max": large,
        "maxLimitRequestRatio": amounts("1.5", "1.5"),
    });
    s.apply(&[object("LimitRange", json!({"limits": [range]}))])?;
    until_true("the range gives every pod its limits", || {
        Ok(compare("container")? == 4)
    })
}

#[scenario("nodns")]
fn a_pod_with_no_cluster_dns_gets_its_table(s: &Scenario) -> Result<()> {
    let mut clients = manifests::clients("client", 1, "origin");
    clients["spec"]["template"]["spec"]["dnsPolicy"] = json!("Default");
    s.apply(&manifests::origin())?;
    s.apply(&[manifests::pool_of("origin"), clients])?;
    Client::find(s, "app=client", 1)?[0].await_service()
}
