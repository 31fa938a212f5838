//! What routing achieves on exact LRU caches: hit ratio, origin load and balance.

use std::time::Duration;

use hitlane_routing::settings::{HotMode, Trials, Tuning};
use hitlane_routing::{Phase, Settings};
use hitlane_sim::lru::Lru;
use hitlane_sim::workload::{Zipf, key_of};
use hitlane_sim::world::World;
use hitlane_testkit::settings;

const SECOND: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
struct Window {
    hit: f64,
    origin: f64,
    peak: f64,
}

/// Sends `requests` through the clients in turn, at 10,000 a second.
fn run(world: &mut World, objects: &mut impl Iterator<Item = u64>, requests: usize) -> Window {
    world.caches.iter_mut().for_each(|cache| cache.load = 0);
    let mut hits = 0;
    let mut fetches = 0;
    for (index, object) in objects.take(requests).enumerate() {
        let served = world
            .request(index % world.routers.len(), key_of(object), 1)
            .unwrap();
        hits += u64::from(served.hit);
        fetches += served.fetches;
        if index % 10_000 == 9_999 {
            world.tick(SECOND).unwrap();
        }
    }
    let loads = || world.caches.iter().map(|cache| cache.load as f64);
    Window {
        hit: hits as f64 / requests as f64,
        origin: fetches as f64 / requests as f64,
        peak: loads().fold(0.0, f64::max) / loads().sum::<f64>() * world.caches.len() as f64,
    }
}

/// The steady state of a pool under Zipf traffic over 200,000 objects.
fn steady(settings: Settings, caches: usize, capacity: u64, skew: f64) -> Window {
    let mut world = World::uniform(settings, caches, capacity, 4, 1).unwrap();
    let mut objects = Zipf::new(200_000, skew, 1);
    run(&mut world, &mut objects, 400_000);
    run(&mut world, &mut objects, 400_000)
}

/// The steady state of eight warm caches, and the worst windows after `change`.
fn through(settings: Settings, change: impl FnOnce(&mut World)) -> (Window, Window, World) {
    let mut world = World::uniform(settings, 8, 10_000, 4, 1).unwrap();
    let mut objects = Zipf::new(200_000, 0.8, 1);
    run(&mut world, &mut objects, 500_000);
    let before = run(&mut world, &mut objects, 200_000);
    change(&mut world);
    world.tick(Duration::ZERO).unwrap();
    let mut worst = before;
    let mut calm = 0;
    let mut seconds = 0;
    while calm < 20 {
        let window = run(&mut world, &mut objects, 10_000);
        worst.hit = worst.hit.min(window.hit);
        worst.origin = worst.origin.max(window.origin);
        calm += usize::from(!world.plan.is_moving());
        seconds += 1;
    }
    println!("before {before:?}, worst {worst:?}, {} s", seconds - calm);
    (before, worst, world)
}

fn add_four(world: &mut World) {
    (0..4).for_each(|_| _ = world.add_cache(10_000).unwrap());
}

#[test]
fn a_scale_out_keeps_the_hit_ratio_where_switching_at_once_loses_it() {
    for seconds in [60, 300] {
        let (before, worst, world) = through(
            settings(|s| s.handoff.duration = seconds * SECOND),
            add_four,
        );
        assert!(worst.hit >= before.hit - 0.02);
        assert!(worst.origin <= before.origin + 0.06);
        assert!(
            world
                .table()
                .members()
                .iter()
                .all(|member| member.phase == Phase::Active)
        );
    }
    let (before, worst, _) = through(settings(|s| s.handoff.duration = Duration::ZERO), add_four);
    assert!(worst.hit <= before.hit - 0.15);
}

#[test]
fn a_drain_loses_no_more_than_the_capacity_that_goes() {
    let (_, worst, world) = through(Settings::default(), |world| {
        world.caches[7].spec.drain = true
    });
    assert!(world.plan.member("cache-7").unwrap().serving.is_empty());
    assert!(worst.hit >= steady(Settings::default(), 7, 10_000, 0.8).hit - 0.02);
}

#[test]
fn a_member_that_comes_back_warm_is_restored_at_once() {
    let mut world = World::uniform(Settings::default(), 8, 10_000, 4, 1).unwrap();
    let mut objects = Zipf::new(50_000, 0.8, 1);
    run(&mut world, &mut objects, 600_000);
    for ready in [false, true] {
        world.caches[3].spec.ready = ready;
        world.tick(Duration::ZERO).unwrap();
        assert_eq!(world.plan.is_moving(), ready);
        run(&mut world, &mut objects, 20_000);
    }
    assert!(!world.plan.is_moving());

    for ready in [false, true] {
        world.caches[3].spec.ready = ready;
        world.caches[3].store = Lru::new(10_000);
        world.tick(Duration::ZERO).unwrap();
        run(&mut world, &mut objects, 20_000);
    }
    assert!(world.plan.is_moving(), "one that comes back empty is not");
}

#[test]
fn spreading_by_share_evens_the_load_for_next_to_nothing() {
    let plain = steady(settings(|s| s.hot.mode = HotMode::Disabled), 16, 5_000, 1.1);
    let spread = steady(Settings::default(), 16, 5_000, 1.1);
    let window = steady(
        settings(|s| s.hot.mode = HotMode::PopularityWindow),
        16,
        5_000,
        1.1,
    );
    println!("{plain:?} {spread:?} {window:?}");
    assert!(plain.peak > 2.0);
    assert!(spread.peak <= 1.1);
    assert!(plain.hit - spread.hit < 0.005);
    assert!(window.peak <= 1.1 && window.hit < spread.hit - 0.005);
}

#[test]
fn a_large_pool_is_evened_out_by_samples_of_the_candidates() {
    let plain = steady(settings(|s| s.hot.mode = HotMode::Disabled), 64, 1_250, 1.1);
    let spread = steady(Settings::default(), 64, 1_250, 1.1);
    println!("{plain:?} {spread:?}");
    assert!(plain.peak > 5.0 && spread.peak <= 1.1);
    assert!(plain.hit - spread.hit < 0.005);

    let mut world = World::uniform(Settings::default(), 64, 1_000, 20, 1).unwrap();
    let mut half_hot = (0..).map(|number| number * (number / 20 % 2));
    // Until it reaches `hot.minRate`, the object stays with its owner.
    run(&mut world, &mut half_hot, 10_000);
    assert!(run(&mut world, &mut half_hot, 100_000).peak <= 1.3);
}

/// Peak/mean load on eight caches, where each client asks `rate` times a second for one object,
/// and as often for others.
fn quiet_clients(clients: usize, rate: usize) -> f64 {
    let mut world = World::uniform(Settings::default(), 8, 1_000, clients, 1).unwrap();
    let mut others = 1..;
    for second in 0..120 {
        if second == 20 {
            world.caches.iter_mut().for_each(|cache| cache.load = 0);
        }
        for client in (0..clients).cycle().take(clients * rate) {
            for object in [0, others.next().unwrap()] {
                world.request(client, key_of(object), 1).unwrap();
            }
            world.wait(SECOND / (clients * rate) as u32);
        }
        world.tick(Duration::ZERO).unwrap();
    }
    let peak = world.caches.iter().map(|cache| cache.load).max().unwrap();
    peak as f64 / (100 * 2 * clients * rate / 8) as f64
}

#[test]
fn quiet_clients_spread_what_is_hot_in_the_pool_as_far_as_they_can_confirm_it() {
    let peaks =
        [(1, 40), (4, 10), (20, 10), (20, 5), (100, 1)].map(|(n, rate)| quiet_clients(n, rate));
    println!("{peaks:?}");
    assert!(
        peaks[..2].iter().all(|peak| *peak > 4.0),
        "spread under the floor"
    );
    assert!(peaks[2] <= 1.1 && peaks[3] <= 1.4);
}

#[test]
fn a_hot_object_that_expires_stays_spread() {
    let mut world = World::uniform(Settings::default(), 8, 1_000, 1, 1).unwrap();
    for _ in 0..20 {
        world
            .caches
            .iter_mut()
            .for_each(|cache| cache.store = Lru::new(1_000));
        run(&mut world, &mut std::iter::repeat(7), 200);
    }
    // The eighth member is its stand-in.
    assert!(run(&mut world, &mut std::iter::repeat(7), 800).peak < 1.1 * 8.0 / 7.0);
}

#[test]
fn trials_cost_a_long_tail_little_origin_load() {
    for capacity in [100, 5_000] {
        let never = steady(
            settings(|s| s.selection.trials = Trials::Never),
            16,
            capacity,
            0.8,
        );
        let default = steady(Settings::default(), 16, capacity, 0.8);
        let always = steady(
            settings(|s| s.selection.trials = Trials::Always),
            16,
            capacity,
            0.8,
        );
        println!("{never:?} {default:?} {always:?}");
        assert!(default.origin <= never.origin + 0.015);
        assert!(always.origin > never.origin + 0.2);
    }
}

/// The paper's setting: every client wants one content, and each cache holds two.
fn worst_client(settings: Settings, size: usize, seed: u64) -> f64 {
    let mut world = World::uniform(settings, size, 2, size, seed).unwrap();
    let wanted: Vec<_> = Zipf::new(size * 10, 0.65, seed)
        .take(size)
        .map(|object| key_of(object + seed * 1000))
        .collect();
    let mut hits = vec![0; size];
    for round in 0..400 {
        for (client, key) in wanted.iter().enumerate() {
            let hit = world.request(client, *key, 1).unwrap().hit;
            hits[client] += u32::from(hit && round >= 350);
        }
        match round % 10 {
            9 => world.tick(SECOND / 10).unwrap(),
            _ => world.wait(SECOND / 10),
        }
    }
    f64::from(*hits.iter().min().unwrap()) / 50.0
}

#[test]
fn the_default_rescues_every_client_that_spoca_alone_leaves_thrashing() {
    let spoca = settings(|s| (s.selection.trials, s.hot.mode) = (Trials::Never, HotMode::Disabled));
    for size in [8, 16, 32] {
        let thrashing: Vec<_> = (0..40)
            .filter(|&seed| worst_client(spoca.clone(), size, seed) < 0.5)
            .collect();
        let unrescued: Vec<_> = (0..40)
            .filter(|&seed| worst_client(Settings::default(), size, seed) < 1.0)
            .collect();
        println!(
            "{size}: {} thrash, unrescued {unrescued:?}",
            thrashing.len()
        );
        assert!(thrashing.len() >= 10 && unrescued.is_empty());
    }
}

/// Eight caches, of which the first `small` have a quarter of the others' size.
fn uneven(small: usize, tuned: bool, prepare: impl FnOnce(&mut World)) -> (Window, Vec<u32>) {
    let tuning = tuned.then(|| Tuning {
        interval: 5 * SECOND,
        ..Tuning::default()
    });
    let mut world = World::uniform(
        settings(|s| (s.tuning, s.handoff.duration) = (tuning, 5 * SECOND)),
        0,
        0,
        4,
        1,
    )
    .unwrap();
    for index in 0..8 {
        world
            .add_cache(if index < small { 2_500 } else { 10_000 })
            .unwrap();
    }
    prepare(&mut world);
    world.tick(SECOND).unwrap();
    let mut objects = Zipf::new(200_000, 0.8, 1);
    run(
        &mut world,
        &mut objects,
        if tuned { 2_500_000 } else { 500_000 },
    );
    let window = run(&mut world, &mut objects, 500_000);
    let percents = world
        .plan
        .members
        .iter()
        .map(|member| member.tuned.map_or(100, |tuned| tuned.percent));
    (window, percents.collect())
}

#[test]
fn tuning_finds_the_small_caches() {
    let (untuned, _) = uneven(2, false, |_| {});
    let (truth, _) = uneven(2, false, |world| {
        world.caches[..2]
            .iter_mut()
            .for_each(|cache| cache.spec.weight = 25)
    });
    let (tuned, percents) = uneven(2, true, |_| {});
    println!("{untuned:?} {truth:?} {tuned:?} {percents:?}");
    assert!(untuned.origin > truth.origin + 0.02);
    assert!(tuned.origin <= truth.origin + 0.01);
}

#[test]
fn tuning_leaves_equal_caches_and_those_with_no_signal_alone() {
    let (_, percents) = uneven(1, true, |world| world.caches[0].has_signal = false);
    assert_eq!(percents, [100; 8]);
}
