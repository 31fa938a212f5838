//! A member that drains hands its objects over, with no client's help.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hitlane_e2e::{sandboxed, until_true, until_within};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::faults::pair_with_link;
use super::{ensure_fetches, on_both_caches};
use crate::copies::together;
use crate::link::Fault;
use crate::pool::{Pool, Start, address};
use crate::sandbox::{edit, written};
use crate::site::Object;
use crate::web::{get, get_all, get_with};
use crate::{agent, cache};

on_both_caches!(
    variants_move_with_no_traffic,
    every_member_is_replaced_under_light_traffic,
    a_leaver_that_is_killed_loses_only_what_had_not_moved,
    a_receiver_that_is_killed_is_passed_over,
    an_agent_that_restarts_still_knows_the_objects,
    a_dead_agent_leaves_its_cache_in_service,
);

fn start(member: Start, members: usize) -> Result<Pool> {
    let pool = Pool::apart("{fill: {}}")?.with(member, members, 1)?;
    pool.await_filling(0..members)?;
    Ok(pool)
}

fn read_all(front: &str, objects: usize) -> Result<()> {
    let read = |n| get(front, &format!("/o/{n}"))?.version().map(drop);
    together(4, |first| (first..objects).step_by(4).try_for_each(read)).map(drop)
}

fn add(pool: &mut Pool, number: usize, member: Start) -> Result<()> {
    pool.run(number, member)?;
    pool.set([number], "")?;
    pool.await_filling([number])
}

/// Ends a member as soon as the log says that this is safe.
fn retire(pool: &mut Pool, number: usize) -> Result<()> {
    pool.set([number], "drain: true")?;
    until_within(Duration::from_secs(900), "it is drained", || {
        ensure!(pool.has_logged(&format!("member m{number} is drained"))?);
        Ok(())
    })?;
    kill(pool, number)
}

fn kill(pool: &mut Pool, number: usize) -> Result<()> {
    pool.processes[&number].signal("KILL")?;
    pool.processes.remove(&number);
    pool.agents.remove(&number);
    pool.remove(number)
}

fn moved(pool: &Pool) -> Result<usize> {
    Ok(pool.agent_metric("transferred_objects_total", "")? as usize)
}

fn variants_move_with_no_traffic(member: Start) -> Result<()> {
    let mut pool = start(member, 2)?;
    let read_all = |pool: &Pool| {
        for path in (0..60).map(|n| format!("/o/{n}")) {
            pool.site.define(&path, Object::default().varies(true));
            for language in ["de", "en", "fr"] {
                let headers = [("accept-language", language), ("cookie", "_ga=1")];
                ensure!(language.starts_with(get_with(pool.front(), &path, &headers)?.record()?.1));
            }
        }
        Ok(())
    };
    read_all(&pool)?;
    retire(&mut pool, 0)?;
    read_all(&pool)?;
    ensure!(moved(&pool)? > 45 && pool.site.leaks() == 0);
    ensure_fetches(&pool, "/o/", 180)
}

/// It has no lock, no `X-Cache`, and speaks HTTP/1.0 to its upstreams.
#[sandboxed]
fn variants_move_between_nginxes_with_default_settings() -> Result<()> {
    variants_move_with_no_traffic(|name, at| {
        let mut text = cache::configuration("examples/nginx/3-nginx.yaml", "nginx.conf")?;
        for line in [
            "proxy_http_version 1.1;",
            "proxy_cache_lock on;",
            "add_header X-Cache $upstream_cache_status always;",
        ] {
            text = edit(&text, line, "")?;
        }
        cache::nginx_filling(name, at, &text)
    })?;
    ensure!(!written("m1.log")?.contains("[error]"));
    Ok(())
}

/// Gives the number of objects that were fetched again.
fn replace_all(member: Start, members: usize, objects: usize) -> Result<usize> {
    let mut pool = start(member, members)?;
    let front = &pool.front().to_owned();
    read_all(front, objects)?;
    ensure_fetches(&pool, "/o/", objects)?;
    let (is_over, reads) = (&AtomicBool::new(false), &AtomicUsize::new(0));
    let started = Instant::now();
    std::thread::scope(|scope| {
        // 50 requests a second, by Zipf's law.
        let reader = scope.spawn(move || {
            let mut rng = StdRng::seed_from_u64(1);
            while !is_over.load(SeqCst) {
                let rank = (objects as f64).powf(rng.random()) as usize;
                get(front, &format!("/o/{}", rank - 1))?.version()?;
                reads.fetch_add(1, SeqCst);
                std::thread::sleep(Duration::from_millis(20));
            }
            anyhow::Ok(())
        });
        let replaced = (0..members).try_for_each(|n| {
            add(&mut pool, members + n, member)?;
            retire(&mut pool, n)
        });
        is_over.store(true, SeqCst);
        reader.join().expect("no panic").and(replaced)
    })?;
    let (took, reads) = (started.elapsed(), reads.load(SeqCst));
    let meanwhile = pool.site.fetches_under("/o/") - objects;
    read_all(front, objects)?;
    let again = pool.site.fetches_under("/o/") - objects;
    println!(
        "  in {took:.0?}, {meanwhile} of {reads} reads reached the origin; {again} of {objects} objects were fetched again"
    );
    ensure!(meanwhile * 50 <= reads);
    Ok(again)
}

fn every_member_is_replaced_under_light_traffic(member: Start) -> Result<()> {
    ensure!(replace_all(member, 2, 2000)? < 20);
    Ok(())
}

#[sandboxed]
fn slow_varnish_replaces_every_member_of_a_large_pool() -> Result<()> {
    let member: Start = |name, at| {
        let vcl = include_str!("../caches/shop.vcl");
        cache::varnish_with(name, at, vcl, "-p thread_pool_min=30 -s malloc,512m")
    };
    ensure!(replace_all(member, 4, 100_000)? < 1000);
    Ok(())
}

#[sandboxed]
fn slow_nginx_replaces_every_member_of_a_large_pool() -> Result<()> {
    let member: Start =
        |name, at| cache::nginx_with(name, at, &[(":4m max_size=64m", ":32m max_size=1g")]);
    ensure!(replace_all(member, 4, 100_000)? < 1000);
    Ok(())
}

fn a_leaver_that_is_killed_loses_only_what_had_not_moved(member: Start) -> Result<()> {
    const OBJECTS: usize = 600;
    let (mut pool, link) = pair_with_link(member)?;
    // This is the last to move, and its body never ends.
    pool.site.define("/large", Object::default().bytes(2 << 20));
    get(pool.front(), "/large")?;
    std::thread::sleep(Duration::from_secs(2));
    read_all(pool.front(), OBJECTS)?;
    link.set(Fault::Stall(500_000));
    pool.set([1], "")?;
    pool.set([0], "drain: true")?;
    until_true("some have moved", || Ok(moved(&pool)? > 0))?;
    let before = moved(&pool)?;
    ensure!(!pool.has_logged("member m0 is drained")?);
    kill(&mut pool, 0)?;
    link.set(Fault::Cut(0));
    pool.await_serving(&[1])?;
    read_all(pool.front(), OBJECTS)?;
    ensure!(pool.site.fetches_under("/o/") <= 2 * OBJECTS - before);
    let large = get(pool.front(), "/large")?;
    ensure!(large.body.len() == 2 << 20 && large.version()? == 0);
    Ok(())
}

fn a_receiver_that_is_killed_is_passed_over(member: Start) -> Result<()> {
    const OBJECTS: usize = 600;
    let mut pool = start(member, 1)?;
    read_all(pool.front(), OBJECTS)?;
    (1..3).try_for_each(|n| add(&mut pool, n, member))?;
    // With this agent frozen, the transfer cannot end.
    pool.agents[&1].signal("STOP")?;
    pool.set([0], "drain: true")?;
    let second =
        || crate::hitlane::metric_at(&agent::admin(&address(2)), "transferred_objects_total", "");
    until_true("the other has taken some", || Ok(second()? > 0))?;
    kill(&mut pool, 1)?;
    retire(&mut pool, 0)?;
    read_all(pool.front(), OBJECTS)?;
    ensure_fetches(&pool, "/o/", OBJECTS)
}

fn an_agent_that_restarts_still_knows_the_objects(member: Start) -> Result<()> {
    let mut pool = start(member, 2)?;
    read_all(pool.front(), 200)?;
    // Sidecars tell agents in batches.
    std::thread::sleep(Duration::from_secs(2));
    pool.agents.remove(&0);
    pool.agents.insert(0, agent::start(&address(0))?);
    retire(&mut pool, 0)?;
    read_all(pool.front(), 200)?;
    ensure_fetches(&pool, "/o/", 200)
}

fn a_dead_agent_leaves_its_cache_in_service(member: Start) -> Result<()> {
    let mut pool = start(member, 3)?;
    pool.agents.remove(&0);
    pool.agents[&1].signal("STOP")?;
    let started = Instant::now();
    let mut objects = 0;
    // New objects all the while, so that the third agent has news for the others.
    while started.elapsed() < Duration::from_secs(6) {
        objects += 20;
        read_all(pool.front(), objects)?;
        std::thread::sleep(Duration::from_millis(200));
    }
    pool.await_serving(&[0, 1, 2])?;
    ensure_fetches(&pool, "/o/", objects)
}

#[sandboxed]
fn an_nginx_whose_agent_is_down_is_held_back_until_it_is_purged() -> Result<()> {
    let mut pool = start(|name, at| cache::nginx_with(name, at, &[]), 2)?;
    read_all(pool.front(), 40)?;
    let paths = || (0..40).map(|n| format!("/o/{n}"));
    paths().for_each(|path| pool.site.change(crate::web::HOST, &path));
    pool.agents.remove(&0);
    let purged = crate::web::ask(pool.front(), "PURGE", "/o/*", &[])?;
    ensure!(purged.body.contains("queued"), "{}", purged.body);
    let are_new = |pool: &Pool| {
        paths().try_for_each(|path| {
            ensure!(get(pool.front(), &path)?.version()? == 1, "{path} is old");
            Ok(())
        })
    };
    pool.await_serving(&[1])?;
    are_new(&pool)?;
    pool.agents.insert(0, agent::start(&address(0))?);
    pool.await_serving(&[0, 1])?;
    are_new(&pool)
}

/// It has room for some 5,000 objects, and clients have used its own 4,000 later than the leaver's.
#[sandboxed]
fn a_receiver_that_is_full_gets_no_more() -> Result<()> {
    let mut pool = start(super::varnish, 1)?;
    read_all(pool.front(), 6000)?;
    pool.run(1, |name, at| {
        let vcl = include_str!("../caches/shop.vcl");
        cache::varnish_with(name, at, vcl, "-p thread_pool_min=30 -s malloc,8m")
    })?;
    super::move_keys(&mut pool)?;
    let own: Vec<_> = (0..4000).map(|n| format!("/own/{n}")).collect();
    get_all(pool.front(), &own)?;
    retire(&mut pool, 0)?;
    let moved = moved(&pool)?;
    get_all(pool.front(), &Vec::from_iter(own.iter().rev()))?;
    let lost = pool.site.fetches_under("/own/") - own.len();
    println!("  it took {moved} of 6000 objects, and lost {lost} of its own 4000");
    // It shows that it is full by losing a few of its least used objects.
    ensure!(moved > 500 && lost < 64);
    Ok(())
}

mod stripes_move {
    use super::*;
    use crate::stripes::Files;
    use crate::{pool::AGENT, stripes, web::ask};

    fn with(member: Start) -> Result<()> {
        let files = Files::start()?;
        let spec = "{fill: {}, stripes: {size: 256Ki}}";
        let mut pool = Pool::new(spec, AGENT)?.with(member, 2, 1)?;
        pool.await_filling(0..2)?;
        let text = files.put("/large", 1, 4_800_000)?;
        let download = |pool: &Pool| Ok(ask(pool.front(), "GET", "/large", &[])?.body == text);
        ensure!(download(&pool)? && download(&pool)?);
        retire(&mut pool, 0)?;
        drop(files);
        let same: Result<bool> = download(&pool);
        ensure!(same? && moved(&pool)? > 3);
        Ok(())
    }

    #[sandboxed]
    fn varnish() -> Result<()> {
        with(stripes::varnish)
    }

    #[sandboxed]
    fn nginx() -> Result<()> {
        with(stripes::nginx)
    }
}
