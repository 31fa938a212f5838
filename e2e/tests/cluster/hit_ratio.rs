//! The main job: several caches behave as one.

use anyhow::{Context, Result, ensure};
use hitlane_e2e::testbed::{Fetch, OBJECT_BYTES};
use hitlane_e2e::{Layout, Scenario, Stack, scenario, until};
use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};

const MEBIBYTES: u32 = 2;
/// Three times what one cache holds.
const OBJECTS: u64 = 3 * ((MEBIBYTES as u64) << 20) / OBJECT_BYTES as u64;
const READS: u64 = 5;

/// Reads every object `READS` times, each time in a new order and through the next client, and
/// returns the origin's fetches for each object.
fn fetches_per_object(stack: &Stack, request: impl Fn(u64) -> Fetch) -> Result<f64> {
    let before = stack.origin.fetches()?;
    let mut random = StdRng::seed_from_u64(1);
    let mut objects: Vec<_> = (0..OBJECTS).collect();
    for client in stack.clients.iter().cycle().take(READS as usize) {
        objects.shuffle(&mut random);
        for answer in client.fetch_all(objects.iter().map(|object| request(*object)))? {
            ensure!(answer.status == 200, "{answer:?}");
        }
    }
    Ok((stack.origin.fetches()? - before) as f64 / OBJECTS as f64)
}

#[scenario("hit-ratio")]
fn the_origin_is_asked_once_for_each_object_and_status_says_so(s: &Scenario) -> Result<()> {
    let layout = Layout::default().caches(4).mebibytes(MEBIBYTES).clients(3);
    let stack = Stack::start(s, &layout)?;

    let pooled = fetches_per_object(&stack, Fetch::object)?;
    assert!((1.0..1.05).contains(&pooled), "{pooled} fetches an object");

    let counted = 1.0 - pooled / READS as f64;
    let reported = until("status agrees with the origin's count", || {
        let status = &s.get("contentpools", "varnish")?["status"];
        let reported = status["hitRatio"].as_f64().context("no hit ratio")?;
        ensure!(
            (reported - counted).abs() <= 0.02,
            "{reported}, against {counted}"
        );
        ensure!(status["clients"] == 3, "{} clients", status["clients"]);
        Ok(reported)
    })?;

    // New objects, and a connection for each request, since a Service balances connections.
    let plain = fetches_per_object(&stack, |object| {
        Fetch::object(OBJECTS + object)
            .via("http://varnish")
            .header("connection", "close")
    })?;
    println!("fetches an object: {pooled:.2} through sidecars, {plain:.2} through a Service");
    println!("hit ratio: {reported:.3} in status, {counted:.3} by the origin's count");
    assert!(plain >= 2.0 * pooled, "{plain} against {pooled}");
    Ok(())
}
