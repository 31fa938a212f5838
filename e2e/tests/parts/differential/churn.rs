//! The same comparison for a pool with fill, which is scaled and restarted in mid-history. Hashing
//! keeps its four members throughout.

use std::thread::sleep;

use anyhow::{Result, ensure};
use hitlane_e2e::sandboxed;

use super::history;
use super::{MEMBERS, QUIET_PAUSE, Side, ensure_no_more_fetches, hashing_proxy, seed};
use crate::cache;
use crate::pool::{Pool, Start};

fn is_no_worse_than_hashing(member: Start, writes_drop: bool) -> Result<()> {
    let mut pool = Pool::filling(member, MEMBERS, 2)?;
    let _hashing = hashing_proxy()?;
    let site = pool.site.clone();
    let mut sides = Side::both(&site);
    let objects = ["a", "b", "c"].map(history::objects).concat();
    (objects.iter()).for_each(|(path, object)| site.define(path, object.clone()));

    let steps = history::steps(&objects, 600, seed()?);
    for (number, step) in steps.iter().enumerate() {
        match number {
            120 => {
                (4..6).try_for_each(|n| pool.run(n, member))?;
                pool.set(4..6, "")?;
                pool.await_serving(&[0, 1, 2, 3, 4, 5])?;
            }
            240 => {
                pool.set([0], "drain: true")?;
                pool.await_serving(&[1, 2, 3, 4, 5])?;
            }
            360 => {
                pool.await_log("member m0 is drained")?;
                pool.run(0, member)?;
                pool.set([0], "")?;
                pool.await_serving(&[0, 1, 2, 3, 4, 5])?;
            }
            480 => {
                pool.set(4..6, "drain: true")?;
                pool.await_serving(&[0, 1, 2, 3])?;
            }
            _ => {}
        }
        (sides.iter_mut()).try_for_each(|side| side.take(step, writes_drop))?;
        sleep(QUIET_PAUSE * step.requests());
    }

    let [hitlane, hashing] = sides;
    // Agents drop what is written also from a cache that does not.
    let writes = steps
        .iter()
        .filter(|it| matches!(it.action, history::Action::Write) && !writes_drop);
    ensure_no_more_fetches(&site, &objects, &Vec::from_iter(writes.map(|it| &*it.path)))?;
    ensure!(
        hitlane.homes.len() > objects.len() + 5,
        "few keys have moved"
    );
    let mut own = hitlane.judge.anomalies;
    own.retain(|kind, _| !hashing.judge.anomalies.contains_key(kind));
    ensure!(own.is_empty(), "only Hitlane shows {own:#?}");
    Ok(())
}

#[sandboxed]
fn varnish() -> Result<()> {
    is_no_worse_than_hashing(cache::varnish_for_writes, true)
}

#[sandboxed]
fn nginx() -> Result<()> {
    is_no_worse_than_hashing(|name, at| cache::nginx_that_purges(name, at, ""), false)
}
