//! What real caches say of a hit, against what their origin saw.

use std::{thread::sleep, time::Duration};

use anyhow::{Result, ensure};
use hitlane_e2e::{sandboxed, until};
use http::StatusCode;

use crate::cache::{self, FIRST, varnish_that};
use crate::hitlane::{Local, SIDECAR, Sidecar, metric, sidecar};
use crate::pool::{NGINX, Pool, Start};
use crate::sandbox::Process;
use crate::site::Object;
use crate::web::{Origin, ask, get, send};

const RESULTS: [&str; 4] = ["hit", "miss", "uncacheable", "unknown"];

fn counts() -> Result<Vec<u64>> {
    RESULTS
        .iter()
        .map(|result| metric("requests_total", result))
        .collect()
}

/// Fetches `target`, checks the sidecar's cache status against the origin's record, and returns it.
fn status(origin: &Origin, target: &str) -> Result<&'static str> {
    let before = counts()?;
    let answer = get(SIDECAR, target)?;
    let after = counts()?;
    let said: Vec<_> = (0..RESULTS.len())
        .filter(|&n| after[n] > before[n])
        .map(|n| RESULTS[n])
        .collect();
    let truth = match origin
        .take_answers()
        .iter()
        .any(|(_, status)| *status == StatusCode::OK)
    {
        true if target.starts_with("/private/") => "uncacheable",
        true => "miss",
        false => "hit",
    };
    ensure!(
        said == [truth],
        "{target} was a {truth}, but was read as {said:?}: {answer:?}"
    );
    Ok(truth)
}

/// `after_expiry` is the cache status on an unchanged object: a hit if the cache revalidates.
fn check(start: fn() -> Result<Process>, after_expiry: &str) -> Result<()> {
    let origin = Origin::start()?;
    let _cache = start()?;
    until("the cache serves", || get(FIRST, "/private/ready"))?;
    let _local = Local::with_one_member("{}")?;
    let _sidecar = sidecar("assets")?;
    origin.take_answers();

    for (target, first, second) in [
        ("/objects/1", "miss", "hit"),
        ("/private/1", "uncacheable", "uncacheable"),
        ("/boastful/1", "miss", "hit"),
    ] {
        ensure!(status(&origin, target)? == first, "{target}, first");
        // A cache may answer before it has finished storing.
        until(&format!("{target} is a {second}"), || {
            let status = status(&origin, target);
            ensure!(!status.as_ref().is_ok_and(|status| *status != second));
            Ok(status)
        })??;
    }
    ensure!(
        [
            status(&origin, "/brief/1")?,
            status(&origin, "/changing/1")?
        ] == ["miss"; 2]
    );
    sleep(Duration::from_secs(4));
    ensure!(status(&origin, "/brief/1")? == after_expiry);
    ensure!(status(&origin, "/changing/1")? == "miss");

    let ping = send(
        FIRST,
        "OPTIONS",
        "*",
        &[("max-forwards", "0"), ("user-agent", "hitlane-ping")],
    )?;
    println!(
        "  {} answers a ping with {}",
        std::thread::current().name().unwrap_or_default(),
        ping.status
    );
    ensure!(
        origin.take_answers().is_empty(),
        "the liveness ping reached the origin: {ping:?}"
    );
    Ok(())
}

#[sandboxed]
fn varnish() -> Result<()> {
    // In grace Varnish has a hit while it fetches, and the origin's record cannot tell.
    check(|| cache::varnish("-p default_grace=0"), "miss")
}

#[sandboxed]
fn nginx() -> Result<()> {
    check(|| cache::member("a", FIRST), "miss")
}

#[sandboxed]
fn nginx_that_revalidates() -> Result<()> {
    check(
        || {
            cache::nginx(
                "a",
                FIRST,
                &format!("listen {FIRST}; proxy_cache_revalidate on;"),
            )
        },
        "hit",
    )
}

#[sandboxed]
fn traffic_server() -> Result<()> {
    check(cache::traffic_server, "hit")
}

#[sandboxed]
fn squid() -> Result<()> {
    check(cache::squid, "hit")
}

/// The origin is behind another cache, whose cache status the member stores with the object.
fn stored_signals_are_not_read(member: Start) -> Result<()> {
    let stored = [
        ("cf-cache-status", "MISS"),
        ("x-varnish", "32770"),
        ("cache-status", "cdn; fwd=uri-miss"),
        ("x-cache", "Miss from cloudfront"),
        ("cf-cache-status", "HIT"),
        ("x-varnish", "32770 3"),
        ("cache-status", "cdn; hit"),
    ];
    let pool = Pool::start(member, 1, 0)?;
    until("the cache serves", || get(FIRST, "/ready"))?;
    for (number, (name, value)) in (0..).zip(stored) {
        let sidecar = Sidecar::start(number, "assets", "")?;
        let path = format!("/{number}");
        let headers = vec![(name, value.into())];
        pool.site.define(&path, Object::default().headers(headers));
        for _ in 0..301 {
            get(&sidecar.address, &path)?;
        }
        let count = |result| sidecar.metric("requests_total", result);
        assert_eq!((count("miss")?, count("hit")?), (1, 300), "{name}: {value}");
    }
    Ok(())
}

#[sandboxed]
fn nginx_behind_a_cdn() -> Result<()> {
    stored_signals_are_not_read(NGINX)
}

#[sandboxed]
fn varnish_behind_a_cdn() -> Result<()> {
    stored_signals_are_not_read(cache::varnish_for_writes)
}

/// Reads 50 objects twice each. Gives the origin's fetches, and the sidecar's [`RESULTS`].
fn read_twice(member: Start, object: &Object, more: &[(&str, &str)]) -> Result<(usize, Vec<u64>)> {
    let pool = Pool::start(member, 2, 1)?;
    for path in (0..100).map(|n| format!("/objects/{}", n / 2)) {
        pool.site.define(&path, object.clone());
        let response = ask(pool.front(), "GET", &path, more)?;
        ensure!(response.status == 200);
    }
    Ok((pool.site.fetches_under("/objects/"), counts()?))
}

/// The first miss looks uncacheable until its object has a hit. Status then counts it as a miss too.
const HALF_ARE_MISSES: [u64; 4] = [50, 49, 1, 0];

#[sandboxed]
fn varnish_that_tells_browsers_not_to_store_what_it_stores() -> Result<()> {
    const RULES: &str = r#"sub vcl_deliver { set resp.http.Cache-Control = "no-store"; }"#;
    let member: Start = |name, at| varnish_that(name, at, RULES);
    let found = read_twice(member, &Object::default(), &[])?;
    assert_eq!(found, (50, HALF_ARE_MISSES.into()));
    Ok(())
}

#[sandboxed]
fn varnish_that_says_no_store_of_what_it_stores_and_of_what_it_passes() -> Result<()> {
    const RULES: &str = r#"sub vcl_recv { if (req.url ~ "^/cart") { return (pass); } }
        sub vcl_deliver { set resp.http.Cache-Control = "no-store"; }"#;
    let pool = Pool::start(|name, at| varnish_that(name, at, RULES), 2, 1)?;
    let page = Object::default().takes_ranges(false);
    pool.site.define("/cart", page);
    for path in (0..100).flat_map(|n| [format!("/objects/{}", n / 2), "/cart".into()]) {
        get(pool.front(), &path)?;
    }
    assert_eq!(counts()?, [50, 49, 101, 0]);
    Ok(())
}

#[sandboxed]
fn nginx_that_ignores_private() -> Result<()> {
    const RULES: &str = "proxy_ignore_headers Cache-Control; proxy_cache_valid 1h;";
    let private = Object::default().lifetime(0);
    let member: Start = |name, at| cache::nginx_that_purges(name, at, RULES);
    assert_eq!(
        read_twice(member, &private, &[])?,
        (50, HALF_ARE_MISSES.into())
    );
    Ok(())
}

#[sandboxed]
fn varnish_that_passes_a_cookie() -> Result<()> {
    let member: Start = |name, at| varnish_that(name, at, "");
    let page = Object::default().takes_ranges(false);
    let found = read_twice(member, &page, &[("cookie", "a=1")])?;
    assert_eq!(found, (100, vec![0, 0, 100, 0]));
    Ok(())
}
