//! Whatever is wrong with a peer or the listener, the client gets its response from the origin.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::link::{Fault, Link};
use super::{ensure_fetches, move_keys, on_both_caches, page, pair, zones};
use crate::cache;
use crate::copies::together;
use crate::hitlane::Sidecar;
use crate::pool::{LISTENER, Pool, Start, address};
use crate::sandbox::{Process, sandbox, until};
use crate::site::{Object, Validator};
use crate::web::{HOST, get};

on_both_caches!(
    a_peer_that_is_frozen_or_dead_costs_a_short_wait,
    a_body_that_breaks_off_is_finished_from_the_origin,
    a_missing_listener_costs_nothing,
    a_slow_origin_is_waited_for_and_a_frozen_owner_is_not,
    a_peek_does_not_wait_for_a_fetch,
    members_that_are_sent_through_each_other_do_not_deadlock,
);

const AT_ONCE: &str = "{fill: {}, handoff: {duration: 0s}}";

/// The longest that a fault may hold a request up: the listener's limit for a search, and as much again.
const BOUND: Duration = Duration::from_secs(4);

fn get_soon(front: &str, path: &str) -> Result<()> {
    let asked = Instant::now();
    get(front, path)?.version()?;
    ensure!(asked.elapsed() < BOUND, "{path} took {:?}", asked.elapsed());
    Ok(())
}

/// As [`pair`], with `m0` behind a link.
pub fn pair_with_link(member: Start) -> Result<(Pool, Link)> {
    const BEHIND: &str = "127.0.0.99:8080";
    let mut pool = Pool::new(AT_ONCE, LISTENER)?;
    pool.processes.insert(0, member("m0", BEHIND)?);
    let link = Link::start(&address(0), BEHIND)?;
    pool.run(1, member)?;
    pool.set([0], "")?;
    pool.sidecars.push(Sidecar::start(0, "assets", "")?);
    Ok((pool, link))
}

fn a_peer_that_is_frozen_or_dead_costs_a_short_wait(member: Start) -> Result<()> {
    let (mut pool, link) = pair_with_link(member)?;
    move_keys(&mut pool)?;
    link.set(Fault::Stall(0));
    together(20, |_| get_soon(pool.front(), "/herd"))?;
    ensure_fetches(&pool, "/herd", 1)?;
    // It is then left alone, so these do not wait a second each.
    let started = Instant::now();
    (0..40).try_for_each(|n| get_soon(pool.front(), &format!("/frozen/{n}")))?;
    ensure!(started.elapsed() < Duration::from_secs(10));
    link.set(Fault::None);
    pool.stop(0)?;
    (0..40).try_for_each(|n| get_soon(pool.front(), &format!("/dead/{n}")))?;
    ensure!(pool.fills("failed")? >= 40 && pool.metric("ejections_total", "")? == 0);
    Ok(())
}

fn a_body_that_breaks_off_is_finished_from_the_origin(member: Start) -> Result<()> {
    let (mut pool, link) = pair_with_link(member)?;
    let cases = [
        ("/cut/large", 2 << 20, Fault::Cut(500_000)),
        ("/cut/stalled", 2 << 20, Fault::Stall(500_000)),
        ("/cut/small", 16 << 10, Fault::Cut(8000)),
    ];
    for (path, bytes, _) in cases
        .into_iter()
        .chain([("/changed", 2 << 20, Fault::None)])
    {
        pool.site.define(
            path,
            Object {
                bytes,
                validator: Validator::None,
                ..Object::default()
            },
        );
        get(pool.front(), path)?;
    }
    move_keys(&mut pool)?;

    let fills = pool.fills("filled")?;
    let mut spares = 0..;
    // Each break leaves the peer alone for a while.
    let mut await_peer = || {
        link.set(Fault::None);
        until("the peer is asked again", || {
            let missed = pool.fills("missed")?;
            get(pool.front(), &format!("/spare/{:?}", spares.next()))?;
            ensure!(pool.fills("missed")? > missed);
            Ok(())
        })
    };

    // Two versions are never joined. This client alone loses, as it would if one cache's fetch broke.
    pool.site.change(HOST, "/changed");
    link.set(Fault::Stall(500_000));
    ensure!(get(pool.front(), "/changed").is_err());
    ensure!(get(pool.front(), "/changed")?.version()? == 1);

    pool.await_log("cannot fill from a member")?;

    for (path, bytes, fault) in cases {
        await_peer()?;
        link.set(fault);
        // The second round reads what was stored.
        for clients in [4, 1] {
            for answer in together(clients, |_| get(pool.front(), path))? {
                ensure!(
                    answer.body.len() == bytes && answer.version()? == 0,
                    "{path}"
                );
            }
        }
        ensure_fetches(&pool, path, 2)?;
    }
    ensure!(pool.fills("filled")? >= fills + 3 && pool.metric("ejections_total", "")? == 0);
    Ok(())
}

fn a_missing_listener_costs_nothing(member: Start) -> Result<()> {
    let mut pool = Pool::new(AT_ONCE, "")?.with(member, 1, 1)?;
    pool.run(1, member)?;
    move_keys(&mut pool)?;
    for _ in 0..2 {
        (0..20).try_for_each(|n| get_soon(pool.front(), &format!("/objects/{n}")))?;
    }
    ensure_fetches(&pool, "/objects/", 20)?;
    ensure!(pool.site.leaks() == 0);
    pool.await_log("member m1 cannot fill: no fill listener")
}

fn a_slow_origin_is_waited_for_and_a_frozen_owner_is_not(member: Start) -> Result<()> {
    let pool = zones(member, 1)?;
    let slow = Object {
        delay: Duration::from_millis(4200),
        ..Object::default()
    };
    pool.site.define("/slow", slow);
    together(9, |n| get(&pool.sidecars[n % 3].address, "/slow"))?;
    ensure_fetches(&pool, "/slow", 1)?;

    pool.processes[&1].signal("STOP")?;
    (0..20).try_for_each(|n| get_soon(pool.front(), &format!("/objects/{n}")))?;
    ensure!(pool.fills("failed")? > 0);
    Ok(())
}

/// Otherwise two members that ask each other would wait for each other.
fn a_peek_does_not_wait_for_a_fetch(member: Start) -> Result<()> {
    let mut pool = pair(member)?;
    move_keys(&mut pool)?;
    let slow = Object {
        delay: Duration::from_secs(3),
        ..Object::default()
    };
    pool.site.define("/slow", slow);
    together(2, |n| match n {
        0 => get(&address(0), "/slow").map(drop),
        _ => {
            until("the former owner is fetching it", || {
                ensure_fetches(&pool, "/slow", 1)
            })?;
            get(pool.front(), "/slow").map(drop)
        }
    })?;
    ensure!(pool.fills("failed")? == 0, "a peek has waited");
    ensure_fetches(&pool, "/slow", 2)
}

/// One sidecar is cut off with a table in which the other member owns everything.
fn members_that_are_sent_through_each_other_do_not_deadlock(member: Start) -> Result<()> {
    let mut pool = Pool::new(
        "{fill: {}, locality: {mode: Always}, handoff: {duration: 0s}}",
        LISTENER,
    )?;
    let give_all_to = |pool: &mut Pool, owner: usize| {
        pool.set([owner], &format!("zone: z{owner}, weight: 1000000"))?;
        pool.set([1 - owner], &format!("zone: z{}, weight: 1", 1 - owner))
    };
    let mut probes = 0..;
    let mut await_through = |pool: &Pool, sidecar: &Sidecar| {
        until("its misses go through the other zone", || {
            let before = pool.fills("fetched")?;
            get(
                &sidecar.address,
                &format!("/probe/{}", probes.next().unwrap_or(0)),
            )?;
            ensure!(pool.fills("fetched")? > before);
            Ok(())
        })
    };
    (0..2).try_for_each(|n| pool.run(n, member))?;
    give_all_to(&mut pool, 0)?;
    let link = Link::start("127.0.0.1:18001", "127.0.0.1:18000")?;
    let cut_off = Sidecar::with_operator("127.0.0.1:18001", 1, "assets", "--zone z1")?;
    await_through(&pool, &cut_off)?;
    link.set(Fault::Stall(0));
    give_all_to(&mut pool, 1)?;
    let current = Sidecar::start(0, "assets", "--zone z0")?;
    await_through(&pool, &current)?;

    // Both members have missed before either's listener hears of it.
    pool.control_plane()?.signal("STOP")?;
    together(3, |n| match [&current, &cut_off].get(n) {
        Some(sidecar) => get_soon(&sidecar.address, "/both"),
        None => {
            std::thread::sleep(Duration::from_millis(300));
            pool.control_plane()?.signal("CONT")
        }
    })?;
    ensure!(pool.site.fetches_under("/both") <= 2);
    // nginx holds no lock while it waits for the owner, so it has no circle to break.
    let is_varnish = get(&current.address, "/both")?
        .headers
        .contains_key("x-varnish");
    ensure!(!is_varnish || pool.fills("failed")? > 0, "they never met");
    Ok(())
}

fn stock_varnish(name: &str, address: &str) -> Result<Process> {
    let vcl = include_str!("../caches/shop.vcl").replace("include ", "# ");
    cache::varnish_with(name, address, &vcl, "")
}

#[test]
#[ignore = "run by e2e/run"]
fn only_members_that_are_configured_move_at_once() -> Result<()> {
    sandbox(|| {
        let mut pool = Pool::filling(super::varnish, 2, 1)?;
        pool.run(2, super::varnish)?;
        pool.run(3, stock_varnish)?;
        let share = |pool: &Pool, name: &str| {
            let member = |n| get(pool.front(), &format!("/objects/{n}"))?.member();
            let members = (0..400).map(member).collect::<Result<Vec<_>>>()?;
            anyhow::Ok(crate::web::count(&members, name) as f64 / 400.0)
        };
        let started = Instant::now();
        while started.elapsed() < Duration::from_secs(11) {
            share(&pool, "m0")?;
        }
        pool.set([2, 3], "")?;
        pool.await_log("member m3 cannot fill: it lacks")?;
        until("the configured one is in service", || {
            get(pool.front(), "/busy")?;
            ensure!(
                std::fs::read_to_string(crate::sandbox::path("local.log"))?
                    .contains("m2 is active")
            );
            Ok(())
        })?;
        let configured = share(&pool, "m2")?;
        let stock = share(&pool, "m3")?;
        ensure!(configured > 0.2 && stock < 0.12, "{configured} and {stock}");
        pool.await_log("member m3 is warming")
    })
}

#[test]
#[ignore = "run by e2e/run"]
fn a_peer_that_is_not_configured_is_not_filled_from() -> Result<()> {
    sandbox(|| {
        let mut pool = pair(super::varnish)?;
        move_keys(&mut pool)?;
        pool.await_log("member m0 can fill")?;
        pool.run(0, stock_varnish)?;
        let fills = pool.fills("filled")?;
        pool.site.define(
            "/page",
            page(r#"<p><esi:include src="/personal"/></p>"#, 3600),
        );
        pool.site.define("/personal", page("hello COOKIE", 0));
        super::get_with(&address(0), "/page", &[("cookie", "u=1")])?;
        for user in ["u=2", "u=3"] {
            let page = super::get_with(pool.front(), "/page", &[("cookie", user)])?.body;
            ensure!(page == format!("<p>hello {user}</p>"), "{page}");
        }
        ensure!(pool.fills("filled")? == fills);
        ensure_fetches(&pool, "/page", 2)
    })
}
