//! No fill brings back what was purged, banned or written.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use anyhow::{Result, ensure};
use hitlane_e2e::{sandboxed, until_true};

use super::faults::pair_with_link;
use super::{ensure_fetches, move_keys, on_both_caches, pair, varnish, zones};
use crate::copies::together;
use crate::link::Fault;
use crate::pool::Start;
use crate::site::Object;
use crate::web::{HOST, ask, get, get_all};

on_both_caches!(
    a_fill_under_way_does_not_outlive_a_purge,
    readers_in_other_zones_do_not_undo_a_purge,
    purges_of_other_urls_cost_a_scale_out_nothing,
    a_purge_of_another_url_leaves_a_large_fill_alone,
);

fn a_fill_under_way_does_not_outlive_a_purge(member: Start) -> Result<()> {
    let (mut pool, link) = pair_with_link(member)?;
    pool.site.define("/large", Object::default().bytes(2 << 20));
    get(pool.front(), "/large")?;
    move_keys(&mut pool)?;
    let fills = pool.fills("filled")?;
    link.set(Fault::Stall(500_000));
    together(2, |n| {
        if n == 0 {
            // It may get the old version or an error, as its request came first.
            get(pool.front(), "/large").ok();
            return Ok(());
        }
        until_true("the fill has begun", || Ok(pool.fills("filled")? > fills))?;
        pool.site.change(HOST, "/large");
        ask(pool.front(), "PURGE", "/large", &[])?;
        link.set(Fault::None);
        Ok(())
    })?;
    ensure!(get(pool.front(), "/large")?.version()? == 1);
    Ok(())
}

fn purges_of_other_urls_cost_a_scale_out_nothing(member: Start) -> Result<()> {
    let mut pool = pair(member)?;
    let paths: Vec<_> = (0..300).map(|n| format!("/o/{n}")).collect();
    get_all(pool.front(), &paths)?;
    move_keys(&mut pool)?;
    let is_over = AtomicBool::new(false);
    together(2, |n| match n {
        0 => (get_all(pool.front(), &paths), is_over.store(true, SeqCst)).0,
        _ => (0..)
            .take_while(|_| !is_over.load(SeqCst))
            .try_for_each(|n| ask(pool.front(), "PURGE", &format!("/other/{n}"), &[]).map(drop)),
    })?;
    ensure_fetches(&pool, "/o/", 300)
}

fn a_purge_of_another_url_leaves_a_large_fill_alone(member: Start) -> Result<()> {
    const BYTES: usize = 24_000_000;
    let (mut pool, link) = pair_with_link(member)?;
    pool.site.define("/large", Object::default().bytes(BYTES));
    get(pool.front(), "/large")?;
    move_keys(&mut pool)?;
    pool.site.set_down(true);
    let fills = pool.fills("filled")?;
    link.set(Fault::Stall(500_000));
    together(2, |n| {
        if n == 0 {
            ensure!(get(pool.front(), "/large")?.body.len() == BYTES);
            return Ok(());
        }
        // A source that is silent for long is given up, so this cannot wait as `until` does.
        let begun = (0..5000).find(|_| pool.fills("filled").is_ok_and(|it| it > fills));
        let purged = ask(pool.front(), "PURGE", "/other", &[]);
        link.set(Fault::None);
        ensure!(begun.is_some() && !purged?.status.is_server_error());
        Ok(())
    })?;
    ensure_fetches(&pool, "/large", 1)
}

fn readers_in_other_zones_do_not_undo_a_purge(member: Start) -> Result<()> {
    let pool = zones(member, 1)?;
    let purged = AtomicUsize::new(0);
    let is_over = AtomicBool::new(false);
    together(4, |n| {
        if let Some(sidecar) = pool.sidecars.get(n) {
            while !is_over.load(SeqCst) {
                let due = purged.load(SeqCst);
                let version = get(&sidecar.address, "/sale")?.version()?;
                ensure!(
                    version >= due,
                    "zone {n} has {version} after the purge of {due}"
                );
            }
            return Ok(());
        }
        let purges = (1..=25).try_for_each(|version| {
            // No fetch is under way as it changes. One cache would keep the result of that too.
            for sidecar in &pool.sidecars {
                get(&sidecar.address, "/sale")?;
            }
            pool.site.change(HOST, "/sale");
            ask(pool.front(), "PURGE", "/sale", &[])?;
            purged.store(version, SeqCst);
            anyhow::Ok(())
        });
        is_over.store(true, SeqCst);
        purges
    })?;
    ensure!(pool.fills("filled")? > 0);
    Ok(())
}

#[sandboxed]
fn a_filled_object_is_dropped_by_its_tags_by_a_ban_and_by_a_write() -> Result<()> {
    let mut pool = pair(varnish)?;
    let paths = ["/o/tagged", "/o/banned", "/o/written", "/o/written-first"];
    pool.site.define(
        paths[0],
        Object::default().headers(vec![("xkey", "shoes".into())]),
    );
    get_all(pool.front(), &paths)?;
    move_keys(&mut pool)?;
    get_all(pool.front(), &paths[..3])?;
    ensure_fetches(&pool, "/o/", 4)?;

    paths[..2]
        .iter()
        .for_each(|path| pool.site.change(HOST, path));
    for (method, path, header) in [
        ("PURGE", "/", ("xkey", "shoes")),
        ("BAN", "/", ("x-ban-url", "^/o/banned")),
        ("PUT", paths[2], ("content-length", "0")),
        ("PUT", paths[3], ("content-length", "0")),
    ] {
        ensure!(
            ask(pool.front(), method, path, &[header])?
                .status
                .is_success()
        );
    }
    // The former owner has dropped them too, should the keys return to it.
    for (path, front) in paths
        .iter()
        .flat_map(|it| [(it, pool.front()), (it, "127.0.0.11:8080")])
    {
        ensure!(
            get(front, path)?.version()? == 1,
            "{path} is stale at {front}"
        );
    }
    Ok(())
}
