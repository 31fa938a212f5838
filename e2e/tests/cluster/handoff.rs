//! Joins and drains with real Varnish.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hitlane_e2e::testbed::Load;
use hitlane_e2e::{Layout, Scenario, Stack, api, holds_for, manifests, scenario, until};
use serde_json::{Value, json};

/// The requests over which a hit ratio is taken.
const WINDOW: usize = 500;

fn hit_ratio(verdicts: &[u8]) -> f64 {
    verdicts.iter().filter(|verdict| **verdict == b'h').count() as f64 / verdicts.len() as f64
}

/// A selector for the StatefulSet's first pods.
fn first_pods(count: usize) -> Value {
    let names: Vec<_> = (0..count).map(|index| format!("varnish-{index}")).collect();
    let named =
        json!({"key": "statefulset.kubernetes.io/pod-name", "operator": "In", "values": names});
    json!({"matchExpressions": [named]})
}

/// The clients' requests and the origin's fetches so far.
fn counts(stack: &Stack) -> Result<(u64, u64)> {
    until("both counts are of one moment", || {
        let before = stack.progress()?.requests;
        let fetches = stack.origin.fetches()?;
        let after = stack.progress()?.requests;
        ensure!(
            after - before <= WINDOW as u64 / 10,
            "{before} requests became {after}"
        );
        Ok((before.midpoint(after), fetches))
    })
}

/// Runs `change`, and returns the origin's fetches for each request in the worst window of it.
fn worst_origin_load(stack: &Stack, change: impl FnOnce() -> Result<()> + Send) -> Result<f64> {
    let mut samples = vec![counts(stack)?];
    std::thread::scope(|threads| {
        let change = threads.spawn(change);
        while !change.is_finished() {
            samples.push(counts(stack)?);
            std::thread::sleep(Duration::from_millis(200));
        }
        change.join().ok().context("the change panicked")?
    })?;
    let loads = samples.iter().filter_map(|(requests, fetches)| {
        let end = samples
            .iter()
            .find(|end| end.0 >= requests + WINDOW as u64)?;
        Some((end.1 - fetches) as f64 / (end.0 - requests) as f64)
    });
    loads.reduce(f64::max).context("no whole window")
}

/// What a change costs at its worst.
#[derive(Debug, Default)]
struct Cost {
    /// How far the hit ratio falls below its steady state.
    dip: f64,
    /// The origin's fetches for each request.
    origin_load: f64,
}

/// Grows a warm pool from four caches to six.
fn grow(s: &Scenario, duration: &str) -> Result<Cost> {
    let pool = json!({"selector": first_pods(4), "handoff": {"duration": duration}});
    let stack = Stack::start(
        s,
        &Layout {
            caches: 4,
            mebibytes: 2,
            clients: 1,
            pool,
            ..Layout::default()
        },
    )?;
    // The newcomers start now and are selected later, so that how soon pods start plays no part.
    s.scale("statefulsets", "varnish", 6)?;
    stack.start_load(&Load {
        objects: 1100,
        skew: 0.8,
        rate: 250,
        ..Load::default()
    })?;
    stack.await_requests(7000)?;
    s.ready_pods("app=varnish", 6)?;

    let change = stack.progress()?.verdicts.len();
    let began = Instant::now();
    let origin_load = worst_origin_load(&stack, || {
        s.patch(
            "contentpools",
            "varnish",
            &json!({"spec": {"selector": first_pods(6)}}),
        )?;
        s.settled("varnish", 6)?;
        stack.await_requests(4 * WINDOW as u64)
    })?;
    let summary = stack.finish_load()?;
    assert_eq!(summary.servers.len(), 6, "{:?}", summary.servers);

    let (before, after) = summary.verdicts.as_bytes().split_at(change);
    let rate = after.len() as f64 / began.elapsed().as_secs_f64();
    let steady = hit_ratio(&before[change - 4 * WINDOW..]);
    let lowest = after
        .windows(WINDOW)
        .step_by(50)
        .map(hit_ratio)
        .fold(1.0, f64::min);
    println!(
        "handoff.duration {duration}, {rate:.0} requests a second: hit ratio {steady:.3} steady, \
         {lowest:.3} at its lowest; {origin_load:.3} origin fetches a request at the most"
    );
    Ok(Cost {
        dip: steady - lowest,
        origin_load,
    })
}

/// A handoff spreads its misses over time, and a window is a number of requests. Beside other tests,
/// the load gets as little as a fifth of its rate, and the dip is that of a handoff a fifth as long.
#[test]
#[ignore = "needs a cluster"]
fn exclusive_a_handoff_spares_most_of_the_dip_of_switching_at_once() -> Result<()> {
    let measure = |duration: &str| {
        let mut cost = Cost::default();
        scenario(&format!("dip-{duration}"), |s| {
            grow(s, duration).map(|measured| cost = measured)
        })
        .map(|()| cost)
    };
    let (at_once, handed_off) = std::thread::scope(|threads| {
        let at_once = threads.spawn(|| measure("0s"));
        let handed_off = measure("60s");
        (at_once.join(), handed_off)
    });
    let at_once = at_once.ok().context("the run with 0s panicked")??;
    let handed_off = handed_off?;
    assert!(
        at_once.dip > 0.10,
        "switching at once cost only {at_once:?}"
    );
    assert!(
        handed_off.dip < at_once.dip / 2.0 && handed_off.origin_load < at_once.origin_load,
        "{handed_off:?} against {at_once:?}"
    );
    Ok(())
}

#[test]
#[ignore = "needs a cluster"]
fn a_rolling_restart_of_every_cache_fails_no_get() -> Result<()> {
    scenario("roll", |s| {
        let stack = Stack::start(s, &Layout::default())?;
        let owners = stack.agreed_owners(3)?;
        let old = s.list("pods", "app=varnish")?;
        stack.start_load(&Load::default())?;
        s.roll("statefulset/varnish")?;
        for (old, new) in old.iter().zip(s.ready_pods("app=varnish", 3)?) {
            assert_ne!(old["metadata"]["uid"], new["metadata"]["uid"]);
        }
        s.settled("varnish", 3)?;
        stack.await_owners(&owners)?;
        stack.finish_load().map(drop)
    })
}

/// Waits until a member has given up every key, and checks that the load then passes it by.
fn await_emptied(s: &Scenario, stack: &Stack, member: &str) -> Result<()> {
    s.await_phase(member, "Draining")?;
    let owners = stack.agreed_owners(2)?;
    assert!(owners.iter().all(|owner| owner != member));
    until("its share is nothing", || {
        let status = &s.get("cacheservers", member)?["status"];
        ensure!(
            status["share"].as_f64() == Some(0.0),
            "its status is {status}"
        );
        Ok(())
    })?;
    stack.await_requests(50)?;
    let answered = || anyhow::Ok(stack.progress()?.servers.get(member).copied());
    let before = answered()?;
    holds_for(Duration::from_secs(2), "it gets no request", || {
        ensure!(answered()? == before);
        Ok(())
    })
}

#[test]
#[ignore = "needs a cluster"]
fn a_member_is_emptied_by_drain_and_while_its_pod_terminates() -> Result<()> {
    scenario("drain", |s| {
        let stack = Stack::start_with(
            s,
            &Layout {
                linger: 200,
                ..Layout::default()
            },
            |caches| {
                caches["spec"]["template"]["spec"]["terminationGracePeriodSeconds"] = json!(210);
            },
        )?;
        let owners = stack.agreed_owners(3)?;
        stack.start_load(&Load::default())?;

        s.patch(
            "cacheservers",
            "varnish-0",
            &json!({"spec": {"drain": true}}),
        )?;
        await_emptied(s, &stack, "varnish-0")?;
        s.patch(
            "cacheservers",
            "varnish-0",
            &json!({"spec": {"drain": false}}),
        )?;
        s.settled("varnish", 3)?;
        stack.await_owners(&owners)?;

        s.scale("statefulsets", "varnish", 2)?;
        await_emptied(s, &stack, "varnish-2")?;
        let pod = s.get("pods", "varnish-2")?;
        assert!(pod["status"]["containerStatuses"][0]["state"]["running"].is_object());
        stack.finish_load().map(drop)
    })
}

#[test]
#[ignore = "needs a cluster"]
fn weights_follow_memory_limits_unless_the_user_says_otherwise() -> Result<()> {
    scenario("weights", |s| {
        let pool = json!({"weights": {"fromMemoryLimit": true}, "handoff": {"duration": "0s"}});
        let stack = Stack::start(
            s,
            &Layout {
                caches: 1,
                clients: 1,
                pool,
                ..Layout::default()
            },
        )?;
        let [_, _, mut large] = manifests::varnish(1, 16, 0)?;
        large["metadata"]["name"] = json!("large");
        large["spec"]["template"]["spec"]["containers"][0]["resources"]["limits"]["memory"] =
            json!("768Mi");
        s.apply(&[large])?;

        let await_share = |weight: u32, share: f64| {
            until(&format!("large-0 has {share} of the keys"), || {
                let members = s.settled("varnish", 2)?;
                let large = &members[0];
                ensure!(
                    api::name(large) == "large-0" && large["status"]["weight"] == weight,
                    "{large}"
                );
                let owners = stack.clients[0].owners(600)?;
                let measured =
                    owners.iter().filter(|owner| *owner == "large-0").count() as f64 / 600.0;
                // Four standard deviations.
                ensure!((measured - share).abs() < 0.08, "it has {measured}");
                Ok(())
            })
        };
        // The example's limit is 256Mi.
        await_share(768, 0.75)?;
        s.patch("cacheservers", "large-0", &json!({"spec": {"weight": 128}}))?;
        await_share(128, 1.0 / 3.0)
    })
}
