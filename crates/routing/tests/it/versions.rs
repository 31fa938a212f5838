//! When an object is spread, and that its copies never show another version than its owner's.

use std::{collections::HashMap, time::Duration};

use hitlane_routing::settings::{HotMode, Trials};
use hitlane_routing::signal::Heads;
use hitlane_routing::{
    CacheStatus, Inspection, MemberId, Millis, Request, Response, Route, Router,
};
use http::{HeaderMap, Method, StatusCode};
use proptest::prelude::*;

use crate::{signals::headers, *};

const ETAG: &str = "ETag: \"{v}\" | Cache-Control: max-age=3600";
const BARE: &str = "Cache-Control: max-age=3600";
/// A page with ESI: its ETag stays the same while its fragments change.
const ASSEMBLED: &str = "ETag: W/\"page\" | Transfer-Encoding: chunked";
const PLAIN: &str = "Accept: */*";

/// One URL, in five caches that keep what they first fetched. One is its stand-in, and gets no copy.
struct Pool {
    router: Router,
    now: Millis,
    /// The response's headers. `{v}` stands for its version.
    headers: &'static str,
    /// Whether the body is short enough to be seen whole.
    is_short: bool,
    origin: u32,
    /// By member's name and language.
    held: HashMap<(String, String), u32>,
    fetches: u32,
    disagreements: u32,
}

impl Pool {
    fn new(headers: &'static str) -> Self {
        Self::with(headers, Settings::default())
    }

    fn with(headers: &'static str, settings: Settings) -> Self {
        Self {
            router: new_router(5, settings),
            now: 0,
            headers,
            is_short: true,
            origin: 0,
            held: HashMap::new(),
            fetches: 0,
            disagreements: 0,
        }
    }

    fn name(&self, member: MemberId) -> String {
        self.router.table().member(member).unwrap().name.clone()
    }

    fn owner(&self) -> String {
        let table = self.router.table();
        let key = table.key_rule().key(b"a", "/", &HeaderMap::new());
        table.owner(key.content).unwrap().name.clone()
    }

    fn drop_from(&mut self, member: &str) {
        self.held.retain(|(name, _), _| name != member);
    }

    fn decide(&mut self, method: Method, asked: &HeaderMap) -> Route {
        let table = self.router.table().clone();
        let request = Request::new(table.key_rule(), &method, b"a", "/", asked, false);
        self.router.decide(&request, self.now).unwrap()
    }

    fn ask(&mut self, route: &Route, asked: &HeaderMap, member: MemberId) -> (u32, Inspection) {
        let language = asked
            .get("accept-language")
            .filter(|_| self.headers.contains("Vary"));
        let key = (self.name(member), format!("{language:?}"));
        let is_hit = self.held.contains_key(&key);
        let version = *self.held.entry(key).or_insert(self.origin);
        let mut lines = self.headers.replace("{v}", &version.to_string());
        let status = if asked.contains_key("range") {
            lines += " | Content-Range: bytes 0-9/100000";
            StatusCode::PARTIAL_CONTENT
        } else if asked.contains_key("if-none-match") {
            StatusCode::NOT_MODIFIED
        } else if self.headers == ASSEMBLED {
            StatusCode::OK
        } else {
            lines += " | Content-Length: 100000";
            StatusCode::OK
        };
        let body = version.to_le_bytes();
        let response = Response {
            status,
            headers: &headers(&lines),
            body: self.is_short.then_some(&body[..]),
            cache_status: hit_if(is_hit),
            latency: Duration::ZERO,
        };
        let inspection = self
            .router
            .inspect(route, asked, member, &response, self.now);
        self.fetches += u32::from(!is_hit);
        self.disagreements += u32::from(inspection.disagrees);
        (version, inspection)
    }

    /// Who the client's response came from, and its version.
    fn get(&mut self, asked: &str) -> (String, u32) {
        let asked = headers(asked);
        let route = self.decide(Method::GET, &asked);
        let mut first_hit = None;
        for &rival in &route.rivals {
            let (version, inspection) = self.ask(&route, &asked, rival);
            first_hit = first_hit.or(inspection.ends_trial.then_some((rival, version)));
        }
        let mut member = route.member;
        let (mut version, inspection) = self.ask(&route, &asked, member);
        if let Some(instead) = inspection.ask_instead {
            member = instead;
            version = self.ask(&route, &asked, instead).0;
        }
        let (member, version) = first_hit.unwrap_or((member, version));
        let router = &mut self.router;
        router.answered(&route, delivered(member, CacheStatus::Hit), self.now);
        router.finished(&route, member, 100_000, Some(Duration::ZERO), self.now);
        (self.name(member), version)
    }

    /// Reads so many times, `gap` apart. Gives the number of members that served.
    fn homes(&mut self, asked: &str, reads: usize, gap: Millis) -> usize {
        let mut read = || {
            self.now += gap;
            self.get(asked).0
        };
        let homes: std::collections::HashSet<_> = (0..reads).map(|_| read()).collect();
        homes.len()
    }

    /// The owner drops the URL, as most caches do.
    fn write(&mut self) {
        self.decide(Method::PUT, &HeaderMap::new());
        self.origin += 1;
        self.drop_from(&self.owner());
    }
}

#[test]
fn spreading_starts_at_either_floor_and_ends_under_it() {
    let mut pool = Pool::new(ETAG);
    assert_eq!((pool.homes(PLAIN, 1000, 25), pool.fetches), (1, 1));
    assert_eq!(pool.homes(PLAIN, 1000, 15), 4);
    pool.homes(PLAIN, 200, 25);
    assert_eq!(pool.homes(PLAIN, 200, 25), 1);

    let mut settings = Settings::default();
    settings.hot.min_rate.bytes = 3_000_000;
    assert_eq!(Pool::with(ETAG, settings).homes(PLAIN, 1000, 25), 4);
}

#[test]
fn the_ranges_of_one_download_are_one_reader() {
    let mut pool = Pool::new(ETAG);
    let download = |pool: &mut Pool| {
        (0..500).for_each(|piece| _ = pool.homes(&format!("Range: bytes={piece}-"), 1, piece % 2));
    };
    download(&mut pool);
    assert_eq!(pool.fetches, 1);
    (0..12).for_each(|_| download(&mut pool));
    assert_eq!(pool.fetches, 4);
}

#[test]
fn only_what_can_be_checked_is_spread() {
    const RANGE: &str = "Range: bytes=0-9";
    const CONDITIONAL: &str = "If-None-Match: \"0\"";
    let dated = "Last-Modified: Wed, 01 Jan 2025 00:00:00 GMT";
    let just_modified =
        "Date: Wed, 01 Jan 2025 00:00:00 GMT | Last-Modified: Wed, 01 Jan 2025 00:00:00 GMT";
    for (response, is_short, asked, homes) in [
        (ETAG, false, RANGE, 4),
        (ETAG, false, CONDITIONAL, 4),
        (ETAG, false, "Cookie: id=1", 4),
        (dated, false, RANGE, 4),
        ("ETag: W/\"1\"", false, PLAIN, 4),
        ("ETag: W/\"1\"", false, RANGE, 1),
        ("Cache-Control: max-age=2", true, PLAIN, 4),
        (just_modified, false, PLAIN, 1),
        (ASSEMBLED, true, PLAIN, 4),
        (ASSEMBLED, false, PLAIN, 1),
        (ASSEMBLED, true, CONDITIONAL, 1),
        (BARE, false, PLAIN, 1),
        (BARE, false, RANGE, 1),
        (BARE, true, RANGE, 1),
        (BARE, true, CONDITIONAL, 1),
        ("ETag: \"1\" | Vary: *", true, PLAIN, 1),
    ] {
        let mut pool = Pool {
            is_short,
            ..Pool::new(response)
        };
        pool.homes(PLAIN, 1, 1);
        let outcome = (pool.homes(asked, 300, 1), pool.fetches as usize);
        assert_eq!(outcome, (homes, homes), "{asked} of {response}");
    }
}

#[test]
fn copies_that_keep_disagreeing_are_asked_less_and_less_until_they_agree() {
    let mut pool = Pool::new(ETAG);
    pool.get(PLAIN);
    pool.origin += 1;
    assert_eq!(pool.homes(PLAIN, 60_000, 1), 1);
    assert!(
        (3..=15).contains(&pool.disagreements),
        "{}",
        pool.disagreements
    );
    pool.drop_from(&pool.owner());
    assert_eq!(pool.homes(PLAIN, 10_000, 10), 4);
}

#[test]
fn one_stale_copy_leaves_the_others_in_use() {
    let mut pool = Pool::new(ETAG);
    pool.homes(PLAIN, 300, 1);
    let holders = pool.held.keys().map(|(name, _)| name.clone());
    let stale = holders.filter(|name| *name != pool.owner()).min();
    pool.held.insert((stale.unwrap(), "None".into()), 7);
    for _ in 0..10 {
        assert_eq!(pool.homes(PLAIN, 1000, 1), 3);
    }
    assert_eq!(pool.disagreements, 10);
}

#[test]
fn a_stale_rival_neither_serves_nor_wins_a_trial_and_a_write_unseats_a_winner() {
    let mut settings = Settings::default();
    settings.hot.mode = HotMode::Disabled;
    settings.selection.trials = Trials::Always;
    for (gap, is_stale) in [(1, true), (5000, true), (1, false)] {
        let mut pool = Pool::with(ETAG, settings.clone());
        let owner = pool.owner();
        pool.get(PLAIN);
        pool.origin += u32::from(is_stale);
        pool.drop_from(&owner);
        pool.now += 2000;
        let read = |pool: &mut Pool| {
            pool.drop_from(&owner);
            pool.now += gap;
            pool.get(PLAIN)
        };
        let reads: Vec<_> = (0..30).map(|_| read(&mut pool)).collect();
        assert!(reads.iter().all(|(_, version)| *version == pool.origin));
        assert_eq!(reads[29].0 == owner, is_stale);
        assert_eq!(pool.router.take_report(0).proposals.is_empty(), is_stale);
        pool.write();
        assert_eq!(read(&mut pool), (owner.clone(), pool.origin));
        assert!((0..30).all(|_| read(&mut pool).1 == pool.origin));
    }
}

#[test]
fn expiry_change_and_purge_open_no_trial() {
    let thrash = |response, between: fn(&mut Pool)| {
        let mut pool = Pool::new(response);
        for _ in 0..20 {
            pool.homes(PLAIN, 1, 3000);
            between(&mut pool);
            pool.held.clear();
        }
        pool.fetches
    };
    assert!(thrash(ETAG, |_| {}) > 30);
    assert_eq!(thrash("Cache-Control: max-age=2", |_| {}), 20);
    assert_eq!(thrash(ETAG, |pool| pool.origin += 1), 20);
    assert_eq!(thrash(ETAG, |pool| pool.router.purged()), 20);
    // Another client's purges, with a hit between them.
    assert_eq!(thrash(ETAG, |pool| _ = pool.get(PLAIN)), 20);
}

#[test]
fn checking_a_spread_request_allocates_nothing() {
    let mut pool = Pool::new(ETAG);
    let table = pool.router.table().clone();
    let asked = headers("Accept-Language: fr");
    let lines = headers("X-Varnish: 2 1 | X-Cache: HIT | Vary: Accept-Language, Origin");
    let mut run = || {
        let mut read = || {
            let router = &mut pool.router;
            let request = Request::new(table.key_rule(), &Method::GET, b"a", "/", &asked, false);
            let route = router.decide(&request, 0).unwrap();
            let heads = Heads {
                asked: &asked,
                status: StatusCode::OK,
                headers: &lines,
            };
            let response = response(&lines, router.cache_status(&route, route.member, heads));
            router.inspect(&route, &asked, route.member, &response, 0);
            table.position(route.member).unwrap()
        };
        assert_eq!(
            (0..1000)
                .fold(0_u8, |members, _| members | 1 << read())
                .count_ones(),
            4
        );
    };
    run();
    assert_eq!(allocation_counter::measure(run).count_total, 0);
}

proptest! {
    #![proptest_config(seeded(200))]

    /// Through one client, a version is the owner's of the last second, and never older than one before.
    #[test]
    fn a_client_gets_what_the_owner_gives(
        response in prop::sample::select(&[ETAG, BARE, ASSEMBLED, "ETag: W/\"{v}\" | Vary: Accept-Language"][..]),
        steps in prop::collection::vec((0..40, 0..4_usize), 600),
    ) {
        let asks = [PLAIN, "Range: bytes=0-9", "Cookie: id=1", "Accept-Encoding: gzip"];
        let mut pool = Pool::new(response);
        pool.homes(PLAIN, 100, 1);
        let owner = pool.owner();
let mut newest = 0;
let mut dropped_at = 0;
        for (action, choice) in steps {
            pool.now += 4;
            match action {
                0 => pool.origin += 1,
                1 => {
                    pool.write();
                    newest = pool.origin;
                }
                2 => {
                    pool.drop_from(&format!("m{choice}"));
                    dropped_at = pool.now;
                }
                3 if choice == 0 => pool.now += 1000,
                _ => {
                    let (_, version) = pool.get(asks[choice]);
                    let owners = pool.held.get(&(owner.clone(), "None".into()));
                    prop_assert!(version >= newest, "{version} after {newest}");
                    prop_assert!(owners == Some(&version) || pool.now - dropped_at <= 1000);
                    newest = version;
                }
            }
        }
    }
}
