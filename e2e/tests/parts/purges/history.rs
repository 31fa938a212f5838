//! Writers change and purge, and readers read, while members and the control plane fail.

use std::sync::RwLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hitlane_e2e::{promises::Promises, sandboxed};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};

use super::*;
use crate::pool::{AGENT, Start};
use crate::site::Site;

const OBJECTS: usize = 24;
const WRITERS: usize = 2;

/// A sidecar's longest pause before it connects again, and some time to do so.
const RECONNECTS_WITHIN: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug)]
enum Fault {
    Crash,
    Freeze,
    FailPurges,
    Leave,
    CrashControlPlane,
    FreezeControlPlane,
}

struct History {
    site: Site,
    fronts: Vec<String>,
    promises: Promises,
    /// Readers hold these. One cache also keeps a fetch that is under way as the object changes.
    reading: [RwLock<()>; OBJECTS],
    is_over: AtomicBool,
}

impl History {
    fn read(&self, seed: usize) -> Result<()> {
        let mut rng = StdRng::seed_from_u64(seed as u64);
        while !self.is_over.load(SeqCst) {
            // Half are for one hot object, which is spread.
            let object = rng.random_range(0..2 * OBJECTS).saturating_sub(OBJECTS);
            let reading = self.reading[object].read();
            let began = Instant::now();
            let answer = get(&self.fronts[seed], &format!("/o/{object}"));
            drop(reading);
            if let Ok(answer) = answer {
                let judged = self.promises.judge(object, answer.version()? as u64, began);
                judged.with_context(|| format!("{:?}", answer.headers))?;
            }
            sleep(Duration::from_millis(4));
        }
        Ok(())
    }

    fn write(&self, writer: usize) -> Result<()> {
        let own = (writer..OBJECTS).step_by(WRITERS).cycle();
        for object in own.take_while(|_| !self.is_over.load(SeqCst)) {
            let path = format!("/o/{object}");
            let alone = self.reading[object].write();
            self.site.change(HOST, &path);
            drop(alone);
            let version = self.site.version_at(HOST, &path, Instant::now());
            let status = purge(&self.fronts[writer], &path)?.status;
            self.promises.purged(object, version as u64, status);
            sleep(Duration::from_millis(150));
        }
        Ok(())
    }

    /// Each fault twice, in an order that the seed gives. `again` starts a member that has crashed.
    fn disturb(&self, pool: &mut Pool, again: Start) -> Result<()> {
        use Fault::*;
        let seed = std::env::var("HITLANE_SEED").map_or(Ok(1), |seed| seed.parse())?;
        let mut rng = StdRng::seed_from_u64(seed);
        let mut faults = [
            Crash,
            Freeze,
            FailPurges,
            Leave,
            CrashControlPlane,
            FreezeControlPlane,
        ]
        .repeat(2);
        faults.shuffle(&mut rng);
        let wait = |millis| sleep(Duration::from_millis(millis));
        for fault in faults
            .into_iter()
            .take_while(|_| !self.is_over.load(SeqCst))
        {
            let member = rng.random_range(0..4);
            match fault {
                Crash => {
                    pool.processes[&member].signal("KILL")?;
                    wait(2000);
                    pool.run(member, again)?;
                }
                Freeze => {
                    let at_rest = self.reading.each_ref().map(RwLock::write);
                    pool.processes[&member].signal("STOP")?;
                    drop(at_rest);
                    wait(7000);
                    pool.processes[&member].signal("CONT")?;
                }
                FailPurges => {
                    set_busy(member, true)?;
                    wait(3000);
                    set_busy(member, false)?;
                }
                Leave => {
                    pool.stop(member)?;
                    pool.remove(member)?;
                    wait(3000);
                    pool.run(member, again)?;
                    pool.set([member], "")?;
                }
                CrashControlPlane => {
                    set_busy(member, true)?;
                    wait(1500);
                    self.promises
                        .disturb(Duration::from_secs(1) + RECONNECTS_WITHIN);
                    pool.kill_control_plane();
                    wait(1000);
                    pool.set([], "")?;
                    wait(2000);
                    set_busy(member, false)?;
                }
                FreezeControlPlane => {
                    pool.control_plane()?.signal("STOP")?;
                    wait(2000);
                    pool.control_plane()?.signal("CONT")?;
                }
            }
            wait(2000);
        }
        pool.await_serving(&[0, 1, 2, 3])
    }
}

fn no_read_is_older_than_a_purge(mut pool: Pool, again: Start) -> Result<()> {
    let history = &History {
        site: pool.site.clone(),
        fronts: pool.sidecars.iter().map(|it| it.address.clone()).collect(),
        promises: Promises::default(),
        reading: Default::default(),
        is_over: AtomicBool::new(false),
    };
    let end = |result: Result<()>| (history.is_over.store(true, SeqCst), result).1;
    scope(|scope| {
        let readers = (0..3).map(|n| scope.spawn(move || end(history.read(n))));
        let writers = (0..WRITERS).map(|n| scope.spawn(move || end(history.write(n))));
        let threads: Vec<_> = readers.chain(writers).collect();
        let disturbed = end(history.disturb(&mut pool, again));
        (threads.into_iter()).try_for_each(|thread| thread.join().expect("no panic"))?;
        disturbed
    })?;
    let counts = history.promises.counts();
    println!("  {counts:?}");
    ensure!(counts.done > 50 && counts.queued > 50 && counts.reads > 2000);
    Ok(())
}

#[sandboxed]
fn on_nginx_with_its_disks() -> Result<()> {
    let pool = Pool::new(ACCEPTING, "")?.with(nginx, 4, 3)?;
    no_read_is_older_than_a_purge(pool, cache::nginx_again)
}

#[sandboxed]
fn on_varnish_with_fill() -> Result<()> {
    let pool = Pool::new("{fill: {}, purge: {acceptQueued: true}}", AGENT)?;
    no_read_is_older_than_a_purge(pool.with(varnish, 4, 3)?, varnish)
}
