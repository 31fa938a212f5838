//! `check` is quiet on a healthy pool, and names each failure of docs/reference/failures.md and docs/tasks/troubleshooting.md.

use std::cell::RefCell;

use anyhow::{Context, Result, ensure};
use hitlane_e2e::network::BlackHole;
use hitlane_e2e::testbed::{Fetch, Load};
use hitlane_e2e::{Layout, Scenario, Stack, api, manifests, release, scenario, until, until_true};
use serde_json::{Value, json};

use crate::plugin::{findings, text};

/// The reason that `check` must give, words of its fix, and what causes it. Each builds on those before.
type Row = (&'static str, &'static str, fn(&Site<'_>) -> Result<()>);

const FAILURES: &[Row] = &[
    // The pool `other`, which nobody uses.
    ("NoServers", "spec.cache", |it| {
        it.s.apply(&[manifests::pool("other", &json!({}))])
    }),
    ("NoPodMatches", "app=origin", |it| {
        it.edit(json!({"selector": {"matchLabels": {"app": "orign"}}, "port": "web"}))
    }),
    ("NoSuchPort", "spec.port", |it| {
        it.edit(json!({"selector": {"matchLabels": {"app": "origin"}}, "port": 80}))?;
        it.s.await_condition("other", "Ready", "NoSuchPort", "8080")
    }),
    ("NoPreStop", "preStop", |it| {
        it.edit(json!({"port": "http"}))
    }),
    ("InvalidSpec", "Correct", |it| {
        it.edit(json!({"key": {"group": {"regex": r"\Qa\E"}}}))
    }),
    ("InvalidMember", "Correct", |it| {
        it.mark_origin("annotate", "hitlane.dev/weight=heavy")
    }),
    ("PortClosed", "spec.port", |it| {
        let mut idle = manifests::testbed_pod("idle", &["origin"]);
        let container = &mut idle["spec"]["containers"][0];
        (container["ports"], container["readinessProbe"]) = (Value::Null, Value::Null);
        it.s.apply(&[manifests::pod("idle", idle)])?;
        it.edit(json!({"selector": {"matchLabels": {"app": "idle"}}, "port": 80, "key": null}))
    }),
    ("NoListener", "hitlane.dev/fill", |it| {
        it.edit(json!({"port": 8080, "fill": {}}))
    }),
    ("NoneReady", "describe", |it| {
        let image =
            json!({"spec": {"containers": [{"name": "testbed", "image": "localhost/none"}]}});
        it.s.kubectl(&["patch", "pod", "idle", "-p", &image.to_string()])
            .map(drop)
    }),
    ("MemberDown", "describe pod", |it| {
        it.s.await_phase("idle", "Down").map(drop)
    }),
    ("NoSuchPool", "spec.pool", |it| {
        it.s.apply(&[manifests::server("stray", "missing", "127.0.0.1:1")])
    }),
    // The webhook acts only as a pod is made.
    ("NotLabelled", "hitlane.dev/inject", |it| {
        it.mark_origin("annotate", "hitlane.dev/pools=varnish")
    }),
    ("NoSidecar", "rollout restart", |it| {
        it.mark_origin("label", "hitlane.dev/inject=true")
    }),
    // A managed pool.
    ("NoConfig", "ConfigMap", |it| it.s.apply(&[hasty_shop()])),
    ("ConfigRefused", "ConfigMap", |it| {
        it.configure("vcl 4.1; nonsense")
    }),
    ("DrainTooShort", "terminationGracePeriodSeconds", |it| {
        it.configure("vcl 4.1;")?;
        it.s.await_condition("shop", "Deployed", "True", "")?;
        it.s.await_condition("shop", "Fill", "True", "")?;
        let objects = || (0..2500).map(|n| Fetch::object(n).via("http://shop"));
        until_true("it holds them", || {
            Ok(it.stack.clients[0]
                .fetch_all(objects())?
                .iter()
                .all(|it| it.status == 200))
        })
    }),
    ("Stuck", "describe", |it| {
        it.s.patch_pool("shop", json!({"cache": {"image": "localhost/none"}}))
    }),
    // The pool `varnish`, under load.
    ("NoBudget", "maxUnavailable", |it| {
        it.s.delete("contentpools", "shop")?;
        it.s.delete("poddisruptionbudgets", "varnish")
    }),
    ("NoHitSignal", "add_header X-Cache", |it| {
        it.s.patch_pool("varnish", json!({"signal": {"header": "X-None"}}))
    }),
    ("OneNode", "topologySpreadConstraint", |it| {
        it.s.patch_pool("varnish", json!({"signal": null}))?;
        let node = json!({"metadata": {"name": "absent"}, "spec": {"unschedulable": true}});
        api::create("/api/v1/nodes", &node).map(drop)
    }),
    ("MemberFailing", "one URL", |it| {
        it.s.kubectl(&["delete", "node", "absent"])?;
        it.also_ask(|_| "/failing".into())
    }),
    ("OriginFailing", "origin", |it| {
        // As when a chart is installed again. Varnish keeps the old address.
        it.s.delete("services", "origin")?;
        it.s.apply(&manifests::origin()[..1])?;
        it.mark_origin("label", "hitlane.dev/inject-")?;
        it.s.scale("deployments", "origin", 0)?;
        it.also_ask(|n| format!("/owners/{n}"))
    }),
    ("MembersEjected", "reach the origin", |it| {
        it.cut(format!(
            "ip daddr {} tcp dport 8080 ip saddr {}",
            it.ip("varnish-0")?,
            it.client()?
        ))
    }),
    ("MemberEjected", "log", |_| Ok(())),
    ("HeldBack", "takes purges", |it| {
        it.cut(format!(
            "ip daddr {} tcp dport 8080 ip saddr != 10.244.0.1",
            it.ip("varnish-0")?
        ))?;
        it.stack.clients[0]
            .fetch(Fetch::new("PURGE", "/objects/1"))
            .map(drop)
    }),
    ("NoAnswers", "NetworkPolicy", |it| {
        it.cut(format!("ip saddr {} tcp dport 8080", it.client()?))
    }),
    ("CutOff", "port 18000", |it| {
        it.cut(format!("ip saddr {} tcp dport 18000", it.client()?))
    }),
    ("AllDrained", "drain", |it| {
        it.hole.take();
        it.s.patch_pool("varnish", json!({"handoff": {"duration": "0s"}}))?;
        (0..3).try_for_each(|n| {
            it.s.patch_member(&format!("varnish-{n}"), json!({"drain": true}))
        })
    }),
    ("NoMember", "spec.origin", |_| Ok(())),
    ("AllTerminating", "uncordon", |it| {
        it.s.scale("statefulsets", "varnish", 0)
    }),
    ("OperatorDown", "describe deployment", |_| {
        release::stop_operator()
    }),
    ("NotInstalled", "Helm chart", |_| release::uninstall()),
];

struct Site<'a> {
    s: &'a Scenario,
    stack: Stack,
    /// The paths that the client asks for beside its load.
    more: RefCell<Vec<String>>,
    hole: RefCell<Option<BlackHole>>,
}

impl Site<'_> {
    fn edit(&self, spec: Value) -> Result<()> {
        self.s.patch_pool("other", spec)
    }

    fn mark_origin(&self, verb: &str, mark: &str) -> Result<()> {
        self.s
            .kubectl(&[verb, "pod", "-l", "app=origin", mark])
            .map(drop)
    }

    fn configure(&self, vcl: &str) -> Result<()> {
        let data = json!({"default.vcl": vcl});
        let map = json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "vcl"}, "data": data});
        self.s.apply(&[map])
    }

    fn also_ask(&self, path: fn(u32) -> String) -> Result<()> {
        self.more.replace((0..12).map(path).collect());
        Ok(())
    }

    fn ip(&self, pod: &str) -> Result<std::net::IpAddr> {
        Ok(api::address(&self.s.get("pods", pod)?, 0)?.ip())
    }

    fn client(&self) -> Result<std::net::IpAddr> {
        self.ip(self.stack.clients[0].pod())
    }

    fn cut(&self, packets: String) -> Result<()> {
        self.hole.take();
        self.hole
            .replace(Some(BlackHole::open("diagnosis", &[packets])?));
        Ok(())
    }

    /// Fails as soon as `check` finds anything before `is_done`.
    fn is_quiet_until(&self, what: &str, is_done: impl Fn(&Value) -> bool) -> Result<()> {
        until_true(what, || {
            let found = findings(self.s)?;
            assert!(found.is_empty(), "{what}: {}", json!(found));
            Ok(is_done(&self.s.get("statefulsets", "varnish")?["status"]))
        })?;
        self.s.settled("varnish", 3).map(drop)
    }
}

fn hasty_shop() -> Value {
    let mut shop = crate::managed::shop(json!({"config": "vcl"}));
    let cache = &mut shop["spec"]["cache"];
    cache["replicas"] = json!(1);
    cache["podTemplate"]["spec"]["terminationGracePeriodSeconds"] = json!(1);
    shop
}

#[scenario("diagnosis")]
fn exclusive_own_node_check_is_quiet_on_a_healthy_pool_and_names_each_failure(
    s: &Scenario,
) -> Result<()> {
    let site = Site {
        s,
        stack: Stack::start(s, &Layout::default().caches(2).clients(1))?,
        more: RefCell::default(),
        hole: RefCell::default(),
    };
    site.stack.start_load(&Load::default())?;
    until_true("all is well", || {
        Ok(text(s, &["check"])?.contains("All is well"))
    })?;
    s.scale("statefulsets", "varnish", 3)?;
    site.is_quiet_until("a scale-out", |it| it["readyReplicas"] == 3)?;
    s.kubectl(&["rollout", "restart", "statefulset/varnish"])?;
    site.is_quiet_until("a rollout", |it| {
        it["observedGeneration"] == 3
            && it["currentRevision"] == it["updateRevision"]
            && it["readyReplicas"] == 3
    })?;
    ensure!(site.stack.progress()?.failed == 0);

    for (reason, fix, cause) in FAILURES {
        let started = std::time::Instant::now();
        cause(&site).context(*reason)?;
        until(&format!("check finds {reason}"), || {
            let more = site.more.borrow();
            site.stack.clients[0].fetch_all(more.iter().map(|it| Fetch::get(it)))?;
            let found = findings(s)?;
            let has_fix = |it: &Value| it["fix"].as_str().is_some_and(|it| it.contains(fix));
            ensure!(
                found
                    .iter()
                    .any(|it| it["reason"] == *reason && has_fix(it)),
                "{}",
                json!(found)
            );
            Ok(())
        })?;
        println!("{reason}: {:.0?}", started.elapsed());
    }
    let status = text(s, &["status"])?;
    ensure!(
        status.contains("uninstalled") && status.contains("varnish: Unknown"),
        "{status}"
    );
    let events = s.kubectl(&["events", "--for=contentpool/varnish", "--types=Warning"])?;
    ensure!(events.contains("OriginFailing"), "{events}");
    Ok(())
}

#[scenario("warnings")]
fn kubectl_apply_warns_of_a_misspelt_annotation_and_a_missing_pool(s: &Scenario) -> Result<()> {
    let mut app = manifests::clients("app", 0, "shpo");
    app["spec"]["template"]["metadata"]["annotations"]["hitlane.dev/acess-log"] = json!("true");
    let args = ["apply", "--warnings-as-errors", "-f", "-"];
    // The API server goes on without the warnings if a busy operator is late with them.
    until("kubectl warns", || {
        s.delete("deployments", "app").ok();
        let applied = hitlane_e2e::command::kubectl(s.namespace(), &args, &app.to_string());
        let said = format!("{:#}", applied.err().context("it has not")?);
        ensure!(
            said.contains("did you mean hitlane.dev/access-log")
                && said.contains("ContentPool shpo"),
            "{said}"
        );
        s.get("deployments", "app").map(drop)
    })
}
