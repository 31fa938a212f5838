//! `kubectl hitlane`, run through kubectl.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use hitlane_e2e::testbed::Fetch;
use hitlane_e2e::{Layout, Scenario, Stack, command, scenario, until};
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

/// Waits until `check` has a finding for `reason`, and with advice that mentions `fix`.
pub fn await_finding(s: &Scenario, reason: &str, object: &str, fix: &str) -> Result<()> {
    until(&format!("check finds {reason}"), || {
        let mentions = |field: &Value, word| field.as_str().is_some_and(|text| text.contains(word));
        let findings = findings(s)?;
        let found = findings.iter().any(|f| {
            f["reason"] == reason && mentions(&f["object"], object) && mentions(&f["fix"], fix)
        });
        ensure!(found, "{}", json!(findings));
        Ok(())
    })
}

/// All that `check` finds.
pub fn findings(s: &Scenario) -> Result<Vec<Value>> {
    let output = plugin(s, &["check", "-o", "json"])?.output()?;
    let mut report: Value = serde_json::from_slice(&output.stdout)?;
    let findings: Vec<Value> = serde_json::from_value(report["findings"].take())?;
    let has_error = findings.iter().any(|it| it["severity"] == "error");
    assert_eq!(output.status.code(), Some(has_error.into()));
    Ok(findings)
}
