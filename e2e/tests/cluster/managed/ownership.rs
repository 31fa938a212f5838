//! What the operator writes, and what it leaves alone.

use super::*;

#[scenario("drift")]
fn drift_is_repaired_and_a_strangers_object_is_left_alone(s: &Scenario) -> Result<()> {
    let spec = json!({"selector": {"app": "other"}, "ports": [{"port": 81}]});
    s.apply(&[
        manifests::object("v1", "Service", "shop", &spec),
        shop(json!({"engine": "Nginx"})),
    ])?;
    let before = s.get("services", "shop")?;
    s.await_condition("shop", "Deployed", "NameTaken", "Service shop")?;
    ensure!(s.get("services", "shop")? == before);
    s.delete("services", "shop")?;
    await_deployed(s)?;

    let selector = s.get("services", "shop")?["spec"]["selector"].take();
    let unlabelled = json!({"app.kubernetes.io/managed-by": null});
    let edit = json!({"metadata": {"labels": unlabelled}, "spec": {"selector": {"hitlane.dev/pool": "x"}}});
    s.patch("services", "shop", &edit)?;
    s.delete("poddisruptionbudgets", "shop-cache")?;
    s.scale("deployments", "shop-gateway", 0)?;
    until_true("all is repaired", || {
        s.get("poddisruptionbudgets", "shop-cache")?;
        let replicas = s.get("deployments", "shop-gateway")?["spec"]["replicas"].take();
        Ok(replicas == 1 && s.get("services", "shop")?["spec"]["selector"] == selector)
    })?;

    let refusal = s.patch_pool("shop", json!({"cache": {"engine": "Varnish"}}));
    ensure!(refusal.is_err_and(|it| format!("{it:#}").contains("make another pool")));
    let root = json!({"spec": {"securityContext": {"runAsUser": 0}}});
    s.patch_pool(
        "shop",
        json!({"gateway": null, "cache": {"podTemplate": root}}),
    )?;
    s.await_condition("shop", "Deployed", "Stuck", "violates PodSecurity")?;
    until_true("the gateway is gone", || {
        Ok(s.list("services", "")?.is_empty() && s.list("deployments", "")?.is_empty())
    })?;
    s.delete("contentpools", "shop")?;
    until_true("the pods are gone", || Ok(names(s)?.is_empty()))
}

#[scenario("mistakes")]
fn kubectl_refuses_a_wrong_tier_and_says_why(s: &Scenario) -> Result<()> {
    let container = |it| json!({"podTemplate": {"spec": {"containers": [it]}}});
    for (name, cache, why) in [
        (
            "shop",
            json!({"storage": {"size": "1Gi"}}),
            "needs engine: Nginx",
        ),
        (
            "shop",
            json!({"engine": "Nginx", "size": "2Gi", "storage": {"size": "1Gi"}}),
            "less than storage.size",
        ),
        (
            "shop",
            container(json!({"name": "varnish"})),
            "the pod's own: cache",
        ),
        (
            "shop",
            container(json!({"name": "cache", "resource": {}})),
            "containers[0].resource",
        ),
        ("shop.example", json!({}), "needs a name of at most 40"),
        ("web", json!({}), "cannot have the name of its origin"),
    ] {
        let spec = json!({"origin": {"url": "http://web"}, "cache": cache, "gateway": {}});
        let refusal = s
            .apply(&[manifests::pool(name, &spec)])
            .err()
            .context(why)?;
        ensure!(format!("{refusal:#}").contains(why), "{refusal:#}");
    }
    Ok(())
}
