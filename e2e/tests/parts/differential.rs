//! One generated history goes through Hitlane and through nginx's `hash`, to the same real caches
//! under two host names. Hitlane may show no kind of anomaly that hashing does not.

mod churn;
mod failures;
mod history;
mod judge;

use history::{PIECES, Read, Step};
use judge::{Anomaly, Judge};

use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hitlane_e2e::{command::command, sandboxed, until};

use crate::cache;
use crate::copies::together;
use crate::pool::{Pool, Start, address};
use crate::sandbox::{Process, path, write};
use crate::site::{Object, Site};
use crate::web::send;

const MEMBERS: usize = 4;
const HASHING: &str = "127.0.0.1:8000";

/// Keeps every object under `hot.minRate`.
const QUIET_PAUSE: Duration = Duration::from_millis(10);

/// The seed of the history. `HITLANE_SEED` gives another.
fn seed() -> Result<u64> {
    Ok(std::env::var("HITLANE_SEED").map_or(Ok(1), |seed| seed.parse())?)
}

fn hashing_proxy() -> Result<Process> {
    let servers: String = (0..MEMBERS)
        .map(|n| format!("server {} max_fails=0;", address(n)))
        .collect();
    let text = include_str!("caches/hashing.conf")
        .replace("@DIR@", &path("").display().to_string())
        .replace("@SERVERS@", &servers);
    let mut nginx = command("nginx -e stderr -c");
    Process::start("hashing", nginx.arg(write("hashing.conf", &text)?), HASHING)
}

/// One way to the caches, with two fronts.
struct Side<'a> {
    host: &'static str,
    fronts: [&'a str; 2],
    site: &'a Site,
    judge: Judge,
    /// Each path with each member that has served it.
    homes: BTreeSet<(String, String)>,
}

impl<'a> Side<'a> {
    /// Hitlane's, through a pool's first two sidecars, and that of hashing.
    fn both(site: &'a Site) -> [Self; 2] {
        let sidecars = ["127.0.0.1:15080", "127.0.0.1:15090"];
        [("hitlane.test", sidecars), ("hashing.test", [HASHING; 2])].map(|(host, fronts)| Self {
            host,
            fronts,
            site,
            judge: Judge::default(),
            homes: BTreeSet::new(),
        })
    }

    /// Each of `clients` makes the read once, all at the same time.
    fn read(
        &mut self,
        front: usize,
        path: &str,
        object: &Object,
        read: &Read,
        clients: usize,
    ) -> Result<()> {
        let ranges: Vec<_> = match read {
            Read::Download => (0..PIECES)
                .map(|n| Some(history::range(object, n)))
                .collect(),
            _ => vec![None],
        };
        let language = if let Read::Get(language) = read {
            *language
        } else {
            'e'
        };
        let has = self.judge.newest(front, path, language);
        let condition = object.validation(has, if object.varies { language } else { '-' });
        let mut download = Vec::new();
        for range in &ranges {
            let language_text = language.to_string();
            let mut headers = vec![("host", self.host), ("accept-language", &language_text)];
            headers.extend(range.as_deref().map(|range| ("range", range)));
            if let (Read::Conditional, Some([_, name, value])) = (read, &condition) {
                headers.push((name, value));
            }
            let began = Instant::now();
            let answers = together(clients, |_| send(self.fronts[front], "GET", path, &headers))?;
            for answer in &answers {
                let seen = judge::Seen {
                    front,
                    path,
                    object,
                    language,
                    has,
                    began,
                };
                download.extend(self.judge.read(&seen, answer, self.site, self.host));
                self.homes.insert((path.into(), answer.header("x-member")?));
            }
        }
        if object.lifetime > 60 && *read == Read::Download {
            self.judge.download(path, &download);
        }
        Ok(())
    }

    fn take(&mut self, step: &Step, writes_drop: bool) -> Result<()> {
        let path = step.path.as_str();
        let front = step.front;
        let request = |method| send(self.fronts[front], method, path, &[("host", self.host)]);
        match &step.action {
            history::Action::Read(read, clients) => {
                self.read(front, path, &step.object, read, *clients)?
            }
            history::Action::Change => self.site.change(self.host, path),
            history::Action::Write => {
                ensure!(request("PUT")?.status == 204);
                if writes_drop {
                    let version = self.site.version_at(self.host, path, Instant::now());
                    self.judge
                        .dropped(Anomaly::StaleAfterWrite, Some(front), path, version);
                }
            }
            history::Action::Purge => {
                // The status is of no use: nginx says 412 of an object that it did not hold.
                request("PURGE")?;
                // nginx's module purges one variant only.
                if !step.object.varies || writes_drop {
                    let version = self.site.version_at(self.host, path, Instant::now());
                    self.judge
                        .dropped(Anomaly::StaleAfterPurge, None, path, version);
                }
            }
        }
        Ok(())
    }
}

/// Fails if a long-lived object was fetched more often than behind hashing. When a short-lived one is
/// fetched depends on the clock. `writes` are those that only Hitlane acts on, and each costs a fetch of every
/// variant.
fn ensure_no_more_fetches(
    site: &Site,
    objects: &[(String, Object)],
    writes: &[&str],
) -> Result<()> {
    for (path, object) in objects.iter().filter(|(_, object)| object.lifetime > 60) {
        let [own, peer] = ["hitlane.test", "hashing.test"].map(|host| site.fetches(host, path));
        let dropped =
            writes.iter().filter(|it| *it == path).count() * if object.varies { 2 } else { 1 };
        ensure!(
            own <= peer + dropped,
            "{path}: {own} fetches, against {peer}"
        );
    }
    Ok(())
}

/// The anomalies that only Hitlane shows. `writes_drop` says that a write invalidates its URL.
fn compare(member: Start, writes_drop: bool) -> Result<(Vec<(Anomaly, String)>, Pool)> {
    let pool = Pool::start(member, MEMBERS, 2)?;
    let _hashing = hashing_proxy()?;
    let site = &pool.site;
    let seed = seed()?;
    let [mut hitlane, mut hashing] = Side::both(site);

    let objects = history::objects("quiet");
    objects
        .iter()
        .for_each(|(path, object)| site.define(path, object.clone()));
    for step in history::steps(&objects, 400, seed) {
        hitlane.take(&step, writes_drop)?;
        hashing.take(&step, writes_drop)?;
        sleep(QUIET_PAUSE * step.requests());
    }
    ensure_no_more_fetches(site, &objects, &[])?;
    ensure!(hitlane.homes.len() == objects.len(), "{:?}", hitlane.homes);
    ensure!(
        pool.metric("copies_total", "")? == 0,
        "a quiet object was copied"
    );

    for (number, hot) in (0..).zip(history::objects("hot")) {
        let (path, object) = &hot;
        site.define(path, object.clone());
        until("both sidecars spread the object", || {
            for front in 0..2 {
                hitlane.homes.clear();
                for _ in 0..10 {
                    hitlane.read(front, path, object, &Read::Get('e'), 6)?;
                }
                ensure!(hitlane.homes.len() > 1);
            }
            Ok(())
        })?;
        let steps = history::steps(std::slice::from_ref(&hot), 150, seed + number);
        for side in [&mut hitlane, &mut hashing] {
            steps
                .iter()
                .try_for_each(|step| side.take(step, writes_drop))?;
        }
    }
    let allowed = hashing.judge.anomalies;
    println!("  hashing shows {allowed:?}");
    let own = hitlane.judge.anomalies.into_iter();
    let own = own
        .filter(|(kind, _)| !allowed.contains_key(kind))
        .collect();
    Ok((own, pool))
}

fn is_no_worse_than_hashing(member: Start, writes_drop: bool) -> Result<()> {
    let (anomalies, pool) = compare(member, writes_drop)?;
    ensure!(anomalies.is_empty(), "only Hitlane shows {anomalies:#?}");
    let disagreements = pool.metric("version_disagreements_total", "")?;
    ensure!(disagreements > 0, "the history never put the check to work");
    Ok(())
}

#[sandboxed]
fn varnish() -> Result<()> {
    is_no_worse_than_hashing(cache::varnish_for_writes, true)
}

#[sandboxed]
fn nginx() -> Result<()> {
    is_no_worse_than_hashing(
        |name, address| cache::nginx_that_purges(name, address, ""),
        false,
    )
}

/// The product has no switch for the check. These members defeat it, by giving every response the
/// same ETag.
#[sandboxed]
fn it_fails_with_the_version_check_out_of_action() -> Result<()> {
    const ONE_ETAG: &str = "proxy_hide_header ETag; add_header ETag '\"same\"' always;";
    let (anomalies, _) = compare(
        |name, at| cache::nginx_that_purges(name, at, ONE_ETAG),
        false,
    )?;
    println!("  with no check: {anomalies:?}");
    ensure!(anomalies.iter().any(|(kind, _)| *kind == Anomaly::WentBack));
    Ok(())
}
