//! Hitlane's own copies never show: each read is held against plain hashing over caches of its own.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use hitlane_routing::exchange::{Action, AttemptId, Mode};
use hitlane_routing::health::{Cause, Fault};
use hitlane_routing::route::Reason;
use hitlane_routing::settings::Trials;
use hitlane_routing::table::moves::{MAX_MOVES, Moves, Proposal};
use hitlane_routing::{Exchange, Millis, Request, RequestKind, Response, Router};
use http::HeaderMap;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::*;

/// An LRU cache of versions, which drops an object when it is written.
#[derive(Clone)]
struct Cache {
    capacity: usize,
    held: VecDeque<(u32, u32)>,
}

impl Cache {
    /// The version that it gives, and whether that is a hit.
    fn get(&mut self, object: u32, current: u32) -> (u32, bool) {
        let held = self.remove(object);
        self.held.push_front((object, held.unwrap_or(current)));
        self.held.truncate(self.capacity);
        (held.unwrap_or(current), held.is_some())
    }

    fn remove(&mut self, object: u32) -> Option<u32> {
        let place = self.held.iter().position(|held| held.0 == object)?;
        Some(self.held.remove(place)?.1)
    }
}

struct Pool {
    operator: Operator,
    specs: Vec<MemberSpec>,
    routers: Vec<Router>,
    caches: Vec<Cache>,
    /// The member that refuses connections, unknown to the operator.
    dead: Option<usize>,
    /// Each object's version, and when it was written.
    origin: HashMap<u32, (u32, Millis)>,
    now: Millis,
}

struct Read {
    member: usize,
    version: u32,
    is_hit: bool,
    reason: Reason,
}

impl Pool {
    fn new(settings: Settings, count: usize, capacity: usize, clients: u64) -> Self {
        let specs = members(count);
        let held = VecDeque::new();
        let plan = settle(&Plan::default(), &specs);
        let table = table_with(&plan, &specs, settings.clone());
        let mut operator = Operator::new(settings);
        operator.plan = plan;
        let router = |seed| Router::new(table.clone(), None, seed);
        Self {
            routers: (0..clients).map(router).collect(),
            caches: vec![Cache { capacity, held }; count],

            origin: HashMap::new(),
            dead: None,
            now: 1000,
            operator,
            specs,
        }
    }

    /// Reports go out, and tables come back, once a second.
    fn wait(&mut self, millis: Millis) {
        self.now += millis;
        if self.now / 1000 == (self.now - millis) / 1000 {
            return;
        }
        for (client, router) in self.routers.iter_mut().enumerate() {
            let report = router.take_report(self.now);
            self.operator.hear(&client.to_string(), &report, self.now);
        }
        let table = self.operator.round(&self.specs, self.now);
        let stored = serde_json::to_value(&self.operator.plan).unwrap();
        self.operator.plan = serde_json::from_value(stored).unwrap();
        (self.routers.iter_mut()).for_each(|router| router.set_table(table.clone()));
    }

    fn current(&self, object: u32) -> u32 {
        self.origin.get(&object).map_or(0, |it| it.0)
    }

    fn owner(&self, object: u32) -> usize {
        let table = self.routers[0].table();
        table.line().owner(key(object).content).unwrap() as usize
    }

    fn get(&mut self, client: usize, object: u32) -> Read {
        self.send(client, object, RequestKind::Copyable)
    }

    fn put(&mut self, client: usize, object: u32) {
        (self.origin).insert(object, (self.current(object) + 1, self.now));
        self.send(client, object, RequestKind::Write);
    }

    fn send(&mut self, client: usize, object: u32, kind: RequestKind) -> Read {
        let current = self.current(object);
        let now = self.now;
        let router = &mut self.routers[client];
        let route = router.decide(&Request::of_key(key(object), kind), now);
        let reason = route.as_ref().unwrap().reason;
        let mut exchange = Exchange::new(router, route, Mode::Replayable, now).unwrap();
        let mut sent = Vec::new();
        let mut reads = HashMap::new();
        let mut delivered = None;
        loop {
            while let Some(action) = exchange.next_action() {
                match action {
                    Action::Send { id, to, .. } => sent.push((id.0, to.member().unwrap())),
                    Action::Deliver(id) => delivered = reads.remove(&id.0),
                    _ => {}
                }
            }
            // Rivals respond first.
            let Some((id, member)) = sent.pop() else {
                return delivered.unwrap();
            };
            let member = router.table().position(member).unwrap();
            if self.dead == Some(member) {
                let fault = Fault::Unreachable(Some(Cause::Refusing));
                exchange.failed(router, AttemptId(id), fault, now);
                continue;
            }
            let (version, is_hit) = self.caches[member].get(object, current);
            if kind == RequestKind::Write {
                self.caches[member].remove(object);
            }
            let etag = format!("\"{version}\"");
            let headers = headers(&[("etag", &etag), ("cache-control", "max-age=86400")]);
            let response = response(&headers, hit_if(is_hit));
            let response = Response {
                body: None,
                ..response
            };
            let read = Read {
                member,
                version,
                is_hit,
                reason,
            };
            reads.insert(id, read);
            exchange.responded(router, AttemptId(id), &HeaderMap::new(), &response, now);
        }
    }

    /// The members that serve an object which a client reads a hundred times a second.
    fn heat(&mut self, client: usize, object: u32, seconds: usize) -> BTreeSet<usize> {
        let mut read = || {
            self.wait(10);
            self.get(client, object).member
        };
        (0..100 * seconds).map(|_| read()).collect()
    }

    /// Three objects that one member owns.
    fn crowd(&self) -> Vec<u32> {
        (0..).filter(|&it| self.owner(it) == 0).take(3).collect()
    }

    /// Each of `objects` is read by the client of its position, until `is_done`.
    fn read_until(&mut self, objects: &[u32], mut is_done: impl FnMut(&mut Self) -> bool) {
        for _ in 0..2000 {
            if is_done(self) {
                return;
            }
            (0..objects.len()).for_each(|client| _ = self.get(client, objects[client]));
            self.wait(50);
        }
        panic!("it never came about");
    }
}

#[test]
fn a_hot_objects_copies_do_not_show_when_its_owner_dies_or_leaves() {
    for count in [2, 3, 4, 8, 40] {
        for (object, dies) in (0..12).map(|n| (n, n % 2 == 0)) {
            let mut pool = Pool::new(Settings::default(), count, 100, 3);
            let servers = pool.heat(0, object, 8);
            assert!(servers.len() >= (count - 1).min(20) && servers.len() < count);
            pool.put(1, object);
            pool.heat(0, object, 2);
            let owner = pool.owner(object);
            match dies {
                true => pool.dead = Some(owner),
                false => pool.specs[owner].ready = false,
            }
            // The last client has never read it.
            for client in [2, 0].into_iter().cycle().take(600) {
                assert_eq!(pool.get(client, object).version, 1, "of {count} members");
                pool.wait(5);
            }
        }
    }
}

#[test]
fn a_newcomer_holds_no_copy_of_a_hot_object_that_it_comes_to_own() {
    let mut moved = 0;
    for object in 0..12 {
        let mut settings = Settings::default();
        settings.handoff.duration = Duration::from_secs(30);
        let mut pool = Pool::new(settings, 4, 100, 2);
        pool.heat(0, object, 3);
        let mut empty = pool.caches[0].clone();
        empty.held.clear();
        pool.caches.resize(8, empty);
        pool.specs = members(8);
        for _ in 0..12 {
            pool.put(1, object);
            pool.wait(1100);
            assert_eq!(pool.get(0, object).version, pool.current(object));
            pool.heat(0, object, 2);
            assert_eq!(pool.get(1, object).version, pool.current(object));
        }
        moved += usize::from(pool.owner(object) >= 4);
    }
    assert!(moved >= 3, "{moved}");
}

#[test]
fn a_hot_object_leaves_a_member_that_comes_to_own_it_with_an_old_copy() {
    let mut moved = 0;
    for object in 0..24 {
        let mut settings = Settings::default();
        settings.handoff.duration = Duration::ZERO;
        let mut pool = Pool::new(settings, 4, 100, 2);
        pool.heat(0, object, 8);
        pool.put(1, object);
        pool.heat(0, object, 2);
        pool.specs[3].weight *= 3;
        pool.heat(0, object, 3);
        moved += usize::from(!pool.routers[0].table().spec().records.moves.is_empty());
        for client in [1, 0].into_iter().cycle().take(400) {
            assert_eq!(pool.get(client, object).version, 1, "object {object}");
            pool.wait(10);
        }
    }
    assert!(moved >= 3, "{moved}");
}

#[test]
fn the_copies_of_an_object_follow_its_share_of_the_pool() {
    let mut pool = Pool::new(Settings::default(), 16, 100, 20);
    let mut tail = 1..;
    let mut servers = BTreeSet::new();
    for _ in 0..60 * 55 {
        servers.insert(pool.get(0, 0).member);
        (1..20).for_each(|client| _ = pool.get(client, tail.next().unwrap()));
        pool.wait(18);
    }
    // A twentieth of the traffic, and at most a tenth of the mean load on each.
    assert!((7..=9).contains(&servers.len()), "{servers:?}");
}

#[test]
fn a_winner_becomes_the_owner_for_every_client_and_gets_their_writes() {
    for count in [2, 3, 4, 16] {
        let mut pool = Pool::new(Settings::default(), count, 2, 4);
        let objects = pool.crowd();
        // One of two members cannot take all three.
        pool.read_until(&objects, |pool| !pool.operator.plan.moves.is_empty());
        let (moved, _) = pool.operator.plan.moves.iter().next().unwrap();
        let object = *(objects.iter().find(|it| key(**it).content == moved)).unwrap();
        let owner = pool.get(3, object).member;
        assert_ne!(owner, 0);
        pool.put(3, object);
        for client in 0..4 {
            let read = pool.get(client, object);
            assert_eq!((read.member, read.version), (owner, 1));
        }
    }
}

#[test]
fn a_write_that_a_winner_has_missed_is_not_lost() {
    let mut pool = Pool::new(Settings::default(), 6, 2, 4);
    let objects = pool.crowd();
    let has_won = |pool: &mut Pool| pool.get(2, objects[2]).reason == Reason::Winner;
    pool.read_until(&objects[..2], has_won);
    assert!(pool.operator.plan.moves.is_empty());
    pool.put(3, objects[2]);
    // Nobody reads it, so only the writer can know.
    (0..2).for_each(|_| pool.wait(1000));
    assert!(!pool.operator.plan.moves.is_empty());
    assert!((0..4).all(|client| pool.get(client, objects[2]).version == 1));
}

#[test]
fn no_read_is_older_than_behind_plain_hashing() {
    let mut moves = 0;
    let mut spread = 0;
    for seed in 0..60 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut settings = Settings::default();
        settings.handoff.duration = Duration::from_secs(10);
        settings.selection.trials = [Trials::WhenNeeded, Trials::Always][seed as usize % 2];
        let count = rng.random_range(3..9);
        let mut pool = Pool::new(settings, count, rng.random_range(2..5), 3);
        // One member fails or leaves for good, so hashing would show no old version at all.
        let change_at = rng.random_range(2000..4000);
        let member = rng.random_range(0..count);
        for step in 0..6000 {
            match seed % 3 {
                _ if step != change_at => {}
                0 => pool.dead = Some(member),
                1 => pool.specs[member].ready = false,
                _ => pool.specs[member].drain = true,
            }
            let client = rng.random_range(0..3);
            let object = rng.random_range(0..3 * count as u32) * rng.random_range(0..3).min(1);
            if rng.random_range(0..150) == 0 {
                pool.put(client, object);
            }
            let read = pool.get(client, object);
            let (version, written) = pool.origin.get(&object).copied().unwrap_or_default();
            assert!(
                read.version == version || pool.now - written <= 2000,
                "seed {seed}, step {step}: m{} gave {} of {object}",
                read.member,
                read.version
            );
            spread += usize::from(object == 0 && read.is_hit && read.member != pool.owner(0));
            pool.wait(3);
        }
        moves += pool.operator.plan.moves.iter().count();
    }
    assert!(
        moves > 20 && spread > 10_000,
        "{moves} moves, {spread} spread reads"
    );
}

#[test]
fn moves_are_bounded_and_a_proposal_counts_once() {
    let mut moves = Moves::default();
    let proposal = |key, after, from: &str| Proposal {
        key,
        after,
        from: from.into(),
        to: Some("winner".into()),
    };
    (0..1000).for_each(|key| moves.accept(proposal(key, 0, "a"), 5 + key));
    assert_eq!(moves.iter().count(), MAX_MOVES);
    let before = moves.clone();
    moves.accept(proposal(1, 0, "b"), 2000);
    assert_eq!(moves, before);
    moves.accept(proposal(5000, 0, "a"), 3_600_005);
    let keys: Vec<_> = moves.iter().map(|(key, _)| key).collect();
    assert_eq!((keys[0], keys[MAX_MOVES - 1]), (1, 5000));
}
