//! What the journal takes, how much, and what an overflow does.

use std::{os::unix::process::CommandExt, time::Duration};

use anyhow::{Result, ensure};
use hitlane_e2e::command::{command, output};
use hitlane_e2e::sandboxed;

use super::*;
use crate::pool::{AGENT, Start};
use crate::{copies::together, sandbox::written, web::ask};

#[sandboxed]
fn a_purge_that_the_members_refuse_is_not_replayed_to_one_that_is_away() -> Result<()> {
    let mut pool = Pool::new(ACCEPTING, "")?.with(nginx, 1, 1)?;
    pool.run(0, varnish)?;
    pool.run(1, nginx)?;
    pool.set([1], "")?;
    pool.await_serving(&[0, 1])?;
    ["/refused", "/taken"]
        .iter()
        .try_for_each(|it| outdate(&pool, it))?;
    pool.stop(1)?;
    purge_with(pool.front(), "PURGE", "/refused", &[("x-token", "wrong")])?
        .is(403, "failed failed")?;
    purge(pool.front(), "/taken")?.is(202, "done queued")?;
    pool.run(1, cache::nginx_again)?;
    pool.await_log("member m1 owes no purges")?;
    ensure_everywhere(&pool, "/taken", 1)?;
    ensure_everywhere(&pool, "/refused", 0)?;
    let open = output(&format!(
        "find {} -path *.purges* -perm /077",
        path("hitlane").display()
    ))?;
    ensure!(open.is_empty(), "others can read {open}");
    Ok(())
}

#[sandboxed]
fn after_an_overflow_the_member_stays_out_until_a_person_lets_it_in() -> Result<()> {
    let mut pool = Pool::new(ACCEPTING, "")?.with(varnish, 2, 1)?;
    set_busy(1, true)?;
    let padding = "x".repeat(7000);
    let large = [("x-padding", padding.as_str()); 4];
    let purge = |n: usize| purge_with(pool.front(), "PURGE", &format!("/{n}"), &large);
    // More than fit, were they not folded.
    together(8, |_| {
        (0..160).try_for_each(|_| purge(0)?.is(202, "done queued"))
    })?;
    together(8, |lane| {
        (0..140).try_for_each(|n| purge(8 * n + lane)?.is(202, "done queued"))
    })?;
    (2000..2100).try_for_each(|n| purge(n).map(drop))?;
    let last = purge(3000)?;
    last.is(502, "done failed")?;
    ensure!(last.body.to_string().contains("overflowed"));

    set_busy(1, false)?;
    pool.await_log("the journal has lost or had no room for")?;
    pool.restart_control_plane()?;
    hitlane_e2e::holds_for(Duration::from_secs(4), "it stays out", || {
        pool.await_serving(&[0])
    })?;
    let log = written("local.log")?;
    let ticket = log
        .rsplit("hitlane.dev/admit=")
        .next()
        .and_then(|it| it.lines().next());
    pool.respecify(
        ACCEPTING,
        &format!("hitlane.dev/admit: {}", ticket.context("no ticket")?),
    )?;
    pool.await_serving(&[0, 1])
}

#[sandboxed]
fn a_member_that_refuses_an_accepted_purge_stays_out_though_no_other_is_left() -> Result<()> {
    let mut pool = Pool::new(ACCEPTING, "")?.with(varnish, 2, 1)?;
    outdate(&pool, "/a")?;
    set_busy(1, true)?;
    purge(pool.front(), "/a")?.is(202, "done queued")?;
    write("m1.busy-refuses", "")?;
    pool.await_log("it responds to the replay with 403")?;
    pool.stop(0)?;
    // A member that owes only failed purges would serve after 30 s.
    hitlane_e2e::holds_for(Duration::from_secs(36), "it is not served", || {
        let response = ask(pool.front(), "GET", "/a", &[])?;
        ensure!(response.status.is_server_error(), "{response:?}");
        Ok(())
    })
}

#[sandboxed]
fn a_burst_with_a_member_down_loses_none() -> Result<()> {
    let mut pool = Pool::new(ACCEPTING, "")?.with(nginx, 2, 2)?;
    let each = |call: &(dyn Fn(usize, &str) -> Result<()> + Sync)| {
        together(8, |lane| {
            (0..250).try_for_each(|n| call(lane, &format!("/catalogue/{lane}/{n}")))
        })
    };
    each(&|_, path| outdate(&pool, path))?;
    pool.stop(1)?;
    each(&|lane, path| purge(&pool.sidecars[lane % 2].address, path)?.is(202, "done queued"))?;
    pool.kill_control_plane();
    pool.run(1, cache::nginx_again)?;
    pool.set([], "")?;
    pool.await_log("member m1 owes no purges")?;
    each(&|_, path| ensure_everywhere(&pool, path, 1)).map(drop)
}

#[sandboxed]
fn a_sidecar_that_is_kept_from_the_caches_cannot_purge_through_the_journal() -> Result<()> {
    let pool = Pool::new(ACCEPTING, "")?.with(varnish, 2, 0)?;
    // As a NetworkPolicy would, this tells the sidecar from `hitlane local`.
    let rules = "table ip barrier { chain out { type filter hook output priority 0; \
                     meta skgid 4242 tcp dport 8080 reject with tcp reset; }; }\n";
    hitlane_e2e::command::run(&mut command("nft -f -"), rules)?;
    let mut barred = command(
        "hitlane-sidecar --operator http://127.0.0.1:18000 --pool assets --listen 127.0.0.1:15080",
    );
    let _sidecar = Process::start("sidecar", barred.gid(4242), "127.0.0.1:15080")?;
    outdate(&pool, "/a")?;
    let purged = until("it has its table", || purge("127.0.0.1:15080", "/a"))?;
    purged.is(502, "failed failed")?;
    ensure!(
        purged.body.to_string().contains("members are up"),
        "{purged:?}"
    );
    ensure_everywhere(&pool, "/a", 0)
}

/// `stick` sees to it that `m1` never gets a purge that it owes.
fn is_emptied_and_let_in(member: Start, stick: impl FnOnce(&Pool) -> Result<()>) -> Result<()> {
    let pool = Pool::new("{fill: {}, purge: {acceptQueued: true}}", AGENT)?.with(member, 2, 1)?;
    pool.await_filling(0..2)?;
    let object = path_of(&pool, 1)?;
    outdate(&pool, &object)?;
    set_busy(1, true)?;
    purge(pool.front(), &object)?.is(202, "done queued")?;
    stick(&pool)?;
    pool.await_log("member m1 is emptied")?;
    await_fresh_from(&pool, 1, &object)
}

#[sandboxed]
fn with_an_agent_a_member_that_refuses_a_replay_is_emptied_and_let_in() -> Result<()> {
    is_emptied_and_let_in(varnish, |_| write("m1.busy-refuses", "").map(drop))
}

#[sandboxed]
fn with_an_agent_a_member_whose_journal_overflows_is_emptied_and_let_in() -> Result<()> {
    is_emptied_and_let_in(nginx, |pool| {
        let padding = "x".repeat(7000);
        let large = [("x-padding", padding.as_str()); 4];
        let purge = |n| purge_with(pool.front(), "PURGE", &format!("/{n}"), &large).map(drop);
        together(8, |lane| (0..170).try_for_each(|n| purge(8 * n + lane)))?;
        // Purges that have come since it was emptied are replayed as usual.
        pool.await_log("member m1 is emptied")?;
        set_busy(1, false)
    })
}
