//! Writers write and refresh, and readers read, while members fail, leave and return. Once a write has
//! succeeded or a version has been read, no read that begins a second later gets an older one.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, RwLock};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hitlane_e2e::sandboxed;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};

use super::versions::{GRACE, put};
use super::{nginx, varnish};
use crate::cache;
use crate::pool::{Pool, Start, address};
use crate::site::Site;
use crate::web::{HOST, ask, get, get_with};

const OBJECTS: usize = 32;
const MEMBERS: usize = 3;

#[derive(Clone, Copy)]
enum Fault {
    Crash,
    Freeze,
    Flap,
    Drain,
    Weigh,
}

struct History {
    site: Site,
    fronts: Vec<String>,
    /// For each object, when each version became due.
    due: [Mutex<Vec<(Instant, usize)>>; OBJECTS],
    /// Readers hold these. One cache also keeps a fetch that is under way as the object changes.
    reading: [RwLock<()>; OBJECTS],
    reads: AtomicUsize,
    stale: Mutex<Vec<String>>,
    is_over: AtomicBool,
}

impl History {
    fn note(&self, object: usize, version: usize) {
        let mut due = self.due[object].lock().expect("no panic");
        if due.last().is_none_or(|last| last.1 < version) {
            due.push((Instant::now(), version));
        }
    }

    fn read(&self, reader: usize) -> Result<()> {
        let mut rng = StdRng::seed_from_u64(reader as u64);
        while !self.is_over.load(SeqCst) {
            let object = rng.random_range(0..OBJECTS);
            let reading = self.reading[object].read();
            let began = Instant::now();
            let response = get(
                &self.fronts[reader % self.fronts.len()],
                &format!("/o/{object}"),
            );
            drop(reading);
            if let Ok(response) = response {
                let version = response.version()?;
                self.reads.fetch_add(1, SeqCst);
                self.note(object, version);
                let due = self.due[object].lock().expect("no panic");
                let newer = due.iter().find(|it| it.1 > version);
                if let Some(&(at, newer)) = newer.filter(|it| it.0 + GRACE < began) {
                    let (late, headers) = (began - at, &response.headers);
                    let line = format!("{object}: {version}, {late:?} after {newer}: {headers:?}");
                    self.stale.lock().expect("no panic").push(line);
                }
            }
            sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    fn write(&self) {
        let mut rng = StdRng::seed_from_u64(99);
        while !self.is_over.load(SeqCst) {
            let (object, front) = (rng.random_range(0..OBJECTS), &self.fronts[0]);
            let path = format!("/o/{object}");
            let alone = self.reading[object].write();
            let kind = rng.random_range(0..4);
            if kind < 2 {
                self.site.change(HOST, &path);
            }
            let current = || self.site.version_at(HOST, &path, Instant::now());
            let version = match kind {
                0 => get_with(front, &path, &[("cache-control", "no-cache")])
                    .and_then(|it| it.version())
                    .ok(),
                1 => (ask(front, "PURGE", &path, &[]).ok())
                    .filter(|it| it.status == 200)
                    .map(|_| current()),
                _ => put(front, &path).ok().map(|()| current()),
            };
            version.inspect(|&it| self.note(object, it));
            drop(alone);
            sleep(Duration::from_millis(150));
        }
    }

    /// Gives the reads that were too old.
    fn run(
        site: Site,
        fronts: Vec<String>,
        disturb: impl FnOnce() -> Result<()>,
    ) -> Result<Vec<String>> {
        let history = &Self {
            site,
            fronts,
            due: Default::default(),
            reading: Default::default(),
            reads: 0.into(),
            stale: Mutex::default(),
            is_over: false.into(),
        };
        scope(|scope| {
            scope.spawn(|| history.write());
            let readers = [0, 1, 2].map(|n| scope.spawn(move || history.read(n)));
            let disturbed = disturb();
            history.is_over.store(true, SeqCst);
            (readers.into_iter()).try_for_each(|it| it.join().expect("no panic"))?;
            disturbed
        })?;
        let stale = history.stale.lock().expect("no panic").clone();
        let reads = history.reads.load(SeqCst);
        println!("  {} of {reads} reads were too old", stale.len());
        ensure!(reads > 500);
        Ok(stale)
    }
}

/// Each fault twice, in an order that the seed gives. `again` starts a member that has crashed.
fn disturb(pool: &mut Pool, again: Start) -> Result<()> {
    use Fault::*;
    let seed = std::env::var("HITLANE_SEED").map_or(Ok(1), |seed| seed.parse())?;
    let mut rng = StdRng::seed_from_u64(seed);
    let mut faults = [Crash, Freeze, Flap, Drain, Weigh].repeat(2);
    faults.shuffle(&mut rng);
    let wait = |millis| sleep(Duration::from_millis(millis));
    for fault in faults {
        wait(2000);
        let member = rng.random_range(0..MEMBERS);
        let freeze = |millis| {
            pool.processes[&member].signal("STOP")?;
            wait(millis);
            pool.processes[&member].signal("CONT").map(|()| wait(300))
        };
        match fault {
            Crash => {
                pool.processes[&member].signal("KILL")?;
                wait(3000);
                pool.run(member, again)?;
            }
            Freeze => freeze(6000)?,
            Flap => (0..3).try_for_each(|_| freeze(1200))?,
            Drain | Weigh => {
                pool.set(
                    [member],
                    if matches!(fault, Drain) {
                        "drain: true"
                    } else {
                        "weight: 1"
                    },
                )?;
                wait(4000);
                pool.set([member], "")?;
            }
        }
    }
    pool.await_serving(&Vec::from_iter(0..MEMBERS))
}

fn stale_reads(spec: &str, member: Start, again: Start) -> Result<Vec<String>> {
    let mut pool = Pool::apart(spec)?.with(member, MEMBERS, 2)?;
    if spec.contains("fill") {
        pool.await_filling(0..MEMBERS)?;
    }
    let fronts = pool.sidecars.iter().map(|it| it.address.clone()).collect();
    History::run(pool.site.clone(), fronts, || disturb(&mut pool, again))
}

fn ensure_none(stale: &[String]) -> Result<()> {
    ensure!(stale.is_empty(), "{:#?}", &stale[..stale.len().min(5)]);
    Ok(())
}

#[sandboxed]
fn on_varnish() -> Result<()> {
    ensure_none(&stale_reads("{fill: {}}", varnish, varnish)?)
}

#[sandboxed]
fn on_nginx_with_its_disks() -> Result<()> {
    ensure_none(&stale_reads("{fill: {}}", nginx, cache::nginx_again)?)
}

#[sandboxed]
fn one_cache_keeps_the_same_promise() -> Result<()> {
    let site = Site::start()?;
    let _cache = varnish("plain", &address(0))?;
    let wait = || {
        sleep(Duration::from_secs(10));
        Ok(())
    };
    ensure_none(&History::run(site, vec![address(0)], wait)?)
}

/// A pool with no fill has no agents, and so nothing that drops an old version.
#[sandboxed]
fn slow_with_no_agents_old_versions_come_back() -> Result<()> {
    ensure!(!stale_reads("{handoff: {duration: 0s}}", varnish, varnish)?.is_empty());
    Ok(())
}
