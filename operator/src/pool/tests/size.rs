//! A pool at the limit on members fits in etcd.

use hitlane_crds::{ContentPoolSpec, StoredTable};
use hitlane_routing::plan::{Headroom, Tuned};
use hitlane_routing::{Intervals, MemberSpec, Plan, Steering};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;
use crate::pool::size::{MAX_MEMBERS, MAX_TABLE_BYTES, bytes, shed};

/// A DNS name of 253 bytes.
fn longest(number: usize) -> String {
    format!("{0}.{0}.{0}.m{number:060}", "a".repeat(63))
}

fn member(number: usize, rng: &mut StdRng) -> MemberSpec {
    let address = format!("{}:65535", longest(number)).parse().unwrap();
    MemberSpec {
        zone: Some("z".repeat(63)),
        weight: rng.random_range(1..=1_000_000),
        replaceable: rng.random(),
        ..MemberSpec::new(longest(number), address)
    }
}

#[test]
fn the_most_members_fit_at_the_longest_names_after_long_churn() {
    let rng = &mut StdRng::seed_from_u64(1);
    let mut members: Vec<_> = (0..MAX_MEMBERS).map(|n| member(n, rng)).collect();
    let settings = hitlane_testkit::settings(|it| it.fill = Some(Default::default()));
    let mut plan = Plan::default();
    let mut largest = 0;
    let mut largest_unshed = 0;
    // Each round replaces a twentieth of the members, and gives another tenth a new weight.
    for round in 1..=200 {
        for number in 0..MAX_MEMBERS / 20 {
            members[rng.random_range(0..MAX_MEMBERS)] = member(round * MAX_MEMBERS + number, rng);
            for _ in 0..2 {
                members[rng.random_range(0..MAX_MEMBERS)].weight = rng.random_range(1..=1_000_000);
            }
        }
        // Now and then tuning changes all, so that every member is in a handoff.
        for allocation in plan.members.iter_mut().filter(|_| round % 20 == 0) {
            allocation.tuned = Some(Tuned {
                percent: rng.random_range(50..=150),
                misses_percent: 1000,
            });
        }
        let now = 1_800_000_000_000 + round as Millis * 30_000;
        plan = plan.next(&members, &settings, Headroom::Room(40), now);
        if round % 20 != 0 {
            continue;
        }
        let steering = Steering {
            load: members.iter().map(|it| (it.name.clone(), 1000)).collect(),

            ..Steering::default()
        };
        let mut table = StoredTable::new(&ContentPoolSpec::default(), &plan, &members, &steering);
        let serving = |table: &StoredTable| {
            let members = table.members.iter().filter(|it| !it.intervals.is_empty());
            members.cloned().collect::<Vec<_>>()
        };
        let before = serving(&table);
        largest_unshed = largest_unshed.max(bytes(&table));
        shed(&mut table);
        assert!(serving(&table) == before, "round {round}: keys moved");
        largest = largest.max(bytes(&table));
        let reserved = || plan.members.iter().map(|it| &it.reserved);
        let line = Intervals::union_of(reserved());
        let ranges = reserved().flat_map(|it| it.ranges());
        let used = line.len() as f64 / line.ranges().last().unwrap().end as f64;
        println!("{} ranges, on {used:.2} of the line", ranges.count());
        assert_eq!(line.len(), reserved().map(Intervals::len).sum::<u64>());
        assert!(used > 0.6, "lookups would be long");
    }
    println!("{largest} bytes at most, from {largest_unshed}");
    assert!(largest <= MAX_TABLE_BYTES && largest_unshed > MAX_TABLE_BYTES);
}

#[test]
fn past_the_limit_newcomers_are_left_out_and_named() {
    let mut world = World::new("StatefulSet", 0);
    let cache = |name: String| pod("StatefulSet", &name, 1);
    world.pods = (0..MAX_MEMBERS).map(|n| cache(format!("m-{n}"))).collect();
    world.run(2);
    let table = |world: &World| world.pool.status.clone().unwrap().table;
    let before = table(&world);
    world.pods.push(cache("first-by-name".into()));
    world.run(1);
    assert!(table(&world) == before, "the table has changed");
    let problem = "False TooManyMembers: A pool has at most 1000 members. Left out: first-by-name.";
    assert_eq!(world.condition("Resolved"), problem);
}

#[test]
fn a_pool_that_is_past_the_limit_already_keeps_its_members() {
    let mut world = World::new("StatefulSet", 1);
    let stored = world.servers[0].clone();
    let names = (0..MAX_MEMBERS + 5).map(|n| format!("m-{n}"));
    world.pods = Vec::new();
    world.servers = Vec::new();
    for name in names {
        world.pods.push(pod("StatefulSet", &name, 1));
        let mut server = stored.clone();
        server.metadata.name = Some(name.clone());
        server.spec.member = Some(name);
        world.servers.push(server);
    }
    world.pods.push(pod("StatefulSet", "new", 1));
    world.run(1);
    assert_eq!(world.status().servers as usize, MAX_MEMBERS + 5);
    world.assert_condition("Resolved", "Left out: new.");
}
