//! The catalogue, and the requests and purges that every tier gets for it.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, ensure};
use hitlane::harness::{Client, Origin};
use hitlane_sim::workload::{Zipf, key_of};
use tokio::task::JoinSet;

/// Requests a second to each tier. All tiers together then leave two cores some room.
pub const RATE: u32 = 300;

/// In seconds.
pub const WINDOW: u32 = 5;

const OBJECTS: usize = 60_000;
const SKEW: f64 = 0.8;

const TICKS_A_SECOND: u32 = 100;
const PURGES_A_SECOND: u32 = 1;

/// The origin's time to respond, in milliseconds.
const WAIT: u32 = 10;

/// Where one tier takes its traffic.
pub struct Target {
    pub name: String,
    pub front: SocketAddr,
    /// A purge goes to each of these.
    pub purged: Arc<Mutex<Vec<SocketAddr>>>,
    pub origin: Arc<Origin>,
}

#[derive(Default)]
pub struct Counts {
    /// The origin's, in each window.
    pub fetches: Vec<u64>,
    /// Reads and purges.
    pub failed: u64,
}

struct Object {
    target: String,
    bytes: usize,
}

impl Object {
    /// Size and lifetime have nothing to do with popularity.
    fn numbered(number: u64) -> Self {
        let draw = key_of(number).content;
        let kibibytes = match draw % 100 {
            0..70 => 2,
            70..95 => 16,
            _ => 100,
        };
        let lifetime = match draw / 100 % 100 {
            0..10 => 20,
            10..40 => 120,
            _ => 3600,
        };
        Self::new(&number.to_string(), kibibytes, lifetime)
    }

    fn new(name: &str, kibibytes: usize, lifetime: u32) -> Self {
        let bytes = kibibytes << 10;
        let target = format!("/objects/{name}?size={bytes}&max-age={lifetime}&wait={WAIT}");
        Self { target, bytes }
    }

    async fn ask(&self, client: &Client, method: &str, address: SocketAddr) -> Result<()> {
        let answer = client.send(method, address, &self.target).await?;
        let is_whole = method != "GET" || answer.body.len() == self.bytes;
        ensure!(
            answer.status == 200 && is_whole,
            "{method} got {}",
            answer.status
        );
        Ok(())
    }
}

/// Sends at a fixed rate, however the tiers respond. While it is `hot`, every other request is for one new object.
pub async fn send(targets: Vec<Target>, seconds: u32, hot: Range<u32>) -> Result<Vec<Counts>> {
    let client = Client::new();
    let [mut reads, mut purges] = [1, 2].map(|seed| Zipf::new(OBJECTS, SKEW, seed));
    let failed: Arc<[AtomicU64]> = targets.iter().map(|_| AtomicU64::new(0)).collect();
    let mut tasks = JoinSet::new();
    let mut counts: Vec<_> = targets.iter().map(|_| Counts::default()).collect();
    let mut fetched: Vec<_> = targets.iter().map(|it| it.origin.fetches()).collect();
    let mut ticks = tokio::time::interval(Duration::from_secs(1) / TICKS_A_SECOND);
    for tick in 1..=seconds * TICKS_A_SECOND {
        ticks.tick().await;
        let second = tick / TICKS_A_SECOND;
        let read = |turn: u32| match hot.contains(&second) && turn.is_multiple_of(2) {
            true => Some(("GET", Object::new("hot", 16, 5))),
            false => Some(("GET", Object::numbered(reads.next()?))),
        };
        // The first requests are slow, as they open connections and touch new memory.
        let count = (RATE / TICKS_A_SECOND).min(1 + second / 3);
        let mut requests: Vec<_> = (0..count).filter_map(read).collect();
        if tick.is_multiple_of(TICKS_A_SECOND / PURGES_A_SECOND) {
            requests.extend(purges.next().map(|it| ("PURGE", Object::numbered(it))));
        }
        for (method, object) in requests {
            let object = Arc::new(object);
            for (tier, target) in targets.iter().enumerate() {
                let purged = target.purged.lock().ok().filter(|_| method == "PURGE");
                for address in purged.map_or(vec![target.front], |it| it.clone()) {
                    let (client, object, failed) = (client.clone(), object.clone(), failed.clone());
                    let name = target.name.clone();
                    tasks.spawn(async move {
                        if let Err(error) = object.ask(&client, method, address).await
                            && failed[tier].fetch_add(1, Relaxed) < 3
                        {
                            eprintln!("{name}, after {second} s: {error:#}");
                        }
                    });
                }
            }
        }
        while tasks.try_join_next().is_some() {}
        ensure!(
            tasks.len() < 20 * RATE as usize,
            "the machine cannot keep up"
        );
        if tick.is_multiple_of(WINDOW * TICKS_A_SECOND) {
            for ((counts, before), target) in counts.iter_mut().zip(&mut fetched).zip(&targets) {
                let now = target.origin.fetches();
                counts.fetches.push(now - std::mem::replace(before, now));
            }
        }
    }
    tasks.join_all().await;
    for (counts, failed) in counts.iter_mut().zip(&*failed) {
        counts.failed = failed.load(Relaxed);
    }
    Ok(counts)
}
