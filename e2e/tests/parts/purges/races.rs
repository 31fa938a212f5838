//! Neither a copy nor a fill brings back what was purged.

use std::time::Duration;

use anyhow::{Result, ensure};
use hitlane_e2e::{sandboxed, until_true};

use super::*;
use crate::copies::together;
use crate::hitlane::Sidecar;
use crate::pool::{AGENT, Start};
use crate::site::Object;
use crate::web::get_all;

/// One sidecar's copy is at the origin while another purges. The owner has the object, so one cache
/// would have no fetch under way.
fn a_slow_copy_is_purged_again(member: Start) -> Result<()> {
    let mut pool = Pool::start(member, 3, 2)?;
    let object = path_of(&pool, 0)?;
    pool.respecify("{selection: {trials: Always}}", "")?;
    let mut probes = (0..).map(|n| format!("/probe/{n}"));
    until_true("everything is on trial", || {
        get(pool.front(), &probes.next().unwrap_or_default())?;
        Ok(pool.metric("copies_total", "")? > 0)
    })?;
    let slow = Object::default().delay(Duration::from_secs(3));
    pool.site.define(&object, slow);
    get(pool.front(), &object)?;
    until_true("the copy is at the origin", || {
        Ok(pool.site.fetches(HOST, &object) == 2)
    })?;
    pool.site.define(&object, Object::default());
    pool.site.change(HOST, &object);
    purge(&pool.sidecars[1].address, &object)?.is(200, "done done done")?;
    until("no member has the old version", || {
        ensure_everywhere(&pool, &object, 1)
    })
}

#[sandboxed]
fn a_trials_copy_that_was_under_way_on_varnish() -> Result<()> {
    a_slow_copy_is_purged_again(varnish)
}

#[sandboxed]
fn a_trials_copy_that_was_under_way_on_nginx() -> Result<()> {
    a_slow_copy_is_purged_again(nginx)
}

/// `m0` has no keys and every object, `m1` is purged, and readers would have it fill from `m0`.
#[sandboxed]
fn nobody_fills_from_a_member_that_has_missed_the_purge() -> Result<()> {
    let spec = "{fill: {}, handoff: {duration: 0s}}";
    let mut pool = Pool::new(spec, AGENT)?.with(varnish, 1, 1)?;
    pool.run(1, varnish)?;
    get_all(pool.front(), &["/filled", "/a", "/b"])?;
    pool.set([1], "weight: 1000000")?;
    pool.set([0], "weight: 1")?;
    pool.await_serving(&[1])?;
    pool.await_filling(0..2)?;
    get(pool.front(), "/filled")?;
    ensure!(pool.site.fetches(HOST, "/filled") == 1);

    // With nobody to hold it back, only the agent's own memory stands in the way.
    let (cut_off, link) = Sidecar::behind_link("")?;
    link.set(crate::link::Fault::Cut(0));
    set_busy(0, true)?;
    for (front, path, results) in [
        (&*cut_off.address, "/a", "failed done"),
        (pool.front(), "/b", "queued done"),
    ] {
        pool.site.change(HOST, path);
        purge(front, path)?.is(502, results)?;
        for answer in together(4, |_| get(&cut_off.address, path))? {
            ensure!(answer.version()? == 1, "{path}");
        }
    }
    Ok(())
}
