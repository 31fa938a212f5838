//! Neither a copy nor a fill brings back what was purged.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::*;
use crate::copies::together;
use crate::pool::{LISTENER, Start};
use crate::sandbox::sandbox;
use crate::site::Object;

/// One sidecar's copy is at the origin while another purges. The owner has the object, so one cache
/// would have no fetch under way.
fn a_slow_copy_is_purged_again(member: Start) -> Result<()> {
    let mut pool = Pool::start(member, 3, 2)?;
    let object = path_of(&pool, 0)?;
    pool.respecify("{selection: {trials: Always}}", "")?;
    let mut probes = (0..).map(|n| format!("/probe/{n}"));
    until("everything is on trial", || {
        get(pool.front(), &probes.next().unwrap_or_default())?;
        ensure!(pool.metric("copies_total", "")? > 0);
        Ok(())
    })?;
    let slow = Object {
        delay: Duration::from_secs(3),
        ..Object::default()
    };
    pool.site.define(&object, slow);
    get(pool.front(), &object)?;
    until("the copy is at the origin", || {
        ensure!(pool.site.fetches(HOST, &object) == 2);
        Ok(())
    })?;
    pool.site.define(&object, Object::default());
    pool.site.change(HOST, &object);
    purge(&pool.sidecars[1].address, &object)?.is(200, "done done done")?;
    until("no member has the old version", || {
        ensure_everywhere(&pool, &object, 1)
    })
}

#[test]
#[ignore = "run by e2e/run"]
fn a_trials_copy_that_was_under_way_on_varnish() -> Result<()> {
    sandbox(|| a_slow_copy_is_purged_again(varnish))
}

#[test]
#[ignore = "run by e2e/run"]
fn a_trials_copy_that_was_under_way_on_nginx() -> Result<()> {
    sandbox(|| a_slow_copy_is_purged_again(nginx))
}

/// `m0` is drained and has every object, `m1` is purged, and readers would have it fill from `m0`.
#[test]
#[ignore = "run by e2e/run"]
fn nobody_fills_from_a_member_that_has_missed_the_purge() -> Result<()> {
    sandbox(|| {
        let spec = "{fill: {}, handoff: {duration: 0s}}";
        let mut pool = Pool::new(spec, LISTENER)?.with(varnish, 1, 1)?;
        pool.run(1, varnish)?;
        ["/filled", "/a", "/b"]
            .iter()
            .try_for_each(|it| get(pool.front(), it).map(drop))?;
        pool.set([1], "")?;
        pool.set([0], "drain: true")?;
        pool.await_serving(&[1])?;
        get(pool.front(), "/filled")?;
        ensure!(pool.site.fetches(HOST, "/filled") == 1);

        // With nobody to hold it back, only the listener's own memory stands in the way.
        let link = crate::fill::link::Link::start("127.0.0.1:18001", "127.0.0.1:18000")?;
        let cut_off = crate::hitlane::Sidecar::with_operator("127.0.0.1:18001", 1, "assets", "")?;
        link.set(crate::fill::link::Fault::Cut(0));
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
    })
}

#[test]
#[ignore = "run by e2e/run"]
fn a_member_that_misses_the_fence_is_purged_twice() -> Result<()> {
    sandbox(|| {
        let deaf: Start = |name, address| {
            let log = format!("access_log {};", path(&format!("{name}.access")).display());
            let rule =
                format!("listen {address}; {log} if ($request_method = OPTIONS) {{ return 444; }}");
            cache::nginx_with(
                name,
                address,
                &[("listen 8080;", &rule), ("return 501;", "return 200;")],
            )
        };
        let mut pool = Pool::new("{fill: {}}", LISTENER)?;
        pool.run(1, deaf)?;
        pool.set([1], "")?;
        let pool = pool.with(nginx, 1, 1)?;
        pool.await_serving(&[0, 1])?;
        purge(pool.front(), "/a")?.is(200, "done done")?;
        until("its log has both", || {
            ensure!(
                std::fs::read_to_string(path("m1.access"))?
                    .matches("PURGE /a ")
                    .count()
                    == 2
            );
            Ok(())
        })
    })
}
