//! Kubernetes' own HorizontalPodAutoscaler, with an nginx that stands in for metrics-server.

use std::process::Command;

use hitlane_e2e::{command, scenario};

use super::*;

const GROUP: &str = "metrics.k8s.io/v1beta1";

/// An API that nothing serves would keep namespaces from being deleted.
struct MetricsApi<'a>(&'a Scenario);

impl<'a> MetricsApi<'a> {
    /// Reports, for ever, that `pod` is busy.
    fn serve(s: &'a Scenario, pod: &str) -> Result<Self> {
        let usage = json!({"cpu": "100m", "memory": "1Mi"});
        let containers =
            ["testbed", "hitlane-sidecar"].map(|name| json!({"name": name, "usage": usage}));
        let item = json!({"metadata": {"name": pod}, "timestamp": "2100-01-01T00:00:00Z", "window": "1s", "containers": containers});
        let list = json!({"apiVersion": GROUP, "kind": "PodMetricsList", "items": [item]});
        let resources = json!({"apiVersion": "v1", "kind": "APIResourceList", "groupVersion": GROUP, "resources": []});
        let flags = "req -x509 -newkey rsa:2048 -nodes -subj /CN=metrics -keyout -";
        let identity = command::run(Command::new("openssl").args(flags.split(' ')), "")?;
        let server = format!(
            "listen 8080 ssl; ssl_certificate tls.pem; ssl_certificate_key tls.pem; default_type application/json;
             location = /apis/{GROUP} {{ return 200 '{resources}'; }} location ~ /pods$ {{ return 200 '{list}'; }}"
        );
        // The example's origin, with another server in it.
        let mut objects = manifests::example("nginx/1-origin.yaml")?;
        let data = &mut objects[1]["data"];
        let config = data["nginx.conf"].as_str().context("no configuration")?;
        *data = json!({"nginx.conf": config.replace("listen 8080;", &server), "tls.pem": identity});
        s.apply(&objects)?;
        s.ready_pods("app=origin", 1)?;
        s.apply(&[json!({
            "apiVersion": "apiregistration.k8s.io/v1",
            "kind": "APIService",
            "metadata": {"name": "v1beta1.metrics.k8s.io"},
            "spec": {
                "group": "metrics.k8s.io",
                "version": "v1beta1",
                "groupPriorityMinimum": 100,
                "versionPriority": 100,
                "insecureSkipTLSVerify": true,
                "service": {"namespace": s.namespace(), "name": "origin", "port": 80},
            },
        })])?;
        Ok(Self(s))
    }
}

impl Drop for MetricsApi<'_> {
    fn drop(&mut self) {
        if let Err(error) = (self.0).kubectl(&["delete", "apiservice", "v1beta1.metrics.k8s.io"]) {
            eprintln!("{error:#}");
        }
    }
}

#[scenario("hpa")]
fn slow_exclusive_own_node_a_pod_that_sets_only_its_sidecars_memory_is_still_scaled_by_cpu(
    s: &Scenario,
) -> Result<()> {
    let mut clients = manifests::clients("client", 1, "pool");
    let template = &mut clients["spec"]["template"];
    template["spec"]["containers"][0]["resources"] = json!({"requests": {"cpu": "90m"}});
    template["metadata"]["annotations"]["hitlane.dev/sidecar-resources"] =
        json!(r#"{"limits": {"memory": "128Mi"}}"#);
    s.apply(&[manifests::pool("pool", &json!({})), clients])?;
    let client = Client::find(s, "app=client", 1)?.remove(0);
    let _api = MetricsApi::serve(s, client.pod())?;
    s.apply(&[json!({
        "apiVersion": "autoscaling/v1",
        "kind": "HorizontalPodAutoscaler",
        "metadata": {"name": "client"},
        "spec": {
            "scaleTargetRef": {"apiVersion": "apps/v1", "kind": "Deployment", "name": "client"},
            "maxReplicas": 2,
            "targetCPUUtilizationPercentage": 50,
        },
    })])?;
    s.ready_pods("app=client", 2).map(drop)
}
