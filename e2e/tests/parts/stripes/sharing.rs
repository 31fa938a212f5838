//! The origin sends a file once, whoever reads it and wherever its stripes move.

use anyhow::{Result, ensure};
use hitlane_e2e::until_true;

use super::{STRIPE, download, files::Files, start};
use crate::copies::together;
use crate::fill::on_both_caches;
use crate::hitlane::Sidecar;
use crate::pool::{AGENT, Pool, Start};
use crate::web::ask;

on_both_caches!(in stripes:
    twenty_cold_readers_share_one_copy,
    stripes_that_move_are_filled,
    downloads_are_whole_while_a_handoff_moves_stripes,
    a_hot_stripe_is_spread_by_fill,
);

const LENGTH: usize = 32 * STRIPE;

fn requests(pool: &Pool, member: usize) -> u64 {
    (pool.metric("member_requests_total", &format!("m{member}"))).unwrap_or(0)
}

fn twenty_cold_readers_share_one_copy(member: Start) -> Result<()> {
    let (files, pool) = start(member)?;
    let other = Sidecar::start(1, "assets", "")?;
    let text = files.put("/file", 1, LENGTH)?;
    let fronts = [pool.front(), &other.address];
    together(20, |n| download(fronts[n % 2], "/file", &text))?;
    ensure!((0..4).all(|n| requests(&pool, n) > 0));
    files.ensure_sent("/file", LENGTH)
}

fn filling(member: Start, members: usize) -> Result<Pool> {
    let pool = Pool::new("{stripes: {size: 256Ki}, fill: {}}", AGENT)?.with(member, members, 1)?;
    pool.await_filling(0..members)?;
    Ok(pool)
}

fn stripes_that_move_are_filled(member: Start) -> Result<()> {
    let files = Files::start()?;
    let mut pool = filling(member, 2)?;
    let text = files.put("/file", 1, LENGTH)?;
    download(pool.front(), "/file", &text)?;
    pool.run(2, member)?;
    pool.set([2], "")?;
    pool.await_log("member m2 is active")?;
    until_true("m2 serves stripes", || {
        // No range begins at a stripe's start.
        let rest = ask(pool.front(), "GET", "/file", &[("range", "bytes=300000-")])?;
        Ok(rest.body == text[300_000..] && requests(&pool, 2) > 5)
    })?;
    download(pool.front(), "/file", &text)?;
    ensure!(pool.fills("filled")? > 5);
    files.ensure_sent("/file", LENGTH)
}

fn downloads_are_whole_while_a_handoff_moves_stripes(member: Start) -> Result<()> {
    let files = Files::start()?;
    let spec = "{stripes: {size: 256Ki}, handoff: {duration: 10s}}";
    let mut pool = Pool::new(spec, "")?.with(member, 2, 1)?;
    let text = files.put("/file", 1, LENGTH)?;
    // A pool that has reported no hits has nothing to hand off.
    let started = std::time::Instant::now();
    while started.elapsed().as_secs() < 4 {
        download(pool.front(), "/file", &text)?;
    }
    pool.run(2, member)?;
    pool.set([2], "")?;
    let mut results = Vec::new();
    until_true("m2 has all its stripes", || {
        results.push(download(pool.front(), "/file", &text));
        Ok(pool.has_logged("member m2 is active")? && requests(&pool, 2) > 0)
    })?;
    ensure!(results.len() > 3 && pool.metric("copies_total", "")? == 0);
    results.into_iter().collect()
}

fn a_hot_stripe_is_spread_by_fill(member: Start) -> Result<()> {
    let files = Files::start()?;
    let pool = filling(member, 4)?;
    let text = files.put("/file", 1, 2 * STRIPE)?;
    let mut results = Vec::new();
    until_true("two stripes are on four members", || {
        results.extend((0..30).map(|_| download(pool.front(), "/file", &text)));
        Ok((0..4).all(|n| requests(&pool, n) > 10))
    })?;
    results.into_iter().collect::<Result<()>>()?;
    files.ensure_sent("/file", 2 * STRIPE)
}
