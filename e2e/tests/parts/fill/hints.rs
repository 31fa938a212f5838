//! Which requests get hints, for how long, and whom a hint can reach.

use std::time::Duration;

use anyhow::{Result, ensure};
use hitlane_e2e::{sandboxed, until_true, until_within};

use super::{ensure_fetches, move_keys, on_both_caches, pair, varnish};
use crate::hitlane::Sidecar;
use crate::link::Fault;
use crate::pool::{AGENT, Pool, Start};
use crate::web::get;

on_both_caches!(a_trial_is_filled_from_the_owner);

fn a_trial_is_filled_from_the_owner(member: Start) -> Result<()> {
    let spec = "{fill: {}, selection: {trials: Always}}";
    let pool = Pool::new(spec, AGENT)?.with(member, 3, 1)?;
    pool.await_filling(0..3)?;
    for n in (0..20).cycle().take(80) {
        get(pool.front(), &format!("/objects/{n}"))?;
    }
    until_true("every rival has its copy", || {
        Ok(pool.fills("filled")? + pool.fills("fetched")? >= 20)
    })?;
    ensure!(pool.metric("copies_total", "")? >= 20);
    ensure_fetches(&pool, "/objects/", 20)
}

#[sandboxed]
fn slow_hints_end_once_they_find_nothing() -> Result<()> {
    let mut pool = pair(varnish)?;
    get(pool.front(), "/held")?;
    move_keys(&mut pool)?;
    let mut batches = 0..;
    let mut searches = || {
        let before = pool.fills("missed")?;
        let batch = batches.next().unwrap_or(0);
        (0..5).try_for_each(|n| get(pool.front(), &format!("/new/{batch}/{n}")).map(drop))?;
        anyhow::Ok(pool.fills("missed")? - before)
    };
    ensure!(searches()? == 5);
    until_within(
        Duration::from_secs(150),
        "no miss asks the former owner",
        || {
            ensure!(searches()? == 0);
            Ok(())
        },
    )?;
    get(pool.front(), "/held")?;
    ensure_fetches(&pool, "/held", 2)
}

#[sandboxed]
fn a_hint_that_names_no_member_of_the_agents_table_reaches_nobody() -> Result<()> {
    let mut pool = pair(varnish)?;
    get(pool.front(), "/first")?;
    get(pool.front(), "/second")?;
    move_keys(&mut pool)?;
    let (cut_off, link) = Sidecar::behind_link("")?;
    link.set(Fault::Stall(0));
    get(&cut_off.address, "/first")?;
    ensure_fetches(&pool, "/first", 1)?;

    pool.remove(0)?;
    pool.await_log("member m0 is gone")?;
    let missed = pool.fills("missed")?;
    get(&cut_off.address, "/second")?;
    ensure!(pool.fills("missed")? == missed + 1, "it had no hint");
    ensure_fetches(&pool, "/second", 2)
}
