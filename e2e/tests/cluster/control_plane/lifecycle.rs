//! Upgrades, certificates and uninstalling.

use std::time::Duration;

use hitlane_e2e::{Layout, holds_for, manifests, scenario, testbed::Load, until_true};

use super::*;

/// Has the API server admit a pod, and store nothing.
fn admit(s: &Scenario, labelled: bool) -> Result<Value> {
    let mut pod = manifests::testbed_pod("trial", &["client"]);
    if labelled {
        pod = manifests::inject(pod, "varnish");
    }
    s.dry_run(&manifests::pod("trial", pod))
}

/// Runs `step` while labelled pods are admitted ten times a second. None may be refused.
fn admitting(s: &Scenario, what: &str, step: impl FnOnce() -> Result<()> + Send) -> Result<()> {
    std::thread::scope(|scope| {
        let step = scope.spawn(|| timed(what, step));
        let mut admitted = 0;
        while !step.is_finished() {
            ensure!(api::has_sidecar(&admit(s, true).context(what.to_owned())?));
            admitted += 1;
            std::thread::sleep(Duration::from_millis(100));
        }
        println!("{admitted} admissions, none failed");
        step.join().expect("the step reports its errors")
    })
}

fn await_injection(s: &Scenario) -> Result<()> {
    until_true("pods are injected", || {
        Ok(api::has_sidecar(&admit(s, true)?))
    })
}

fn authorities() -> Result<Value> {
    Ok(api::get(release::NAMESPACE, "secrets", "hitlane-ca")?["data"].take())
}

#[scenario("upgrade")]
fn exclusive_an_upgrade_and_an_uninstall_fail_no_get(s: &Scenario) -> Result<()> {
    let stack = Stack::start(s, &Layout::default().caches(2).linger(1))?;
    let owners = stack.agreed_owners(2)?;
    stack.start_load(&Load::default())?;
    let trusted = authorities()?;

    let image = format!("--set=image.repository={}", release::repository("hitlane"));
    let server = api::read("/version")?;
    let version = format!(
        "--kube-version={}",
        server["gitVersion"].as_str().context("no version")?
    );
    let render = || release::helm(&["template", release::NAME, release::CHART, &image, &version]);
    let rendered = render()?;
    assert_eq!(render()?, rendered);
    admitting(s, "applying the rendered chart", || {
        command::kubectl(release::NAMESPACE, &["apply", "-f", "-"], &rendered).map(drop)
    })?;
    release::kubectl(&["delete", "secret", "hitlane-ca"])?;
    let hook = "mutatingwebhookconfiguration/hitlane-operator";
    let wipe = r#"-p=[{"op": "remove", "path": "/webhooks/0/clientConfig/caBundle"}]"#;
    release::kubectl(&["patch", hook, "--type=json", wipe])?;
    timed("mending a wiped caBundle", || await_injection(s))?;
    assert_eq!(until("the Secret is back", authorities)?, trusted);

    let old: Vec<_> = replicas()?
        .iter()
        .map(|pod| api::name(pod).to_owned())
        .collect();
    admitting(s, "helm upgrade", || {
        release::install(release::CHART, &["--set=logFormat=json", "--wait"])?;
        until_true("the old replicas are gone", || {
            let pods = release::operators()?;
            Ok(!pods
                .iter()
                .any(|pod| old.iter().any(|old| old == api::name(pod))))
        })
    })?;
    let log = release::kubectl(&["logs", api::name(&replicas()?[0])])?;
    let lines = log
        .lines()
        .map(serde_json::from_str)
        .collect::<Result<Vec<Value>, _>>()?;
    assert_eq!(lines[0]["message"], "started");
    assert_eq!(stack.agreed_owners(2)?, owners);

    release::stop_operator()?;
    assert!(!api::has_sidecar(&admit(s, false)?));
    assert!(admit(s, true).is_err());

    release::uninstall()?;
    s.get("contentpools", "varnish")
        .context("the pool outlives the release")?;
    assert_eq!(stack.agreed_owners(2)?, owners);

    release::restore()?;
    await_recovery(s, &stack, "reinstalling")?;
    assert_eq!(stack.agreed_owners(2)?, owners);
    stack.finish_load()?;

    release::uninstall()?;
    timed("deleting the namespace", || {
        s.kubectl(&["delete", "namespace", s.namespace(), "--timeout=3m"])
    })
    .map(drop)
}

#[scenario("image")]
fn exclusive_own_node_an_upgrade_injects_its_image_once_it_is_ready_and_not_before(
    s: &Scenario,
) -> Result<()> {
    let injects = |repository: &str| {
        let image = admit(s, true)?["spec"]["initContainers"][0]["image"].take();
        let expected = format!("{repository}:{}", env!("CARGO_PKG_VERSION"));
        ensure!(image == expected, "it injects {image}");
        Ok(())
    };
    await_injection(s)?;
    let absent = "--set=image.repository=absent,image.pullPolicy=Never";
    release::install(release::CHART, &[absent])?;
    holds_for(Duration::from_secs(3), "the image is the old one", || {
        injects("hitlane")
    })?;

    // Another name for the same image.
    let next = "docker.io/library/hitlane";
    let upgrade = [&format!("--set=image.repository={next}"), "--wait"];
    admitting(s, "helm upgrade", || {
        release::install(release::CHART, &upgrade)
    })?;
    // An old replica serves for 5 s after it is told to stop.
    holds_for(Duration::from_secs(6), "the image is new", || injects(next))
}

#[scenario("rotation")]
fn exclusive_own_node_certificates_and_authorities_rotate_under_admissions_and_clients(
    s: &Scenario,
) -> Result<()> {
    let forget_authorities = || {
        release::stop_operator()?;
        release::kubectl(&["delete", "secret", "hitlane-ca", "--ignore-not-found"])
    };
    forget_authorities()?;
    let outcome = rotate(s);
    // Later tests' pods must not be given an authority that is about to expire.
    forget_authorities().and(outcome)
}

fn rotate(s: &Scenario) -> Result<()> {
    let short = [
        "--set=certificates.caLifetime=40s,certificates.lifetime=14s",
        "--wait",
    ];
    release::install(release::CHART, &short)?;
    await_injection(s)?;
    let first = bundle()?
        .split_inclusive("END CERTIFICATE")
        .next()
        .map(str::to_owned);
    let first = first.context("an empty bundle")?;
    let before = replicas()?;
    let member = |n: u16| manifests::server(&format!("m{n}"), "varnish", &format!("127.0.0.1:{n}"));
    s.apply(&[manifests::pool("varnish", &json!({})), member(1)])?;
    let token = token(s.namespace(), &["--audience=hitlane.dev"])?;
    let await_members = |probe: &Probe, count: usize| {
        until(&format!("the probe has {count} members"), || {
            probe.refresh_authorities()?;
            let ClientState { table, problem, .. } = probe.state();
            ensure!(
                table.is_some_and(|table| table.members().len() == count),
                "{problem:?}"
            );
            Ok(())
        })
    };
    // At the follower, so that its reports cross the relay, which has to trust the new authority.
    let early = Probe::start(s, &before[1], &token, TrafficReport::default())?;
    await_members(&early, 1)?;
    admitting(s, "outliving the first authority", || {
        until_true("it has left the bundle", || Ok(!bundle()?.contains(&first)))?;
        // A new bundle makes the API server shake hands again.
        std::thread::sleep(Duration::from_secs(2));
        Ok(())
    })?;
    let late = Probe::start(s, &before[0], &token, TrafficReport::default())?;
    s.apply(&[member(2)])?;
    await_members(&early, 2)?;
    await_members(&late, 2)?;
    let accepted = || {
        metric(
            &before[0],
            r#"hitlane_operator_reports_total{result="accepted"}"#,
        )
    };
    await_clients(s, 2)?;
    drop(late);
    await_clients(s, 1)?;
    let so_far = accepted()?;
    until_true("the leader still gets the early client's reports", || {
        Ok(accepted()? > so_far + 1.0)
    })?;
    for (old, new) in before.iter().zip(replicas()?) {
        assert_eq!(
            old["status"]["containerStatuses"],
            new["status"]["containerStatuses"]
        );
    }
    Ok(())
}
