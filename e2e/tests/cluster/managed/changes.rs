//! Scaling, rollouts and reloads, under load.

use std::time::Instant;

use hitlane_e2e::{holds_for, release};

use super::*;

fn evict(s: &Scenario, pod: &str) -> Result<Value> {
    let eviction =
        json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}});
    api::create(
        &format!("{}/{pod}/eviction", api::collection(s.namespace(), "pods")?),
        &eviction,
    )
}

fn scale_and_roll(s: &Scenario, engine: &str) -> Result<()> {
    // Its origin does not exist yet.
    s.apply(&[shop(json!({"engine": engine}))])?;
    await_deployed(s)?;
    let stack = warm(s)?;
    unnoticed(&stack, "an autoscaler's scale-out", || {
        let target =
            json!({"apiVersion": "hitlane.dev/v1alpha1", "kind": "ContentPool", "name": "shop"});
        let spec = json!({"scaleTargetRef": target, "minReplicas": 3, "maxReplicas": 4});
        s.apply(&[manifests::object(
            "autoscaling/v1",
            "HorizontalPodAutoscaler",
            "shop",
            &spec,
        )])?;
        s.settled("shop", 3)?;
        let scale = s.get("contentpools", "shop/scale")?["status"].take();
        ensure!(
            scale == json!({"replicas": 3, "selector": CACHES}),
            "{scale}"
        );
        s.kubectl(&["delete", "hpa", "shop"]).map(drop)
    })?;
    unnoticed(&stack, "a scale-in", || {
        s.kubectl(&["scale", "contentpool", "shop", "--replicas=2"])?;
        await_deployed(s)
    })?;
    unnoticed(&stack, "a change of size", || {
        let old = names(s)?;
        s.patch_pool("shop", json!({"cache": {"size": "48Mi"}}))?;
        await_replaced(s, &old, 2)
    })?;

    // With no traffic. Only the harness's own node has a second image.
    let old = names(s)?;
    let mut cache = json!({"podTemplate": {"metadata": {"labels": {"team": "a"}}}});
    if std::env::var_os("HITLANE_E2E_STATE").is_some() {
        cache["image"] = json!("localhost/caches:e2e");
    }
    s.patch_pool("shop", json!({"cache": cache}))?;
    await_replaced(s, &old, 2)?;
    let old = names(s)?;
    until("the budget allows one", || evict(s, &old[0]))?;
    let refusal = evict(s, &old[1]).err().context("both were evicted")?;
    ensure!(
        format!("{refusal:#}").contains("disruption budget"),
        "{refusal:#}"
    );
    await_replaced(s, &old[..1], 2)?;
    let again = read_all(&stack)?;
    ensure!(
        again < OBJECTS / 100,
        "a rollout and an eviction have cost {again} objects"
    );
    Ok(())
}

#[scenario("roll-varnish")]
fn varnish_scales_and_rolls_unnoticed(s: &Scenario) -> Result<()> {
    scale_and_roll(s, "Varnish")
}

#[scenario("roll-nginx")]
fn nginx_scales_and_rolls_unnoticed(s: &Scenario) -> Result<()> {
    scale_and_roll(s, "Nginx")
}

/// `config` sets the header `X-Edit` to `N`, on the `line` that a compiler names so.
fn reload(s: &Scenario, engine: &str, config: &str, line: &str) -> Result<()> {
    let publish = |value: &str| {
        let data = json!({"shop": config.replace("\"N\"", value)});
        s.apply(&[json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "rules"}, "data": data})])
    };
    s.apply(&[shop(json!({"engine": engine, "config": "rules"}))])?;
    s.await_condition("shop", "Configured", "NoConfig", "no ConfigMap")?;
    publish("\"1\"")?;
    let stack = warm(s)?;
    let all_run = |edit: &str| {
        for response in
            stack.clients[0].fetch_all((1..40).map(|n| Fetch::object(n).via(GATEWAY)))?
        {
            ensure!(
                response.headers.get("x-edit").is_some_and(|it| it == edit),
                "{response:?}"
            );
        }
        Ok(())
    };
    unnoticed(&stack, "an edit, and one that does not compile", || {
        let (pods, start) = (names(s)?, Instant::now());
        publish("\"2\"")?;
        until("the edit is live", || all_run("2"))?;
        println!("the edit was live after {:.1?}", start.elapsed());
        ensure!(names(s)? == pods);

        publish("\"3\" wrong words")?;
        s.await_condition("shop", "Configured", "ConfigRefused", line)?;
        s.delete("pods", &pods[0])?;
        await_replaced(s, &pods[..1], 2)?;
        all_run("2")?;
        publish("\"2\"")?;
        s.await_condition("shop", "Configured", "True", "")?;
        let said =
            api::condition(&s.get("contentpools", "shop")?, "Configured")["message"].to_string();
        until_true("each member shows the version", || {
            let members = s.settled("shop", 2)?;
            Ok((members.iter()).all(|it| {
                it["status"]["config"]
                    .as_str()
                    .is_some_and(|it| said.contains(it))
            }))
        })
    })?;
    unnoticed(&stack, "rollouts that cannot go on", || {
        let pods = names(s)?;
        let nowhere = json!({"spec": {"nodeSelector": {"disk": "none"}}});
        for (cache, why) in [
            (json!({"image": "localhost/none"}), "localhost/none"),
            (json!({"podTemplate": nowhere}), "cannot be scheduled"),
        ] {
            s.patch_pool("shop", json!({"cache": cache}))?;
            s.await_condition("shop", "Deployed", "Stuck", why)?;
        }
        let report = crate::plugin::text(s, &["check"]);
        ensure!(report.is_err_and(|it| format!("{it:#}").contains("cannot be scheduled")));
        s.patch_pool(
            "shop",
            json!({"cache": {"image": null, "podTemplate": {"spec": {"nodeSelector": null}}}}),
        )?;
        await_deployed(s)?;
        ensure!(names(s)? == pods, "an old pod has gone");
        Ok(())
    })
}

#[scenario("vcl")]
fn varnish_reloads_and_outlasts_mistakes(s: &Scenario) -> Result<()> {
    let vcl = "vcl 4.1;\nsub vcl_deliver {\n  set resp.http.X-Edit = \"N\";\n}\n";
    reload(s, "Varnish", vcl, "'shop' Line 3")
}

#[scenario("directives")]
fn nginx_reloads_and_outlasts_mistakes(s: &Scenario) -> Result<()> {
    reload(s, "Nginx", "\n\nadd_header X-Edit \"N\";\n", "shop:3")
}

fn upgrade_and_uninstall(s: &Scenario, engine: &str) -> Result<()> {
    s.apply(&[shop(json!({"engine": engine}))])?;
    let stack = warm(s)?;
    unnoticed(&stack, "an upgrade of Hitlane", || {
        let old = names(s)?;
        let image = release::repository("hitlane");
        let longer = if image.contains('/') {
            image
        } else {
            format!("docker.io/library/{image}")
        };
        let image = format!("--set=image.repository={longer}");
        release::install(release::CHART, &[&image, "--set=logFormat=json", "--wait"])?;
        await_replaced(s, &old, 2)
    })?;
    unnoticed(&stack, "turning it off, and an uninstall", || {
        let pods = names(s)?;
        release::install(
            release::CHART,
            &[
                "--set=managed.enabled=false",
                "--set=logFormat=json",
                "--wait",
            ],
        )?;
        s.await_condition("shop", "Deployed", "Disabled", "managed.enabled")?;
        let operator = format!(
            "--as=system:serviceaccount:{}:hitlane-operator",
            release::NAMESPACE
        );
        ensure!(
            s.kubectl(&["auth", "can-i", "create", "replicasets", &operator])
                .is_err()
        );
        release::uninstall()?;
        holds_for(Duration::from_secs(10), "the pods stay", || {
            ensure!(names(s)? == pods);
            Ok(())
        })
    })
}

#[scenario("upgrade-varnish")]
fn slow_exclusive_varnish_outlasts_an_upgrade_and_an_uninstall(s: &Scenario) -> Result<()> {
    upgrade_and_uninstall(s, "Varnish")
}

#[scenario("upgrade-nginx")]
fn slow_exclusive_nginx_outlasts_an_upgrade_and_an_uninstall(s: &Scenario) -> Result<()> {
    upgrade_and_uninstall(s, "Nginx")
}

/// The steps in docs/own-caches/migrating.md.
#[scenario("adopt")]
fn a_pool_with_a_selector_becomes_a_managed_one_and_stays_warm(s: &Scenario) -> Result<()> {
    let mut own = manifests::example("varnish/3-varnish.yaml")?;
    own[2]["spec"]["replicas"] = json!(2);
    own[2]["spec"]["template"]["metadata"]["annotations"]["hitlane.dev/fill"] = json!("shop");
    let mut pool = shop(json!({"config": "varnish"}));
    let cache = pool["spec"]["cache"].take();
    pool["spec"]["selector"] = json!({"matchLabels": {"app": "varnish"}});
    pool["spec"]["port"] = json!("http");
    pool["spec"]["fill"] = json!({});
    s.apply(&[&manifests::origin()[..], &own, &[pool]].concat())?;
    s.settled("shop", 2)?;
    let stack = warm(s)?;
    unnoticed(&stack, "the migration", || {
        s.kubectl(&["label", "pods", "-l", "app=varnish", CACHES])?;
        s.patch_pool(
            "shop",
            json!({"selector": null, "port": null, "cache": cache}),
        )?;
        await_deployed(s)?;
        s.kubectl(&["delete", "statefulset", "varnish"])?;
        until_true("the old pods have ended", || {
            Ok(s.list("pods", "app=varnish")?.is_empty())
        })
    })
}
