//! What is spread, and what that costs the origin.

use std::collections::BTreeMap;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hitlane_e2e::{sandboxed, until_true};

use super::{download, file, make_hot, together};
use crate::cache;
use crate::hitlane::Sidecar;
use crate::pool::{NGINX, Pool};
use crate::site::{Object, Validator};
use crate::web::{HOST, get};

#[sandboxed]
fn one_download_in_ranges_is_one_fetch() -> Result<()> {
    let pool = Pool::start(NGINX, 4, 1)?;
    pool.site.define("/file", file());
    download(pool.front(), "/file", 64)?;
    assert_eq!(pool.site.fetches(HOST, "/file"), 1);
    Ok(())
}

#[sandboxed]
fn a_second_sidecar_finds_every_slice() -> Result<()> {
    let pool = Pool::start(cache::nginx_with_slices, 4, 2)?;
    pool.site.define("/file", file());
    for sidecar in &pool.sidecars {
        download(&sidecar.address, "/file", 64)?;
        assert_eq!(pool.site.fetches(HOST, "/file"), 64);
    }
    Ok(())
}

#[sandboxed]
fn a_herd_on_a_cold_object_shares_one_fetch() -> Result<()> {
    let pool = Pool::start(NGINX, 6, 0)?;
    let gateway = Sidecar::start(0, "assets", "--gateway")?;
    // The second herd is over `hot.minRate` by itself.
    for (path, clients) in [("/cold", 40), ("/colder", 150)] {
        let delay = Duration::from_secs(2);
        pool.site.define(path, Object::default().delay(delay));
        together(clients, |_| get(&gateway.address, path))?;
        assert_eq!(pool.site.fetches(HOST, path), 1, "{path}");
    }
    Ok(())
}

#[sandboxed]
fn a_short_lived_object_is_spread_while_its_copies_agree() -> Result<()> {
    let pool = Pool::start(NGINX, 4, 1)?;
    let lifetime = 2;
    let validator = Validator::None;
    pool.site.define(
        "/brief",
        Object::default().lifetime(lifetime).validator(validator),
    );
    until_true("every copy has expired twice", || {
        make_hot(pool.front(), "/brief", 3)?;
        Ok(pool.site.fetches(HOST, "/brief") >= 9)
    })?;
    assert_eq!(pool.metric("version_disagreements_total", "")?, 0);
    Ok(())
}

/// Each sidecar sees a fifth of `hot.minRate`.
#[sandboxed]
fn timed_twenty_quiet_sidecars_spread_an_object_with_no_validator() -> Result<()> {
    let pool = Pool::start(NGINX, 4, 20)?;
    let bytes = 30 << 10;
    let validator = Validator::None;
    pool.site
        .define("/hot", Object::default().bytes(bytes).validator(validator));
    let run = |requests: u32| {
        together(20, |client| {
            let front = &pool.sidecars[client].address;
            let start = Instant::now();
            let read = |n: u32| {
                sleep((Duration::from_millis(50) * n).saturating_sub(start.elapsed()));
                let cold = format!("/{client}-{n}");
                get(front, if n.is_multiple_of(2) { "/hot" } else { &cold })?.member()
            };
            (0..requests).map(read).collect::<Result<Vec<_>>>()
        })
    };
    until_true("every sidecar has heard that it is hot", || {
        let has_spread =
            |members: &Vec<String>| members.iter().step_by(2).any(|m| *m != members[0]);
        Ok(run(20)?.iter().all(has_spread))
    })?;
    // The owner gets less until the others have caught up with it.
    run(100)?;
    let mut loads = BTreeMap::<_, u32>::new();
    for member in run(200)?.concat() {
        *loads.entry(member).or_default() += 1;
    }
    println!("  through 20 quiet sidecars: {loads:?}");
    // Three members share the 2,000 reads of it, and all four the 2,000 others.
    ensure!(loads.values().all(|load| *load <= 1283), "{loads:?}");
    assert_eq!(
        pool.metric("copies_total", "")? / 40,
        0,
        "1% of responses were dropped"
    );
    Ok(())
}
