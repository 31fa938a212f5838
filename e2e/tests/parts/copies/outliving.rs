//! A copy outlives the write that its owner got, and must never show. One plain cache gets the same
//! requests, and says what is right.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hitlane_e2e::{sandboxed, until_true};

use super::make_hot;
use crate::cache::{varnish_for_writes, varnish_with};
use crate::pool::{Pool, address};
use crate::sandbox::{Process, edit};
use crate::site::{Object, Validator};
use crate::web::{ask, get};

/// How long another sidecar may go on with the version before a write.
const LAG: Duration = Duration::from_millis(1100);

struct Both {
    pool: Pool,
    _plain: Process,
}

impl Both {
    fn beside(pool: Pool) -> Result<Self> {
        let _plain = varnish_for_writes("plain", &address(9))?;
        Ok(Self { pool, _plain })
    }

    /// Writes through the second sidecar. Each cache's PUT makes a version, so neither is read in between.
    fn write(&self, path: &str) -> Result<()> {
        for front in [&self.pool.sidecars[1].address, &address(9)] {
            ensure!(ask(front, "PUT", path, &[])?.status == 204);
        }
        Ok(())
    }

    /// Reads through the first sidecar, and gives the member that served.
    fn read(&self, path: &str) -> Result<String> {
        let ours = get(self.pool.front(), path)?;
        let theirs = get(&address(9), path)?;
        let member = ours.member()?;
        let versions = [ours.version()?, theirs.version()?];
        assert_eq!(versions[0], versions[1], "{path} from {member}");
        Ok(member)
    }

    fn servers(&self, path: &str, reads: usize) -> Result<BTreeSet<String>> {
        (0..reads).map(|_| self.read(path)).collect()
    }
}

#[sandboxed]
fn a_hot_object_is_written_and_then_its_owner_dies() -> Result<()> {
    let mut both = Both::beside(Pool::start(varnish_for_writes, 4, 2)?)?;
    let owner = both.read("/hot")?;
    make_hot(both.pool.front(), "/hot", 3)?;
    both.write("/hot")?;
    std::thread::sleep(LAG);
    both.servers("/hot", 200)?;
    ensure!(both.pool.metric("version_disagreements_total", "")? > 0);
    both.pool.stop(owner[1..].parse()?)?;
    ensure!(!both.servers("/hot", 600)?.contains(&owner));
    Ok(())
}

/// It holds two objects of 400 KiB.
fn small_varnish(name: &str, address: &str) -> Result<Process> {
    let vcl = include_str!("../caches/writes.vcl");
    let small = "set beresp.storage = storage.small; set beresp.grace";
    let options = "-s small=malloc,1m -p lru_interval=0 -p thread_pool_min=20";
    varnish_with(
        name,
        address,
        &edit(vcl, "set beresp.grace", small)?,
        options,
    )
}

#[sandboxed]
fn a_trial_has_a_winner_in_one_sidecar_and_a_write_goes_through_another() -> Result<()> {
    let pool = Pool::new("{hot: {mode: Disabled}}", "")?.with(small_varnish, 4, 2)?;
    let both = Both::beside(pool)?;
    let is_m0s = |path: &String| both.read(path).is_ok_and(|it| it == "m0");
    let crowd: Vec<_> = ((0..).map(|n| format!("/{n}")).filter(is_m0s).take(3)).collect();
    let object = Object::default().bytes(400 << 10);
    for path in &crowd {
        both.pool.site.define(path, object.clone());
        both.write(path)?;
    }
    let read_all = || -> Result<Vec<_>> { crowd.iter().map(|it| both.read(it)).collect() };
    until_true("a winner serves, and nothing is fetched any more", || {
        let before = both.pool.site.fetches_under("/");
        (0..30).try_for_each(|_| read_all().map(drop))?;
        Ok(both.pool.site.fetches_under("/") == before)
    })?;
    ensure!(read_all()?.iter().any(|member| member != "m0"));

    crowd.iter().try_for_each(|path| both.write(path))?;
    std::thread::sleep(Duration::from_secs(2));
    (0..100).try_for_each(|_| read_all().map(drop))
}

#[sandboxed]
fn objects_are_written_during_a_handoff() -> Result<()> {
    let pool = Pool::new("{handoff: {duration: 15s}}", "")?.with(varnish_for_writes, 2, 2)?;
    let mut both = Both::beside(pool)?;
    (2..4).try_for_each(|n| both.pool.run(n, varnish_for_writes))?;
    let paths: Vec<_> = (0..300).map(|n| format!("/objects/{n}")).collect();
    let read_all = |both: &Both| paths.iter().try_for_each(|it| both.read(it).map(drop));
    let started = Instant::now();
    // A pool that is cold and young would move its keys at once.
    while started.elapsed() < Duration::from_secs(3) {
        read_all(&both)?;
    }
    both.pool.set(2..4, "")?;
    both.pool.await_log("member m3 is warming")?;
    let mut rounds = 0..;
    until_true("the handoff has ended", || {
        let mut written = paths.iter().skip(rounds.next().unwrap_or(0) % 5).step_by(5);
        written.try_for_each(|it| both.write(it))?;
        read_all(&both)?;
        both.pool.has_logged("member m3 is active")
    })?;
    ensure!(rounds.next() > Some(5) && both.pool.metric("copies_total", "")? == 0);
    read_all(&both)
}

#[sandboxed]
fn a_long_object_with_no_validator_stays_with_its_owner() -> Result<()> {
    let both = Both::beside(Pool::start(varnish_for_writes, 4, 2)?)?;
    let object = Object::default().bytes(40 << 10).validator(Validator::None);
    both.pool.site.define("/hot", object);
    let before = both.servers("/hot", 600)?;
    both.write("/hot")?;
    ensure!(before.len() == 1 && both.servers("/hot", 600)? == before);
    // With an ETag, the same traffic spreads it.
    make_hot(both.pool.front(), "/tagged", 3)
}

#[sandboxed]
fn a_hot_page_with_a_brief_fragment_never_goes_back() -> Result<()> {
    let pool = Pool::filling(crate::fill::varnish, 4, 1)?;
    let fragment = Object::default().lifetime(3).is_live(true).bytes(8);
    pool.site.define("/fragment", fragment);
    for (path, padding) in [("/page/long", 60 << 10), ("/page/short", 100)] {
        let text = format!(r#"<esi:include src="/fragment"/>{}"#, "x".repeat(padding));
        pool.site.define(path, crate::fill::page(&text, 3600));
        let started = Instant::now();
        let mut versions = Vec::new();
        while started.elapsed() < Duration::from_secs(8) {
            versions.push(get(pool.front(), path)?.body[..6].parse::<u32>()?);
        }
        ensure!(versions.len() > 400, "it was not hot");
        versions.dedup();
        ensure!(versions.is_sorted() && versions.len() > 1, "{versions:?}");
    }
    Ok(())
}
