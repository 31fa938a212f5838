//! No member serves while it owes a purge.

use std::collections::BTreeSet;

use hitlane_routing::purge::{
    Cache, DeliveryStatus, Holds, Journal, MAX_PURGES, PurgeRecord, Store, mark,
};
use hitlane_routing::settings::Purge;
use hitlane_routing::{MemberSpec, Millis};
use hitlane_testkit::*;
use http::StatusCode;
use proptest::prelude::*;

struct World {
    journal: Journal,
    specs: Vec<MemberSpec>,
    stores: Vec<Store>,
    absent: BTreeSet<usize>,
    settings: Purge,
    max_bytes: usize,
    now: Millis,
}

impl World {
    fn new(store: Store) -> Self {
        let mut world = Self {
            journal: Journal::default(),
            specs: members(3),
            stores: vec![store; 3],
            absent: BTreeSet::new(),
            settings: Purge::default(),
            max_bytes: usize::MAX,
            now: 0,
        };
        world.held();
        world
    }

    /// A second later.
    fn held(&mut self) -> Vec<String> {
        self.now += 1000;
        let all = self.specs.iter().zip(self.stores.clone()).enumerate();
        let here = all.filter(|(n, _)| !self.absent.contains(n));
        let caches = here.map(|(_, (spec, store))| Cache { spec, store });
        self.journal
            .follow(caches, |life| life == "unlabelled", self.now);
        self.journal.holds(self.now).0.held.into_keys().collect()
    }

    fn purge(&mut self, head: &str, missed: &[usize]) -> Vec<DeliveryStatus> {
        let reached = (0..3)
            .filter(|n| !missed.contains(n))
            .map(|n| &self.specs[n]);
        let settled: BTreeSet<_> = reached
            .map(|it| mark(&it.name, it.address.as_ref().unwrap()))
            .collect();
        let purge = PurgeRecord {
            request: format!("PURGE {head}\r\n\r\n").as_bytes().into(),
            is_authorized: missed.len() < 3,
            settled: settled.into_iter().collect(),
            age: 0,
        };
        let (number, missed) =
            self.journal
                .record(&purge, &self.settings, self.max_bytes, self.now);
        self.journal
            .receipt(number, &missed)
            .into_iter()
            .map(|it| it.1)
            .collect()
    }

    /// One turn, in which the member takes `count` purges and says `then` to the rest. Gives those taken.
    fn replay(&mut self, member: usize, count: usize, then: u16) -> Vec<String> {
        let name = format!("m{member}");
        let Some(batch) = self.journal.next_batch(&name, self.now) else {
            return Vec::new();
        };
        let status = |n| Ok(StatusCode::from_u16(if n < count { 200 } else { then }).unwrap());
        let replies = (0..batch.entries.len()).map(status).collect();
        self.journal
            .end_batch(&name, &batch, replies, &Purge::default())
            .ok();
        let taken = batch.entries.iter().take(count);
        taken
            .map(|it| String::from_utf8_lossy(&it.request[6..]).trim().into())
            .collect()
    }

    fn restart(&mut self) {
        let ledger = serde_json::to_string(self.journal.ledger()).unwrap();
        let first = self.journal.numbers().start;
        let entries = self.journal.entries(first).cloned().collect();
        self.journal = Journal::resume(serde_json::from_str(&ledger).unwrap(), first, entries);
    }

    fn ticket(&mut self, member: &str) -> String {
        self.journal.holds(self.now).1[member].ticket.clone()
    }
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn a_member_that_lacks_a_purge_is_held_back(
        steps in prop::collection::vec((0..8usize, 1..3usize, 0..6usize), 0..120),
        max_bytes in 40..400usize,
    ) {
        let mut world = World { max_bytes, ..World::new(Store::Unknown) };
        let mut missing = vec![BTreeSet::new(); 3];
        for (step, member, n) in steps {
            match step {
                0..4 => {
                    let mut missed = Vec::from_iter(world.absent.iter().copied());
                    missed.extend([member, 3 - member].into_iter().take(step.min(2)));
                    world.purge(&format!("/{n}"), &missed);
                    missed.iter().for_each(|&it| _ = missing[it].insert(format!("/{n}")));
                }
                4 | 5 => world.replay(member, n, 503).iter().for_each(|it| _ = missing[member].remove(it)),
                6 => _ = world.absent.remove(&member) || world.absent.insert(member),
                _ => world.restart(),
            }
            let held = world.held();
            for n in (0..3).filter(|n| !world.absent.contains(n) && !missing[*n].is_empty()) {
                prop_assert!(held.contains(&format!("m{n}")), "m{} serves", n);
            }
            prop_assert!(world.journal.bytes() <= max_bytes && !held.contains(&"m0".into()));
        }
    }
}

#[test]
fn a_member_is_let_in_once_it_has_had_all_and_the_journal_is_then_empty() {
    let mut world = World::new(Store::Unknown);
    assert_eq!(world.purge("/nobody", &[]), []);
    assert_eq!(world.purge("/a", &[1]), [DeliveryStatus::Queued]);
    world.purge("/b", &[1]);
    assert_eq!(world.replay(1, 1, 403), ["/a"]);
    assert_eq!(world.held(), ["m1"]);
    assert_eq!(world.replay(1, 9, 200), ["/b"]);
    assert!(world.held().is_empty() && world.journal.bytes() == 0);
}

#[test]
fn a_member_in_service_has_a_moment_to_catch_up_and_one_that_is_not_has_none() {
    let mut world = World::new(Store::Unknown);
    world.specs[2].ready = false;
    world.held();
    world.purge("/a", &[1, 2]);
    assert!(world.journal.holds(world.now).0.held.keys().eq(["m2"]));
    assert_eq!(world.held(), ["m1", "m2"]);
}

#[test]
fn repeats_are_folded_unless_the_first_may_be_on_its_way() {
    let mut world = World::new(Store::Unknown);
    (0..100).for_each(|n| _ = world.purge(&format!("/a\r\nX-Request-Id: {n}"), &[1]));
    assert_eq!(world.journal.numbers(), 0..1);
    world.purge("/a\r\nxkey: other", &[1]);
    assert_eq!(world.journal.numbers(), 0..2);
    world.journal.next_batch("m1", 0).unwrap();
    world.purge("/a", &[1]);
    assert_eq!(world.journal.numbers(), 0..3);
}

#[test]
fn an_overflow_keeps_out_the_member_that_is_furthest_behind_until_a_person_lets_it_in() {
    let mut world = World::new(Store::Unknown);
    (1..MAX_PURGES).for_each(|n| _ = world.purge(&format!("/{n}"), &[1]));
    assert_eq!(world.purge("/last", &[1, 2]), [DeliveryStatus::Queued; 2]);
    assert_eq!(
        world.purge("/more", &[1, 2]),
        [DeliveryStatus::Overflowed, DeliveryStatus::Queued]
    );
    assert_eq!(world.replay(2, 9, 200), ["/last", "/more"]);
    world.restart();
    assert_eq!(world.held(), ["m1"]);
    let ticket = world.ticket("m1");
    assert_eq!(world.journal.admit(&format!("m0@1, m1,{ticket}")), ["m1"]);
    assert!(world.held().is_empty());

    world.purge("/later", &[1]);
    assert!(world.journal.admit(&ticket).is_empty());
}

#[test]
fn a_member_that_cannot_be_given_its_purges_is_let_in_only_if_it_has_started_empty() {
    let lives = ["first", "second"].map(|life| Store::Transient(life.into()));
    let volumes = ["a", "b"].map(|name| Store::Volumes(name.into()));
    for ([before, after], is_let_in) in [(lives, true), (volumes, false)] {
        for max_bytes in [0, 1000] {
            let mut world = World {
                max_bytes,
                ..World::new(before.clone())
            };
            world.purge("/a", &[1]);
            world.replay(1, 0, 403);
            assert_eq!(world.held(), ["m1"]);
            world.stores[1] = after.clone();
            world.held();
            world.replay(1, 0, 403);
            assert_eq!(world.held().is_empty(), is_let_in);
        }
    }
}

#[test]
fn purges_are_kept_for_a_member_that_has_left_only_if_its_contents_remain() {
    for (store, remains) in [
        (Store::Volumes("a".into()), true),
        (Store::Transient("unlabelled".into()), true),
        (Store::Transient("deleted".into()), false),
    ] {
        let mut world = World::new(store);
        world.absent.insert(1);
        world.held();
        assert_eq!(
            world.purge("/a", &[1]) == [DeliveryStatus::QueuedForReturn],
            remains
        );
        world.absent.clear();
        assert_eq!(world.held() == ["m1"], remains);
    }
}

#[test]
fn a_new_pod_on_an_old_pods_volume_owes_what_that_one_did() {
    let mut world = World::new(Store::Unknown);
    (world.specs[1].replaceable, world.stores[1]) = (true, Store::Volumes("a".into()));
    world.held();
    world.absent.insert(1);
    world.held();
    world.purge("/a", &[]);
    (world.specs[1].name, world.absent) = ("heir".into(), BTreeSet::new());
    assert_eq!(world.held(), ["heir"]);
    assert!(world.journal.holds(world.now).0.absent.is_empty());
}

#[test]
fn a_purge_that_is_not_authorized_is_dropped_when_it_is_refused() {
    let mut world = World::new(Store::Unknown);
    world.purge("/a", &[0, 1, 2]);
    world.replay(0, 0, 403);
    world.replay(1, 0, 503);
    assert_eq!(world.held(), ["m1", "m2"]);
    assert_eq!(
        world.journal.receipt(0, &["m0".into()])[0].1,
        DeliveryStatus::Refused
    );
}

#[test]
fn a_pool_whose_every_member_refuses_its_replay_serves_again_after_half_a_minute() {
    let mut world = World::new(Store::Unknown);
    for member in 0..3 {
        world.purge("/a", &[member]);
        world.replay(member, 0, 403);
    }
    let outage = (0..60).take_while(|_| world.held().len() == 3).count();
    assert_eq!(outage, 29);
    assert!(world.journal.holds(world.now).1["m0"].is_last_resort);
    world.restart();
    assert!(world.held().is_empty());
    while !world.replay(0, 9, 200).is_empty() {}
    assert_eq!(world.held(), ["m1", "m2"]);
}

#[test]
fn a_last_resort_whose_purges_are_lost_is_held_back_again() {
    let mut world = World::new(Store::Unknown);
    for member in 0..3 {
        world.purge("/a", &[member]);
        world.replay(member, 0, 403);
    }
    while !world.held().is_empty() {}
    world.max_bytes = 0;
    assert_eq!(world.purge("/b", &[1]), [DeliveryStatus::Overflowed]);
    assert!(world.held().contains(&"m1".into()));
}

#[test]
fn a_pod_that_is_back_and_not_ready_is_not_taken_for_a_new_one() {
    let mut world = World::new(Store::Transient("unlabelled".into()));
    world.absent.insert(1);
    world.held();
    (world.absent, world.specs[1].ready) = (BTreeSet::new(), false);
    world.held();
    world.purge("/a", &[1]);
    world.specs[1].ready = true;
    world.held();
    world.replay(1, 0, 403);
    assert_eq!(world.held(), ["m1"]);
}

#[test]
fn a_member_that_owes_an_accepted_purge_is_no_last_resort() {
    for was_absent in [false, true] {
        let mut world = World::new(Store::Unknown);
        world.settings.accept_queued = !was_absent;
        world.absent.extend(was_absent.then_some(1));
        world.held();
        world.purge("/a", &[1]);
        world.absent.clear();
        world.held();
        world.restart();
        (world.specs[0].ready, world.specs[2].ready) = (false, false);
        for _ in 0..120 {
            assert_eq!(world.held(), ["m1"]);
            world.replay(1, 0, 403);
        }
    }
}

#[test]
fn a_member_that_has_just_left_and_had_the_purge_owes_nothing() {
    let mut world = World::new(Store::Unknown);
    world.absent.insert(1);
    world.held();
    assert_eq!(world.purge("/a", &[]), []);
}

#[test]
fn a_cache_owes_the_purges_that_its_address_has_missed_under_any_name() {
    for returns_as in ["m1", "renamed"] {
        let mut world = World::new(Store::Unknown);
        let first = world.specs[1]
            .address
            .replace("elsewhere:80".parse().unwrap());
        assert!(world.held().is_empty());
        assert_eq!(world.purge("/a", &[]), [DeliveryStatus::QueuedForReturn]);
        world.restart();
        (world.specs[1].name, world.specs[1].address) = (returns_as.into(), first);
        assert_eq!(world.held(), [returns_as]);
        assert_eq!(
            world
                .journal
                .next_batch(returns_as, 0)
                .unwrap()
                .entries
                .len(),
            1
        );
    }
}

#[test]
fn a_lost_journal_keeps_out_whoever_the_last_table_held_or_awaited() {
    let mut world = World::new(Store::Unknown);
    world.absent.insert(2);
    world.held();
    world.purge("/a", &[1, 2]);
    world.held();
    let published: Holds = world.journal.holds(world.now).0;
    world.journal = Journal::default();
    world.held();
    world.journal.assume_lost(&published, world.now);
    world.absent.clear();
    assert_eq!(world.held(), ["m1", "m2"]);
    let ticket = world.ticket("m2");
    world.journal.admit(&ticket);
    assert_eq!(world.held(), ["m1"]);
}
