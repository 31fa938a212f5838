//! The origin sees each object once, whatever happens to the pool.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hitlane_e2e::until_true;

use super::{ensure_fetches, move_keys, on_both_caches, pair, zones};
use crate::copies::together;
use crate::hitlane::Sidecar;
use crate::pool::{Pool, Start};
use crate::sandbox::written;
use crate::site::Object;
use crate::web::{get, get_with};

on_both_caches!(
    timed_newcomers_take_their_share_at_once_and_fetch_nothing,
    timed_a_live_segment_is_spread_and_fetched_once,
    zones_share_one_fetch,
    a_rolling_restart_and_a_change_of_weight_fetch_nothing,
    a_member_that_crashed_is_filled_by_its_stand_ins,
    hints_outlive_the_control_plane_and_the_sidecar,
);

/// Reads so many objects with a cookie, and gives the share of each member.
fn read_all(front: &str, objects: usize) -> Result<BTreeMap<String, f64>> {
    let mut shares = BTreeMap::new();
    for n in 0..objects {
        let answer = get_with(front, &format!("/objects/{n}"), &[("cookie", "_ga=1")])?;
        answer.version()?;
        *shares.entry(answer.member()?).or_default() += 1.0 / objects as f64;
    }
    Ok(shares)
}

fn timed_newcomers_take_their_share_at_once_and_fetch_nothing(member: Start) -> Result<()> {
    let mut pool = Pool::filling(member, 4, 1)?;
    (4..8).try_for_each(|n| pool.run(n, member))?;
    // A pool that has only just started takes newcomers at once with no fill.
    let started = Instant::now();
    while started.elapsed() < Duration::from_secs(11) {
        read_all(pool.front(), 1000)?;
    }
    ensure_fetches(&pool, "/objects/", 1000)?;

    pool.set(4..8, "")?;
    let scaled = Instant::now();
    while scaled.elapsed() < Duration::from_secs(5) {
        read_all(pool.front(), 100)?;
    }
    let shares = read_all(pool.front(), 1000)?;
    let share: f64 = shares
        .range("m4".to_owned()..)
        .map(|(_, share)| share)
        .sum();
    let again = pool.site.fetches_under("/objects/") - 1000;
    println!("  after 5 s the newcomers have {share:.2}, and {again} of 1000 were fetched again");
    ensure!(share >= 0.42 && again <= 5);
    let fills = pool.metric("requests_total", "fill")?;
    ensure!(
        fills >= 420 && fills == pool.fills("filled")?,
        "{fills} fills"
    );
    ensure!(pool.metric("copies_total", "")? == 0 && pool.site.leaks() == 0);
    Ok(())
}

fn timed_a_live_segment_is_spread_and_fetched_once(member: Start) -> Result<()> {
    const SEGMENTS: usize = 8;
    let pool = Pool::filling(member, 8, 1)?;
    let mut loads = BTreeMap::<String, f64>::new();
    for path in (0..SEGMENTS).map(|n| format!("/live/{n}.ts")) {
        let segment = Object::default().bytes(64 << 10).lifetime(30);
        pool.site.define(&path, segment);
        let watch = |_| {
            (0..75)
                .map(|_| get(pool.front(), &path)?.member())
                .collect::<Result<Vec<_>>>()
        };
        for member in together(8, watch)?.into_iter().flatten() {
            *loads.entry(member).or_default() += 1.0;
        }
    }
    let peak = loads.values().fold(0.0, |a: f64, b| a.max(*b)) * 8.0 / loads.values().sum::<f64>();
    let fetches = pool.site.fetches_under("/live/") as f64 / SEGMENTS as f64;
    println!("  {fetches:.2} fetches a segment, and peak/mean {peak:.2}");
    ensure!(fetches <= 1.05 && peak <= 1.2, "{loads:?}");
    Ok(())
}

fn zones_share_one_fetch(member: Start) -> Result<()> {
    const OBJECTS: usize = 300;
    let pool = zones(member, 2)?;
    for _ in 0..3 {
        // The zones ask for each object at about the same time.
        let shares = together(3, |zone| read_all(&pool.sidecars[zone].address, OBJECTS))?;
        for (zone, shares) in shares.iter().enumerate() {
            let own = [2 * zone, 2 * zone + 1].map(|n| format!("m{n}"));
            ensure!(shares.keys().filter(|name| own.contains(name)).count() == 2);
        }
    }
    let fetches = pool.site.fetches_under("/objects/") as f64 / OBJECTS as f64;
    println!("  {fetches:.3} fetches an object");
    ensure!(fetches <= 1.01 && pool.metric("cross_zone_requests_total", "")? == 0);
    // By now each zone has its own copy.
    let hits = pool.metric("requests_total", "hit")?;
    together(3, |zone| read_all(&pool.sidecars[zone].address, OBJECTS))?;
    ensure!(pool.metric("requests_total", "hit")? - hits == 3 * OBJECTS as u64);
    ensure!(pool.site.leaks() == 0);
    Ok(())
}

fn a_rolling_restart_and_a_change_of_weight_fetch_nothing(member: Start) -> Result<()> {
    let mut pool = Pool::filling(member, 3, 1)?;
    read_all(pool.front(), 200)?;
    for n in 0..3 {
        pool.set([n], "drain: true")?;
        pool.await_serving(&Vec::from_iter((0..3).filter(|other| *other != n)))?;
        read_all(pool.front(), 200)?;
        pool.run(n, member)?;
        pool.set([n], "")?;
        pool.await_serving(&[0, 1, 2])?;
    }
    pool.set([0], "weight: 400")?;
    until_true("the weight has changed", || {
        Ok(read_all(pool.front(), 200)?["m0"] > 0.55)
    })?;
    ensure_fetches(&pool, "/objects/", 200)
}

fn a_member_that_crashed_is_filled_by_its_stand_ins(member: Start) -> Result<()> {
    let mut pool = Pool::filling(member, 3, 1)?;
    pool.stop(0)?;
    pool.await_log("member m0 is down")?;
    read_all(pool.front(), 200)?;
    pool.run(0, member)?;
    pool.await_serving(&[0, 1, 2])?;
    ensure!(read_all(pool.front(), 200)?.contains_key("m0"));
    ensure_fetches(&pool, "/objects/", 200)
}

fn hints_outlive_the_control_plane_and_the_sidecar(member: Start) -> Result<()> {
    let mut pool = pair(member)?;
    read_all(pool.front(), 50)?;
    move_keys(&mut pool)?;
    pool.sidecars.clear();
    pool.restart_control_plane()?;
    pool.sidecars
        .push(Sidecar::start(0, "assets", "--access-log")?);
    ensure!(read_all(pool.front(), 50)?.keys().eq(["m1"]));
    let log = written("sidecar.log")?;
    ensure!(log.matches("result=\"fill\"").count() == 50, "{log}");
    ensure_fetches(&pool, "/objects/", 50)
}
