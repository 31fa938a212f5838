//! A scale-out from 8 caches to 12 with no fill, beside HAProxy's slow start.

use std::{collections::BTreeMap, time::Duration};

use hitlane_routing::Settings;
use hitlane_sim::lru::Lru;
use hitlane_sim::workload::{Zipf, key_of};
use hitlane_sim::world::World;

const RATE: usize = 10_000;
const WARM_UP: u64 = 30;

/// The points of a server of weight 100 on HAProxy's ring.
const POINTS: u64 = 1600;

/// The origin's load in each second of the scale-out and five more. `second` gives the fetches of one.
fn loads(seconds: u64, seed: u64, mut second: impl FnMut(u64, Vec<u64>) -> u64) -> Vec<f64> {
    let mut objects = Zipf::new(60_000, 0.8, seed);
    let fetches = (0..WARM_UP + seconds + 5).map(|now| {
        let asked = objects.by_ref().take(RATE).map(|n| n + (seed << 32));
        second(now, asked.collect()) as f64 / RATE as f64
    });
    fetches.collect::<Vec<_>>().split_off(WARM_UP as usize)
}

fn hitlane(seconds: u64, capacity: u64, seed: u64) -> Vec<f64> {
    let mut settings = Settings::default();
    settings.handoff.duration = Duration::from_secs(seconds);
    let mut world = World::uniform(settings, 8, capacity, 1, seed).unwrap();
    loads(seconds, seed, |now, objects| {
        if now == WARM_UP {
            (0..4).for_each(|_| _ = world.add_cache(capacity).unwrap());
        }
        world.tick(Duration::from_secs(1)).unwrap();
        let request = |object| world.request(0, key_of(object), 1).unwrap().fetches;
        objects.into_iter().map(request).sum()
    })
}

/// A new server's weight, and with it the number of its points, grows in sixteen steps.
fn slow_start(seconds: u64, capacity: u64, seed: u64) -> Vec<f64> {
    let mut caches: Vec<_> = (0..12).map(|_| Lru::new(capacity)).collect();
    loads(seconds, seed, |now, objects| {
        let sixteenths = now.checked_sub(WARM_UP).map(|age| 16 * age / seconds + 1);
        let grown = POINTS * sixteenths.unwrap_or(0).min(16) / 16;
        let points = |server: u64| {
            let count = if server < 8 { POINTS } else { grown };
            (0..count).map(move |n| {
                (
                    key_of(!(server * POINTS + n + (seed << 32))).content,
                    server as usize,
                )
            })
        };
        let ring: BTreeMap<_, _> = (0..12).flat_map(points).collect();
        let misses = objects.into_iter().filter(|&object| {
            let mut onwards = ring.range(key_of(object).content..).chain(&ring);
            !caches[*onwards.next().unwrap().1].request(object, 1)
        });
        misses.count() as u64
    })
}

/// The worst second and the mean, of the mean of four runs.
fn peak_and_mean(run: impl Fn(u64) -> Vec<f64>) -> (f64, f64) {
    let runs: Vec<_> = (1..=4).map(run).collect();
    let mean_of = |second: usize| runs.iter().map(|run: &Vec<f64>| run[second]).sum::<f64>() / 4.0;
    let loads: Vec<f64> = (0..runs[0].len()).map(mean_of).collect();
    let peak = loads.iter().copied().fold(0.0, f64::max);
    (peak, loads.iter().sum::<f64>() / loads.len() as f64)
}

/// Hitlane's peak and total over slow start's, with caches that are too small, middling and ample.
fn ratios(seconds: u64) -> [(f64, f64); 3] {
    [1_000, 3_000, 20_000].map(|capacity| {
        let ours = peak_and_mean(|seed| hitlane(seconds, capacity, seed));
        let theirs = peak_and_mean(|seed| slow_start(seconds, capacity, seed));
        println!("{seconds} s, {capacity} objects a cache: {ours:.4?} against {theirs:.4?}");
        (ours.0 / theirs.0, ours.1 / theirs.1)
    })
}

/// With small caches the peak is the load before the scale-out, which differs by chance.
const LEVEL_PEAK: f64 = 1.01;

#[test]
fn a_scale_out_of_a_minute_costs_a_full_pool_no_more_than_slow_start() {
    let [small, middling, ample] = ratios(60);
    for (peak, total) in [small, middling] {
        assert!(peak <= LEVEL_PEAK && total <= 1.0);
    }
    // New memory gains such a pool nothing, so the total is only what moving the keys costs.
    assert!(ample.0 <= 0.9 && ample.1 <= 1.04);
}

/// It ends before new memory has lowered the load, and its members take turns where HAProxy's do not.
#[test]
fn a_scale_out_of_twenty_seconds_costs_about_as_much() {
    for (peak, total) in ratios(20) {
        assert!(peak <= LEVEL_PEAK && total <= 1.015);
    }
}
