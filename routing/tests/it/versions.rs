//! When an object is spread, and that its copies never show another version than its owner's.

use std::{collections::HashMap, time::Duration};

use hitlane_routing::{
    Inspection, MemberId, Millis, Request, Response, Route, Router, Verdict,
    router::Role,
    settings::{HotMode, Trials},
};
use http::{HeaderMap, Method, StatusCode};
use proptest::prelude::*;

use crate::{signals::headers, *};

const ETAG: &str = "ETag: \"{v}\" | Cache-Control: max-age=3600";
const BARE: &str = "Cache-Control: max-age=3600";
const PLAIN: &str = "Accept: */*";

/// One URL, in caches that keep what they first fetched.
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
        let table = table_with(
            &settle(&Plan::default(), &members(4)),
            &members(4),
            settings,
        );
        Self {
            router: Router::new(table, None, 1),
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
        } else {
            lines += " | Content-Length: 100000";
            StatusCode::OK
        };
        let body = version.to_le_bytes();
        let response = Response {
            status,
            headers: &headers(&lines),
            body: self.is_short.then_some(&body[..]),
            verdict: if is_hit { Verdict::Hit } else { Verdict::Miss },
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
        let (mut version, mut inspection) = self.ask(&route, &asked, member);
        if let Some(instead) = inspection.ask_instead {
            (member, (version, inspection)) = (instead, self.ask(&route, &asked, instead));
        }
        if let Some(challenger) = inspection.copy_to {
            self.ask(&route, &asked, challenger);
        }
        let (member, version) = first_hit.unwrap_or((member, version));
        let (role, zero) = (Role::Delivered, Duration::ZERO);
        self.router
            .answered(&route, member, role, Verdict::Hit, zero, self.now);
        self.router
            .finished(&route, member, 100_000, zero, self.now);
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
    let expiring = "Date: Wed, 01 Jan 2025 00:00:00 GMT | Expires: Wed, 01 Jan 2025 01:00:00 GMT";
    for (response, is_short, asked, homes) in [
        (ETAG, false, RANGE, 4),
        (ETAG, false, CONDITIONAL, 4),
        (ETAG, false, "Cookie: id=1", 4),
        (dated, false, RANGE, 4),
        ("ETag: W/\"1\"", false, PLAIN, 4),
        ("ETag: W/\"1\"", false, RANGE, 1),
        ("Cache-Control: max-age=2", true, PLAIN, 4),
        ("Cache-Control: max-age=59", false, PLAIN, 1),
        ("Cache-Control: max-age=3600, s-maxage=5", false, PLAIN, 1),
        ("Server: any", false, PLAIN, 1),
        (expiring, false, PLAIN, 4),
        (BARE, false, PLAIN, 4),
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
    let stale = (0..4)
        .map(|n| format!("m{n}"))
        .find(|name| *name != pool.owner());
    pool.held.insert((stale.unwrap(), "None".into()), 7);
    for _ in 0..10 {
        assert_eq!(pool.homes(PLAIN, 1000, 1), 3);
    }
    assert_eq!(pool.disagreements, 10);
}

#[test]
fn after_a_write_a_length_alone_vouches_for_no_copy() {
    let mut pool = Pool {
        is_short: false,
        ..Pool::new(BARE)
    };
    assert_eq!(pool.homes(PLAIN, 300, 1), 4);
    pool.write();
    assert_eq!(pool.homes(PLAIN, 5000, 1), 1);
}

#[test]
fn a_stale_rival_neither_serves_nor_wins_a_trial_and_a_write_unseats_a_winner() {
    let mut settings = Settings::default();
    (settings.hot.mode, settings.selection.trials) = (HotMode::Disabled, Trials::Always);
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

/// A pool whose URL is in the band that moves next, and the table after that step.
fn in_a_handoff(response: &'static str) -> (Pool, Arc<Table>) {
    let mut pool = Pool::new(response);
    let (owner, mut specs) = (pool.owner(), members(4));
    let mut plan = settle(&Plan::default(), &specs);
    specs
        .iter_mut()
        .for_each(|spec| spec.drain = spec.name == owner);
    while pool
        .decide(Method::GET, &HeaderMap::new())
        .challenger
        .is_none()
    {
        plan = plan.next(&specs, &Settings::default(), Evidence::Step, 0);
        pool.router.set_table(table(&plan, &specs));
    }
    (pool, table(&settle(&plan, &specs), &specs))
}

#[test]
fn a_new_owner_does_not_serve_a_copy_that_the_former_one_has_replaced() {
    let changes: [fn(&mut Pool); 2] = [Pool::write, |pool| {
        pool.origin += 1;
        pool.drop_from(&pool.owner());
        pool.get(PLAIN);
    }];
    for change in changes {
        let (mut pool, after) = in_a_handoff(ETAG);
        let former = pool.owner();
        assert_eq!((pool.homes(PLAIN, 3, 5000), pool.fetches), (1, 2));
        change(&mut pool);
        pool.router.set_table(after);
        for _ in 0..3 {
            pool.now += 5000;
            assert_eq!(pool.get(PLAIN), (former.clone(), 1));
        }
        let owner = pool.owner();
        pool.drop_from(&owner);
        assert!((0..3).all(|_| pool.get(PLAIN) == (owner.clone(), 1)));
    }
}

#[test]
fn a_handoff_copies_nothing_short_lived_and_counts_no_other_version_as_warm() {
    let (mut pool, _) = in_a_handoff("Cache-Control: max-age=2");
    assert_eq!((pool.homes(PLAIN, 5, 100), pool.fetches), (1, 1));

    let (mut pool, _) = in_a_handoff(ETAG);
    pool.get(PLAIN);
    pool.origin += 1;
    pool.homes(PLAIN, 5, 100);
    let band = pool.router.take_report().band;
    assert_eq!(
        (
            band.incumbent_hits,
            band.challenger_hits,
            pool.disagreements
        ),
        (5, 0, 5)
    );
}

#[test]
fn checking_a_spread_request_allocates_nothing() {
    let mut pool = Pool::new(ETAG);
    let (table, asked) = (pool.router.table().clone(), headers("Accept-Language: fr"));
    let lines = headers("X-Varnish: 2 1 | X-Cache: HIT | Vary: Accept-Language, Origin");
    let mut run = || {
        let mut read = || {
            let router = &mut pool.router;
            let request = Request::new(table.key_rule(), &Method::GET, b"a", "/", &asked, false);
            let route = router.decide(&request, 0).unwrap();
            let response = Response {
                status: StatusCode::OK,
                headers: &lines,
                body: Some(b"body"),
                verdict: router.verdict(&route, route.member, StatusCode::OK, &lines),
                latency: Duration::ZERO,
            };
            router.inspect(&route, &asked, route.member, &response, 0);
            table.position(route.member).unwrap()
        };
        assert_eq!(
            (0..1000).fold(0, |members, _| members | 1 << read()),
            0b1111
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
        response in prop::sample::select(&[ETAG, BARE, "ETag: W/\"{v}\" | Vary: Accept-Language"][..]),
        steps in prop::collection::vec((0..40, 0..4_usize), 600),
    ) {
        let asks = [PLAIN, "Range: bytes=0-9", "Cookie: id=1", "Accept-Encoding: gzip"];
        let mut pool = Pool::new(response);
        pool.homes(PLAIN, 100, 1);
        let owner = pool.owner();
        let (mut newest, mut dropped_at) = (0, 0);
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
