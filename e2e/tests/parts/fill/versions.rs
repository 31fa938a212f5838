//! An old version does not come back from another member.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::{on_both_caches, zones};
use crate::pool::{Pool, Start};
use crate::site::Object;
use crate::web::{HOST, ask, get, get_all, get_with};

on_both_caches!(
    a_page_that_is_refreshed_in_place_stays_new_through_a_scale_in,
    a_frozen_owner_drops_what_was_written_meanwhile,
    a_write_reaches_every_zone,
    a_write_outdates_its_location,
);

/// How long the old version may still be read.
pub const GRACE: Duration = Duration::from_secs(1);

fn pages() -> Vec<String> {
    (0..100).map(|n| format!("/o/{n}")).collect()
}

fn ensure_all_new(front: &str) -> Result<()> {
    for path in pages() {
        let response = get(front, &path)?;
        ensure!(response.version()? == 1, "{path}: {:?}", response.headers);
    }
    Ok(())
}

pub fn put(front: &str, path: &str) -> Result<()> {
    let status = ask(front, "PUT", path, &[("content-length", "0")])?.status;
    ensure!(status.is_success(), "{status}");
    Ok(())
}

fn a_page_that_is_refreshed_in_place_stays_new_through_a_scale_in(member: Start) -> Result<()> {
    let mut pool = Pool::filling(member, 2, 1)?;
    get_all(pool.front(), &pages())?;
    (2..4).try_for_each(|n| pool.run(n, member))?;
    pool.set(2..4, "")?;
    pool.await_serving(&[0, 1, 2, 3])?;
    pool.await_filling(2..4)?;
    for path in pages() {
        pool.site.change(HOST, &path);
        ensure!(get_with(pool.front(), &path, &[("cache-control", "no-cache")])?.version()? == 1);
    }
    sleep(GRACE);
    (2..4).try_for_each(|n| pool.remove(n))?;
    pool.await_serving(&[0, 1])?;
    ensure_all_new(pool.front())
}

fn a_frozen_owner_drops_what_was_written_meanwhile(member: Start) -> Result<()> {
    let pool = Pool::filling(member, 3, 1)?;
    get_all(pool.front(), &pages())?;
    pool.processes[&0].signal("STOP")?;
    pool.await_serving(&[1, 2])?;
    pages()
        .iter()
        .try_for_each(|path| put(pool.front(), path))?;
    sleep(GRACE);
    pool.processes[&0].signal("CONT")?;
    ensure_all_new(pool.front())?;
    pool.await_serving(&[0, 1, 2])?;
    ensure_all_new(pool.front())
}

fn a_write_reaches_every_zone(member: Start) -> Result<()> {
    let pool = zones(member, 1)?;
    (pool.sidecars.iter()).try_for_each(|it| get_all(&it.address, &pages()))?;
    pages()
        .iter()
        .try_for_each(|path| put(pool.front(), path))?;
    sleep(GRACE);
    (pool.sidecars.iter().rev()).try_for_each(|it| ensure_all_new(&it.address))
}

fn a_write_outdates_its_location(member: Start) -> Result<()> {
    let pool = Pool::filling(member, 3, 1)?;
    get_all(pool.front(), &pages())?;
    for (n, path) in pages().into_iter().enumerate() {
        let form = format!("/forms/{n}");
        pool.site.change(HOST, &path);
        (pool.site).define(&form, Object::default().headers(vec![("location", path)]));
        ensure!(ask(pool.front(), "POST", &form, &[("content-length", "0")])?.status == 200);
    }
    sleep(GRACE);
    ensure_all_new(pool.front())
}
