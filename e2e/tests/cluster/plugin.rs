//! `kubectl hitlane`, run through kubectl.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use hitlane_e2e::testbed::Fetch;
use hitlane_e2e::{
    Client, Layout, Origin, Scenario, Stack, api, command, manifests, scenario, until, until_true,
};
use serde_json::{Value, json};

/// kubectl takes no flags before a plugin's name.
fn plugin(s: &Scenario, args: &[&str]) -> Result<Command> {
    let mut kubectl = Command::new("kubectl");
    kubectl
        .args([
            "hitlane",
            "--context",
            &command::context()?,
            "-n",
            s.namespace(),
        ])
        .args(args);
    Ok(kubectl)
}

pub fn text(s: &Scenario, args: &[&str]) -> Result<String> {
    command::run(&mut plugin(s, args)?, "")
}

fn data(s: &Scenario, args: &[&str]) -> Result<Value> {
    Ok(serde_json::from_str(&command::run(
        plugin(s, args)?.arg("-ojson"),
        "",
    )?)?)
}

fn refusal(s: &Scenario, args: &[&str]) -> Result<String> {
    Ok(text(s, args).err().context("it succeeded")?.to_string())
}

#[scenario("plugin")]
fn status_and_route_say_what_the_sidecars_do(s: &Scenario) -> Result<()> {
    let pool = json!({"key": {"query": {"ignore": ["utm_*"]}}, "hot": {"mode": "Disabled"}, "handoff": {"duration": "5s"}});
    let stack = Stack::start(s, &Layout::default().clients(1).pool(pool))?;
    for n in 0..12 {
        let path = format!("{}?utm_source=mail", Fetch::object(n).path);
        let mut fetch = Fetch::new("GET", &path);
        fetch.headers.push(("Host".into(), "shop.example".into()));
        stack.clients[0].fetch(fetch.clone())?;
        let answer = stack.clients[0].fetch(fetch)?;
        let route = data(
            s,
            &["route", "varnish", &format!("http://shop.example{path}")],
        )?;
        assert_eq!(route["owner"].as_str(), answer.server());
        assert_eq!(
            route["key"],
            format!("shop.example{}", Fetch::object(n).path)
        );
        assert_eq!(route["candidates"].as_array().map(Vec::len), Some(3));
    }

    let pool = until("status shows the traffic", || {
        let pool = data(s, &["status"])?["pools"][0].take();
        ensure!(pool["hitRatio"] == 0.5 && pool["clients"] == 1, "{pool}");
        Ok(pool)
    })?;
    assert_eq!(pool["members"][2]["name"], "varnish-2");
    assert_eq!(pool["members"][2]["phase"], "Active");
    let status = text(s, &["status", "varnish"])?;
    println!(
        "{status}\n{}",
        text(s, &["route", "varnish", "shop.example/a"])?
    );
    assert!(status.contains("33.3%") && status.contains(&format!("{}C", "B".repeat(26))));
    assert!(text(s, &["check"])?.starts_with("All is well"));
    assert!(refusal(s, &["status", "varnsh"])?.contains("it has varnish"));
    assert!(refusal(s, &["status", "--as", "nobody"])?.contains("forbidden"));

    // `timeout` ends a watch that shows nothing, and with it the wait.
    let watch = plugin(s, &["status", "--watch"])?;
    let mut timed = Command::new("timeout");
    timed.args(["120", "kubectl"]).args(watch.get_args());
    let mut watch = timed.stdout(Stdio::piped()).spawn()?;
    let mut lines = BufReader::new(watch.stdout.take().context("no pipe")?)
        .lines()
        .map_while(Result::ok);
    assert!(lines.any(|line| line.contains("varnish-1") && line.contains("Active")));
    s.patch_member("varnish-1", json!({"drain": true}))?;
    assert!(lines.any(|line| line.contains(&format!("A{}C", "-".repeat(26)))));

    // With its reader gone, the watch ends quietly at the next change.
    drop(lines);
    s.patch_member("varnish-1", json!({"drain": false}))?;
    assert!(watch.wait()?.success());
    Ok(())
}

/// Waits until `check` fails with a finding for `reason`, and with advice that mentions `fix`.
pub fn await_finding(s: &Scenario, reason: &str, object: &str, fix: &str) -> Result<()> {
    until(&format!("check finds {reason}"), || {
        let output = plugin(s, &["check", "-o", "json"])?.output()?;
        let report: Value = serde_json::from_slice(&output.stdout)?;
        let mentions = |field: &Value, word| field.as_str().is_some_and(|text| text.contains(word));
        let mut findings = report["findings"].as_array().into_iter().flatten();
        let found = findings.any(|f| {
            f["reason"] == reason && mentions(&f["object"], object) && mentions(&f["fix"], fix)
        });
        ensure!(found && output.status.code() == Some(1), "{report}");
        Ok(())
    })
}

#[scenario("check")]
fn check_finds_the_usual_mistakes_and_says_how_to_mend_them(s: &Scenario) -> Result<()> {
    let edit = |spec| s.patch_pool("origin", spec);
    s.apply(&manifests::origin())?;
    let spec = json!({"selector": {"matchLabels": {"app": "orign"}}, "port": "web"});
    s.apply(&[
        manifests::pool("origin", &spec),
        manifests::clients("client", 1, "origin"),
    ])?;
    Origin::find(s)?;
    await_finding(s, "NoPodMatches", "ContentPool", "app=origin")?;
    edit(json!({"selector": {"matchLabels": {"app": "origin"}}}))?;
    await_finding(s, "NoSuchPort", "ContentPool", "spec.port")?;

    // Only traffic can show that a port is wrong although the pods declare it.
    let ports = json!([{"op": "add", "path": "/spec/template/spec/containers/0/ports/-",
            "value": {"name": "closed", "containerPort": 81}}]);
    let patch = format!("--patch={ports}");
    s.kubectl(&["patch", "deployment/origin", "--type=json", &patch])?;
    s.kubectl(&["rollout", "status", "deployment/origin", "--timeout=2m"])?;
    s.ready_pods("app=origin", 1)?;
    edit(json!({"port": 81}))?;
    let clients = Client::find(s, "app=client", 1)?;
    until_true("the pool says that nobody answers", || {
        clients[0].fetch(Fetch::object(0))?;
        let pool = s.get("contentpools", "origin")?;
        Ok(api::condition(&pool, "Resolved")["reason"] == "NoAnswers")
    })?;
    await_finding(s, "NoAnswers", "ContentPool", "spec.port")?;

    // The member is no cache, so it gives no hit signal.
    edit(json!({"port": "http"}))?;
    clients[0].await_service()?;
    await_finding(s, "NoHitSignal", "ContentPool", "add_header X-Cache")?;
    await_finding(s, "NoPreStop", "ContentPool", "preStop")?;

    // The webhook acts only as a pod is made.
    let pod = s.list("pods", "app=origin")?.remove(0);
    let pod = pod["metadata"]["name"].as_str().context("no name")?;
    s.kubectl(&["annotate", "pod", pod, "hitlane.dev/pools=missing"])?;
    await_finding(s, "NotLabelled", pod, "hitlane.dev/inject")?;
    s.kubectl(&["label", "pod", pod, "hitlane.dev/inject=true"])?;
    await_finding(s, "NoSidecar", pod, "rollout restart")?;
    await_finding(s, "NoSuchPool", pod, "hitlane.dev/pools")?;
    s.apply(&[manifests::server("stray", "missing", "127.0.0.1:1")])?;
    await_finding(s, "NoSuchPool", "CacheServer", "spec.pool")?;
    println!("{}", refusal(s, &["check"])?);
    Ok(())
}
