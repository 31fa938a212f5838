//! A member that was away gets the purge before it serves again.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hitlane_e2e::{holds_for, promises::QUEUED_WITHIN, sandboxed, until_true};

use super::*;
use crate::{copies::together, hitlane::Sidecar, link::Fault, sandbox::written};

#[sandboxed]
fn one_that_was_dead_and_is_back_with_its_disk_also_after_a_crash_of_the_control_plane()
-> Result<()> {
    let mut pool = Pool::start(nginx, 3, 2)?;
    let object = path_of(&pool, 1)?;
    outdate(&pool, &object)?;
    pool.stop(1)?;
    let secret = [("x-token", "hunter2")];
    purge_with(pool.front(), "PURGE", &object, &secret)?.is(502, "done queued done")?;
    ensure!(
        pool.metric("queued_purges_total", "")? == 1
            && pool.metric("purges_total", "failure")? == 1
    );
    pool.await_log("member m1 is held back")?;

    pool.kill_control_plane();
    set_busy(1, true)?;
    pool.run(1, cache::nginx_again)?;
    ensure!(
        get(&address(1), &object)?.version()? == 0,
        "its disk is empty"
    );
    pool.set([], "")?;
    pool.sidecars.push(Sidecar::start(2, "assets", "")?);
    pool.await_log("it responds to the replay with 503")?;
    ensure!(server(&pool.sidecars[2].address, &object)? != "m1");
    set_busy(1, false)?;
    await_fresh_from(&pool, 1, &object)?;
    for log in ["local.log", "sidecar.log"] {
        ensure!(!written(log)?.contains("hunter2"));
    }
    Ok(())
}

#[sandboxed]
fn one_that_was_frozen_and_purges_do_not_keep_waiting_for_it() -> Result<()> {
    let pool = Pool::new(ACCEPTING, "")?.with(varnish, 2, 2)?;
    let object = path_of(&pool, 1)?;
    outdate(&pool, &object)?;
    pool.processes[&1].signal("STOP")?;
    until_true("a purge is queued without being sent to it", || {
        let purged = purge(pool.front(), "/other")?;
        purged.is(202, "done queued").expect("it is queued");
        Ok(purged.body.to_string().contains("it is held back"))
    })?;
    purge(pool.front(), &object)?.is(202, "done queued")?;
    pool.processes[&1].signal("CONT")?;
    await_fresh_from(&pool, 1, &object)
}

#[sandboxed]
fn one_that_had_left_the_pool() -> Result<()> {
    let mut pool = Pool::new("{handoff: {duration: 0s}}", "")?.with(varnish, 2, 1)?;
    let object = path_of(&pool, 1)?;
    outdate(&pool, &object)?;
    pool.remove(1)?;
    pool.await_serving(&[0])?;
    let purged = purge(pool.front(), &object)?;
    purged.is(200, "done")?;
    ensure!(purged.body["absent"] == serde_json::json!(["m1"]));
    pool.restart_control_plane()?;
    pool.set([1], "")?;
    await_fresh_from(&pool, 1, &object)
}

/// Purges what `m1` holds, once `take_away` has run. No old version may show after `bring_back`.
fn is_purged_in_its_absence(
    take_away: fn(&mut Pool) -> Result<()>,
    bring_back: fn(&mut Pool) -> Result<()>,
) -> Result<()> {
    let mut pool = Pool::new("{handoff: {duration: 0s}}", "")?.with(varnish, 2, 1)?;
    let object = path_of(&pool, 1)?;
    outdate(&pool, &object)?;
    take_away(&mut pool)?;
    until_true("the purge succeeds", || {
        Ok(purge(pool.front(), &object)?.status == 200)
    })?;
    bring_back(&mut pool)?;
    await_fresh_from(&pool, 1, &object)?;
    ensure!(get(&address(1), &object)?.version()? == 1);
    Ok(())
}

#[sandboxed]
fn one_that_had_left_before_a_restart_and_the_pools_first_purge() -> Result<()> {
    let take_away = |pool: &mut Pool| {
        pool.remove(1)?;
        pool.await_serving(&[0])?;
        pool.restart_control_plane()
    };
    is_purged_in_its_absence(take_away, |pool| pool.set([1], ""))
}

#[sandboxed]
fn one_whose_name_stood_for_another_address_for_a_while() -> Result<()> {
    fn point_at(pool: &mut Pool, cache: usize) -> Result<()> {
        pool.readdress(1, cache)?;
        until_true("the sidecar has the address", || {
            let object = path_of(pool, 1)?;
            Ok(get(pool.front(), &object)?.member()? == format!("m{cache}"))
        })
    }
    let take_away = |pool: &mut Pool| pool.run(2, varnish).and_then(|()| point_at(pool, 2));
    is_purged_in_its_absence(take_away, |pool| point_at(pool, 1))
}

#[sandboxed]
fn purges_succeed_while_members_leave() -> Result<()> {
    let mut pool = Pool::new("{handoff: {duration: 0s}}", "")?.with(varnish, 6, 1)?;
    let front = pool.front().to_owned();
    for member in 1..6 {
        pool.remove(member)?;
        let has_left = |_| loop {
            let purged = purge(&front, "/a")?;
            ensure!(purged.status == 200, "{purged:?}");
            if purged.body["members"].as_array().map(Vec::len) == Some(6 - member) {
                return Ok(());
            }
        };
        together(4, has_left)?;
    }
    Ok(())
}

#[sandboxed]
fn one_that_the_purging_sidecar_has_not_heard_of() -> Result<()> {
    let mut pool = Pool::new("{handoff: {duration: 0s}}", "")?.with(varnish, 1, 1)?;
    let (behind, link) = Sidecar::behind_link("")?;
    link.set(Fault::Stall(0));
    pool.run(1, varnish)?;
    pool.set([1], "")?;
    pool.await_serving(&[0, 1])?;
    outdate(&pool, "/a")?;
    // It cannot know that its table is whole, so it does not say 200.
    let purged = purge(&behind.address, "/a")?;
    purged.is(502, "done")?;
    ensure!(purged.body["unconfirmed"].is_string());
    link.set(Fault::None);
    until("the purge has been handed over", || {
        ensure_everywhere(&pool, "/a", 1)
    })?;

    // Here only its tables are held up.
    link.stall_present();
    pool.run(2, varnish)?;
    pool.set([2], "")?;
    pool.await_serving(&[0, 1, 2])?;
    outdate(&pool, "/b")?;
    until("it has another connection for purges", || {
        let purged = purge(&behind.address, "/b")?;
        purged.is(200, "done done done")?;
        assert!(
            purged.body["members"][2]["status"].is_null(),
            "it has heard: {purged:?}"
        );
        Ok(())
    })?;
    ensure_everywhere(&pool, "/b", 1)
}

#[sandboxed]
fn timed_other_sidecars_leave_a_member_within_the_stated_time() -> Result<()> {
    let pool = Pool::new(ACCEPTING, "")?.with(varnish, 2, 3)?;
    let object = path_of(&pool, 1)?;
    let mut longest = [Duration::ZERO; 2];
    let others = || {
        pool.sidecars[1..]
            .iter()
            .map(|it| server(&it.address, &object))
    };
    for _ in 0..10 {
        set_busy(1, true)?;
        let sent = Instant::now();
        purge(pool.front(), &object)?.is(202, "done queued")?;
        let responded = Instant::now();
        let mut last = sent;
        holds_for(QUEUED_WITHIN / 4, "they have left it", || {
            while others().any(|it| it.is_ok_and(|server| server == "m1")) {
                last = Instant::now();
                ensure!(last < responded + QUEUED_WITHIN);
            }
            Ok(())
        })?;
        longest = [
            longest[0].max(responded - sent),
            longest[1].max(last - responded),
        ];
        set_busy(1, false)?;
        pool.await_serving(&[0, 1])?;
    }
    println!(
        "  the 202 took at most {:?}, and the member was read {:?} after it",
        longest[0], longest[1]
    );
    Ok(())
}

#[sandboxed]
fn with_no_control_plane_a_purge_is_never_a_200_and_is_handed_over_later() -> Result<()> {
    let mut pool = Pool::new(ACCEPTING, "")?.with(varnish, 2, 1)?;
    pool.kill_control_plane();
    // It may have been back for a moment, with a member that this sidecar has not heard of.
    purge(pool.front(), "/a")?.is(502, "done done")?;
    outdate(&pool, "/b")?;
    set_busy(1, true)?;
    purge(pool.front(), "/b")?.is(502, "done failed")?;
    set_busy(1, false)?;
    pool.set([], "")?;
    until("it has been replayed", || ensure_everywhere(&pool, "/b", 1))
}
