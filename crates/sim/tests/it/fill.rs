//! Pools with fill, through changes of their members.

use std::time::Duration;

use hitlane_routing::Control;
use hitlane_sim::lru::Lru;
use hitlane_sim::workload::{Zipf, key_of};
use hitlane_sim::world::World;

const RATE: usize = 5000;
const SECOND: Duration = Duration::from_secs(1);

fn pool(caches: usize, capacity: u64) -> World {
    let settings = hitlane_testkit::settings(|it| it.fill = Some(Default::default()));
    World::uniform(settings, caches, capacity, 2, 1).unwrap()
}

/// One second of requests. Gives the origin fetches and the fills.
fn second(world: &mut World, objects: impl IntoIterator<Item = u64>) -> (u64, usize) {
    world.tick(SECOND).unwrap();
    let served: Vec<_> = (objects.into_iter().enumerate())
        .map(|(turn, object)| world.request(turn % 2, key_of(object), 1).unwrap())
        .collect();
    (
        served.iter().map(|it| it.fetches).sum(),
        served.iter().filter(|it| it.fill).count(),
    )
}

fn warm_pool(caches: usize) -> World {
    let mut world = pool(caches, 10_000);
    (0..20).for_each(|_| _ = second(&mut world, 0..1000));
    world
}

#[test]
fn scaling_out_and_in_is_at_once_and_loads_the_origin_no_more_than_a_steady_pool() {
    let mut world = pool(8, 3000);
    let mut objects = Zipf::new(60_000, 0.8, 1);
    let mut worst = |world: &mut World, seconds| {
        let fetches = (0..seconds).map(|_| second(world, objects.by_ref().take(RATE)).0);
        fetches.max().unwrap()
    };
    worst(&mut world, 30);
    let steady = worst(&mut world, 30);
    (0..4).for_each(|_| _ = world.add_cache(3000).unwrap());
    let out = worst(&mut world, 2);
    assert!(!world.plan.is_moving());
    let out = out.max(worst(&mut world, 30));
    (8..12).for_each(|n| world.caches[n].spec.drain = true);
    let back = worst(&mut world, 1);
    assert!(!world.plan.is_moving());
    let back = back.max(worst(&mut world, 30));
    assert!(
        out.max(back) <= steady + 25,
        "{out} and {back} against {steady}"
    );
}

#[test]
fn a_rolling_restart_of_a_large_pool_fetches_nothing() {
    let mut world = warm_pool(12);
    for n in 0..12 {
        world.caches[n].spec.drain = true;
        assert_eq!(second(&mut world, 0..1000).0, 0);
        (world.caches[n].spec.ready, world.caches[n].store) = (false, Lru::new(10_000));
        assert_eq!(second(&mut world, 0..1000).0, 0);
        (world.caches[n].spec.ready, world.caches[n].spec.drain) = (true, false);
    }
    assert_eq!(second(&mut world, 0..1000).0, 0);
}

#[test]
fn hints_last_while_they_find_things_and_then_end() {
    let mut world = warm_pool(4);
    world.add_cache(10_000).unwrap();
    let mut fresh = 1000..;
    // Few requests are for what the former owners hold.
    for n in 0..200 {
        if n == 100 {
            world.control = Control::default();
        }
        second(&mut world, fresh.by_ref().take(50).chain(n * 5..n * 5 + 5));
        assert!(
            n < 2 || !world.table().former_lines().is_empty(),
            "at {n} s"
        );
    }
    (0..125).for_each(|_| _ = second(&mut world, fresh.by_ref().take(50)));
    assert!(world.plan.fill.is_empty() && world.table().former_lines().is_empty());
}

#[test]
fn a_quiet_pool_keeps_its_hints_for_an_hour() {
    let mut world = warm_pool(4);
    world.add_cache(10_000).unwrap();
    (0..3).for_each(|_| world.tick(SECOND).unwrap());
    world.tick(3000 * SECOND).unwrap();
    assert!(!world.table().former_lines().is_empty());
    world.tick(1000 * SECOND).unwrap();
    assert!(world.table().former_lines().is_empty());
}

#[test]
fn a_handoff_is_paced_wherever_a_moved_key_could_not_be_filled() {
    let is_paced = |spoil: fn(&mut World)| {
        let mut world = warm_pool(4);
        world.add_cache(10_000).unwrap();
        spoil(&mut world);
        (0..3).for_each(|_| _ = second(&mut world, 0..100));
        world.plan.is_moving()
    };
    assert!(!is_paced(|_| {}));
    assert!(is_paced(|world| world.caches[4].can_fill = false));
    assert!(is_paced(|world| world.caches[0].can_fill = false));
    assert!(is_paced(|world| {
        let envoy = hitlane_routing::Report::SilentClients;
        world.control.record("envoy", &envoy, world.now()).unwrap();
    }));
    assert!(is_paced(|world| {
        let mut old = world.routers[0].take_report(0);
        old.fill = Default::default();
        world
            .control
            .record_traffic("old", &old, world.now())
            .unwrap();
    }));
}

#[test]
fn a_paced_handoff_fills_its_keys_and_status_counts_fills_apart() {
    let mut world = warm_pool(4);
    world.add_cache(10_000).unwrap();
    let envoy = hitlane_routing::Report::SilentClients;
    world.control.record("envoy", &envoy, world.now()).unwrap();
    let (fetches, fills): (Vec<_>, Vec<_>) = (0..40).map(|_| second(&mut world, 0..1000)).unzip();
    assert_eq!(fetches.iter().sum::<u64>(), 0);
    assert!(world.plan.is_moving());
    world.tick(SECOND).unwrap();
    let counts = world.control.stats(world.now()).pool.counts;
    assert!(counts.fills > 0 && counts.copies == 0);
    assert_eq!(counts.fills, fills.iter().sum::<usize>() as u64);
    assert_eq!(counts.hits + counts.fills + counts.misses, counts.requests);
}

#[test]
fn a_trial_costs_the_origin_nothing() {
    let mut settings = hitlane_testkit::settings(|it| it.fill = Some(Default::default()));
    settings.selection.trials = hitlane_routing::settings::Trials::Always;
    let mut world = World::uniform(settings, 4, 10_000, 2, 1).unwrap();
    let fetches: u64 = (0..30).map(|_| second(&mut world, 0..100).0).sum();
    let copies: u64 = world.routers[0]
        .members
        .totals()
        .map(|counts| counts.copies)
        .sum();
    assert!(fetches == 100 && copies > 100, "{fetches}, {copies}");
}
