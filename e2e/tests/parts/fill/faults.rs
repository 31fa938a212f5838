//! Whatever is wrong with a peer or the agent, the client gets its response from the origin.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hitlane_e2e::{sandboxed, until, until_true};

use super::{ensure_fetches, move_keys, on_both_caches, page, pair, zones};
use crate::copies::together;
use crate::hitlane::Sidecar;
use crate::link::{Fault, Link};
use crate::pool::{AGENT, Pool, Start, address};
use crate::sandbox::{Process, written};
use crate::site::{Object, Validator};
use crate::web::{HOST, get, get_with};
use crate::{agent, cache};

on_both_caches!(
    a_peer_that_is_frozen_or_dead_fails_no_request,
    a_body_that_breaks_off_is_finished_from_the_origin,
    a_missing_agent_costs_nothing,
    a_slow_origin_is_waited_for_and_a_frozen_owner_is_not,
    a_peek_does_not_wait_for_a_fetch,
    members_that_are_sent_through_each_other_do_not_deadlock,
    timed_a_frozen_peer_costs_a_short_wait,
    timed_a_frozen_owner_costs_a_short_wait,
);

const AT_ONCE: &str = "{fill: {}, handoff: {duration: 0s}}";

/// A GET that must give a whole object.
fn get_whole(front: &str, path: &str) -> Result<()> {
    get(front, path)?.version().map(drop)
}

/// Freezes a source, and reads new objects. Only the first few may wait for it.
fn time_reads(pool: &Pool, frozen: usize) -> Result<()> {
    // The agent's limit for a search, and as much again.
    const LONGEST_WAIT: Duration = Duration::from_secs(4);
    pool.processes[&frozen].signal("STOP")?;
    let started = Instant::now();
    for path in (0..40).map(|n| format!("/objects/{n}")) {
        let asked = Instant::now();
        get_whole(pool.front(), &path)?;
        ensure!(asked.elapsed() < LONGEST_WAIT, "{:?}", asked.elapsed());
    }
    ensure!(started.elapsed() < Duration::from_secs(10) && pool.fills("failed")? > 0);
    Ok(())
}

fn timed_a_frozen_peer_costs_a_short_wait(member: Start) -> Result<()> {
    let mut pool = pair(member)?;
    move_keys(&mut pool)?;
    time_reads(&pool, 0)
}

fn timed_a_frozen_owner_costs_a_short_wait(member: Start) -> Result<()> {
    time_reads(&zones(member, 1)?, 1)
}

/// As [`pair`], with the agent of `m0` behind a link.
pub fn pair_with_link(member: Start) -> Result<(Pool, Link)> {
    let pool = Pool::apart(AT_ONCE)?;
    let link = Link::start(&agent::of(&address(0)), agent::BEHIND_LINK)?;
    agent::set_behind_link();
    let mut pool = pool.with(member, 1, 1)?;
    pool.run(1, member)?;
    pool.await_filling([0])?;
    Ok((pool, link))
}

fn a_peer_that_is_frozen_or_dead_fails_no_request(member: Start) -> Result<()> {
    let (mut pool, link) = pair_with_link(member)?;
    move_keys(&mut pool)?;
    link.set(Fault::Stall(0));
    together(20, |_| get_whole(pool.front(), "/herd"))?;
    ensure_fetches(&pool, "/herd", 1)?;
    (0..40).try_for_each(|n| get_whole(pool.front(), &format!("/frozen/{n}")))?;
    link.set(Fault::None);
    pool.stop(0)?;
    pool.agents.remove(&0);
    (0..40).try_for_each(|n| get_whole(pool.front(), &format!("/dead/{n}")))?;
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
            Object::default().bytes(bytes).validator(Validator::None),
        );
        get(pool.front(), path)?;
    }
    move_keys(&mut pool)?;

    let fills = pool.fills("filled")?;
    let mut spares = 0..;
    // Each break leaves the peer alone for a while.
    let mut await_peer = || {
        link.set(Fault::None);
        until_true("the peer is asked again", || {
            let missed = pool.fills("missed")?;
            get(pool.front(), &format!("/spare/{:?}", spares.next()))?;
            Ok(pool.fills("missed")? > missed)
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

fn a_missing_agent_costs_nothing(member: Start) -> Result<()> {
    let mut pool = Pool::new(AT_ONCE, "")?.with(member, 1, 1)?;
    pool.run(1, member)?;
    move_keys(&mut pool)?;
    for _ in 0..2 {
        (0..20).try_for_each(|n| get_whole(pool.front(), &format!("/objects/{n}")))?;
    }
    ensure_fetches(&pool, "/objects/", 20)?;
    ensure!(pool.site.leaks() == 0);
    pool.await_log("member m1 cannot fill: no agent")
}

fn a_slow_origin_is_waited_for_and_a_frozen_owner_is_not(member: Start) -> Result<()> {
    let pool = zones(member, 1)?;
    let slow = Object::default().delay(Duration::from_millis(4200));
    pool.site.define("/slow", slow);
    together(9, |n| get(&pool.sidecars[n % 3].address, "/slow"))?;
    ensure_fetches(&pool, "/slow", 1)?;

    pool.processes[&1].signal("STOP")?;
    (0..20).try_for_each(|n| get_whole(pool.front(), &format!("/objects/{n}")))?;
    ensure!(pool.fills("failed")? > 0);
    Ok(())
}

/// Otherwise two members that ask each other would wait for each other.
fn a_peek_does_not_wait_for_a_fetch(member: Start) -> Result<()> {
    let mut pool = pair(member)?;
    move_keys(&mut pool)?;
    let slow = Object::default().delay(Duration::from_secs(3));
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
        AGENT,
    )?;
    let give_all_to = |pool: &mut Pool, owner: usize| {
        pool.set([owner], &format!("zone: z{owner}, weight: 1000000"))?;
        pool.set([1 - owner], &format!("zone: z{}, weight: 1", 1 - owner))
    };
    let mut probes = 0..;
    let mut await_through = |pool: &Pool, sidecar: &Sidecar| {
        until_true("its misses go through the other zone", || {
            let before = pool.fills("fetched")?;
            get(
                &sidecar.address,
                &format!("/probe/{}", probes.next().unwrap_or(0)),
            )?;
            Ok(pool.fills("fetched")? > before)
        })
    };
    (0..2).try_for_each(|n| pool.run(n, member))?;
    give_all_to(&mut pool, 0)?;
    let (cut_off, link) = Sidecar::behind_link("--zone z1")?;
    await_through(&pool, &cut_off)?;
    link.set(Fault::Stall(0));
    give_all_to(&mut pool, 1)?;
    let current = Sidecar::start(0, "assets", "--zone z0")?;
    await_through(&pool, &current)?;

    let missed = pool.fills("missed")?;
    // Both members have missed before either's agent hears of it.
    pool.control_plane()?.signal("STOP")?;
    together(3, |n| match [&current, &cut_off].get(n) {
        Some(sidecar) => get_whole(&sidecar.address, "/both"),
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
    ensure!(
        !is_varnish || pool.fills("missed")? > missed,
        "they never met"
    );
    Ok(())
}

fn stock_varnish(name: &str, address: &str) -> Result<Process> {
    let vcl = include_str!("../caches/shop.vcl").replace("include ", "# ");
    cache::varnish_with(name, address, &vcl, "")
}

#[sandboxed]
fn only_members_that_are_configured_move_at_once() -> Result<()> {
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
    until_true("the configured one is in service", || {
        get(pool.front(), "/busy")?;
        Ok(written("local.log")?.contains("m2 is active"))
    })?;
    let configured = share(&pool, "m2")?;
    let stock = share(&pool, "m3")?;
    ensure!(configured > 0.2 && stock < 0.12, "{configured} and {stock}");
    pool.await_log("member m3 is warming")
}

#[sandboxed]
fn a_peer_that_is_not_configured_is_not_filled_from() -> Result<()> {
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
    get_with(&address(0), "/page", &[("cookie", "u=1")])?;
    for user in ["u=2", "u=3"] {
        let page = get_with(pool.front(), "/page", &[("cookie", user)])?.body;
        ensure!(page == format!("<p>hello {user}</p>"), "{page}");
    }
    ensure!(pool.fills("filled")? == fills);
    ensure_fetches(&pool, "/page", 2)
}
