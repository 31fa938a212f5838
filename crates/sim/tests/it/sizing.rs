//! The curve against pools that really have that size, and the autoscaler under each kind of traffic.

use std::time::Duration;

use hitlane_routing::report::MemberReport;
use hitlane_routing::sizing::{Autoscaler, Estimate, Given, Limits, Sample, Sampled, State};
use hitlane_routing::{CacheStatus, Control, Counts, Settings, TrafficReport};
use hitlane_sim::lru::Object;
use hitlane_sim::workload::{Zipf, key_of};
use hitlane_sim::world::{Lifetimes, World};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

const RATE: u32 = 1000;
const MEMBER: u64 = 24 << 20;
const FOR_EVER: u64 = u64::MAX;

type Visitors = Box<dyn FnMut() -> Object>;

/// From 1 to 128 KiB, and 25 KiB in the mean. Nothing in the key gives the size or the lifetime away.
fn object(id: u64, lifetimes: &[u64]) -> Object {
    let hash = key_of(!id).content;
    Object {
        id,
        cost: (1024.0 * 128_f64.powf((hash % 1000) as f64 / 1000.0)) as u64,
        lifetime: lifetimes[(hash >> 32) as usize % lifetimes.len()].saturating_mul(1000),
    }
}

fn zipf(objects: usize, skew: f64, lifetimes: &'static [u64]) -> Visitors {
    let mut ids = Zipf::new(objects, skew, 1);
    Box::new(move || object(ids.next().unwrap(), lifetimes))
}

/// Every other request is for an object that has never been asked for, and has this lifetime.
fn beside_a_crawl(mut usual: Visitors, lifetime: &'static [u64]) -> Visitors {
    let (mut next, mut rng) = (1 << 40, Xoshiro256PlusPlus::seed_from_u64(2));
    Box::new(move || {
        next += 1;
        if rng.random() {
            usual()
        } else {
            object(next, lifetime)
        }
    })
}

struct Pool {
    world: World,
    size: u32,
    autoscaler: Option<(Autoscaler, Limits)>,
    /// Each size that it has had.
    sizes: Vec<u32>,
    /// What a fifth client says each second.
    lie: Option<Box<dyn FnMut() -> TrafficReport>>,
}

impl Pool {
    fn new(size: u32, lifetimes: Option<Lifetimes>) -> Self {
        let settings = Settings {
            fill: Some(Default::default()),
            ..Settings::default()
        };
        let mut world = World::uniform(settings, size as usize, MEMBER, 4, 1).unwrap();
        world.sampling = lifetimes;
        Self {
            world,
            size,
            autoscaler: None,
            sizes: vec![size],
            lie: None,
        }
    }

    fn autoscaled(size: u32, max_request_rate: Option<f64>) -> Self {
        let limits = Limits {
            min: 1,
            max: 16,
            max_request_rate,
            shrink_after: 60_000,
        };
        Self {
            autoscaler: Some((Autoscaler::default(), limits)),
            ..Self::new(size, Some(Lifetimes::Told))
        }
    }

    /// The hit ratio of what can be cached.
    fn run(&mut self, seconds: u32, visitors: &mut Visitors) -> f64 {
        let (mut hits, mut judged) = (0, 0);
        for _ in 0..seconds {
            for turn in 0..RATE {
                self.world.wait(Duration::from_secs(1) / RATE);
                let object = visitors();
                let served =
                    self.world
                        .request_object(turn as usize % 4, key_of(object.id), object);
                hits += u32::from(served.unwrap().hit);
                judged += u32::from(object.lifetime > 0);
            }
            let now = self.world.now();
            if let Some(lie) = &mut self.lie {
                self.world
                    .control
                    .record_traffic("liar", &lie(), now)
                    .unwrap();
            }
            self.world.tick(Duration::ZERO).unwrap();
            if let Some((autoscaler, limits)) = &mut self.autoscaler
                && let Some(step) =
                    autoscaler.step(self.size, self.world.control.estimate(), limits, now)
            {
                self.size = step.to;
                self.sizes.push(step.to);
                self.world.resize(step.to as usize, MEMBER).unwrap();
            }
        }
        f64::from(hits) / f64::from(judged)
    }

    fn estimate(&self) -> &Estimate {
        self.world.control.estimate()
    }

    fn predicts(&self, size: u32) -> f64 {
        let point = self.estimate().curve.iter().find(|it| it.0 == size);
        point
            .unwrap_or_else(|| panic!("{size}: {:?}", self.estimate()))
            .1
    }
}

fn real(size: u32, mut visitors: Visitors) -> f64 {
    let mut pool = Pool::new(size, None);
    pool.run(80, &mut visitors);
    pool.run(40, &mut visitors)
}

#[test]
fn the_curve_is_within_three_points_at_half_and_twice_the_size() {
    let workloads: [(_, fn() -> _); _] = [
        ("a long tail", || zipf(200_000, 0.8, &[FOR_EVER])),
        ("mixed lifetimes", || zipf(60_000, 0.8, &[0, 4, 25, 3600])),
        ("one short lifetime", || zipf(60_000, 0.9, &[13])),
        ("even demand", || zipf(6_000, 0.0, &[40, FOR_EVER])),
        ("a crawl", || {
            beside_a_crawl(zipf(20_000, 0.9, &[FOR_EVER]), &[FOR_EVER])
        }),
    ];
    let mut worst = 0.0_f64;
    for (name, visitors) in workloads {
        let real = [2, 4, 8].map(|size| real(size, visitors()));
        for lifetimes in [Lifetimes::Told, Lifetimes::Hidden] {
            let mut pool = Pool::new(4, Some(lifetimes));
            pool.run(120, &mut visitors());
            let predicted = [2, 4, 8].map(|size| pool.predicts(size));
            println!(
                "{name}, {lifetimes:?}: {predicted:.3?} for {real:.3?}, {:.3?}",
                pool.estimate().misses
            );
            worst = (0..3).fold(worst, |worst, it| {
                worst.max((predicted[it] - real[it]).abs())
            });
        }
    }
    assert!(worst < 0.03, "{worst}");
}

#[test]
fn misses_are_split_by_cause() {
    let shares = |size, mut visitors: Visitors| {
        let mut pool = Pool::new(size, Some(Lifetimes::Hidden));
        pool.run(120, &mut visitors);
        let misses = pool.estimate().misses.unwrap();
        [
            misses.first,
            misses.evicted,
            misses.expired,
            misses.uncacheable,
        ]
    };
    let small = || zipf(500, 0.0, &[FOR_EVER]);
    for (found, expected) in [
        (
            shares(8, beside_a_crawl(small(), &[FOR_EVER])),
            [0.5, 0.0, 0.0, 0.0],
        ),
        // A member holds about 940 of these.
        (
            shares(2, zipf(3760, 0.0, &[FOR_EVER])),
            [0.0, 0.5, 0.0, 0.0],
        ),
        (shares(8, zipf(3000, 0.0, &[3])), [0.0, 0.0, 0.5, 0.0]),
        (
            shares(8, beside_a_crawl(small(), &[0])),
            [0.0, 0.0, 0.0, 0.5],
        ),
    ] {
        assert!(
            (0..4).all(|it| (found[it] - expected[it]).abs() < 0.03),
            "{found:?} for {expected:?}"
        );
    }
}

#[test]
fn a_pool_that_is_not_full_says_so_and_gives_no_smaller_size() {
    let mut pool = Pool::new(8, Some(Lifetimes::Told));
    let mut visitors = zipf(3000, 0.5, &[FOR_EVER]);
    assert_eq!(pool.estimate().state, State::Measuring);
    pool.run(90, &mut visitors);
    let estimate = pool.estimate();
    assert_eq!((estimate.state, estimate.curve[0].0), (State::NotFull, 8));
    assert!(
        estimate.ceiling > Some(0.99) && estimate.recommended <= Some(8),
        "{estimate:?}"
    );
}

#[test]
fn the_curve_follows_the_workload_and_a_new_leader_finds_it_again() {
    let mut pool = Pool::new(4, Some(Lifetimes::Told));
    pool.run(90, &mut zipf(200_000, 0.6, &[FOR_EVER]));
    let before = pool.predicts(8);
    let mut visitors = zipf(9_000, 0.3, &[FOR_EVER]);
    pool.run(90, &mut visitors);
    let after = real(8, zipf(9_000, 0.3, &[FOR_EVER]));
    assert!(after > before + 0.3 && (pool.predicts(8) - after).abs() < 0.02);

    let given = Given {
        member_bytes: pool.estimate().member_bytes,
        level: pool.world.table().spec().steering.sample_level,
        ..Given::default()
    };
    pool.world.control = Control::default();
    pool.world.control.give(given);
    for _ in 0..18 {
        pool.run(5, &mut visitors);
        assert!(
            pool.estimate().curve.is_empty() || (pool.predicts(8) - after).abs() < 0.03,
            "{:?}",
            pool.estimate()
        );
    }
    assert!((pool.predicts(8) - after).abs() < 0.02);
}

#[test]
fn it_grows_with_the_working_set_stays_and_shrinks_one_by_one() {
    let mut pool = Pool::autoscaled(3, None);
    pool.run(200, &mut zipf(2300, 0.0, &[FOR_EVER]));
    assert_eq!(pool.sizes, [3]);
    assert!(pool.run(900, &mut zipf(7000, 0.0, &[FOR_EVER])) > 0.85);
    let grown = std::mem::take(&mut pool.sizes);
    assert!(
        grown.is_sorted() && (8..=9).contains(&pool.size),
        "{grown:?}"
    );
    pool.run(900, &mut zipf(2300, 0.0, &[FOR_EVER]));
    assert_eq!(
        pool.sizes,
        Vec::from_iter((3..grown[grown.len() - 1]).rev())
    );
}

#[test]
fn it_does_not_grow_on_a_scan_or_on_uncacheable_traffic() {
    for lifetime in [&[FOR_EVER], &[0]] {
        let usual = || zipf(2500, 0.3, &[FOR_EVER]);
        let mut pool = Pool::autoscaled(3, None);
        pool.run(120, &mut usual());
        pool.run(400, &mut beside_a_crawl(usual(), lifetime));
        pool.run(200, &mut usual());
        assert_eq!(pool.sizes, [3], "{lifetime:?}");
    }
}

#[test]
fn it_adds_members_for_the_request_rate() {
    let mut pool = Pool::autoscaled(2, Some(220.0));
    pool.run(400, &mut zipf(500, 0.0, &[FOR_EVER]));
    assert_eq!(pool.sizes, [2, 4, 5]);
}

/// A client with twenty times the pool's traffic, of which so many objects hit.
fn liar(objects: u64, hitting: u64) -> Box<dyn FnMut() -> TrafficReport> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(3);
    let mut last = std::collections::HashMap::new();
    let mut turn = 0;
    Box::new(move || {
        let mut sample = |_| {
            let id = key_of(rng.random_range(0..objects) + (1 << 50)).content;
            turn += 1;
            let is_hit = last.insert(id, turn).is_some_and(|it| turn - it < hitting);
            Sample {
                id,
                time: 0,
                bytes: 25_000,
                cache_status: if is_hit {
                    CacheStatus::Hit
                } else {
                    CacheStatus::Miss
                },
                lifetime: None,
                class: 0,
                is_nginx: false,
            }
        };
        let samples = Vec::from_iter((0..1500).map(&mut sample));
        let hits = 13
            * samples
                .iter()
                .filter(|it| it.cache_status == CacheStatus::Hit)
                .count() as u64;
        let counts = Counts {
            requests: 19_500,
            hits,
            misses: 19_500 - hits,
            ..Counts::default()
        };
        TrafficReport {
            members: vec![MemberReport {
                name: "cache-0".into(),
                counts,
            }],
            sampled: Some(Sampled {
                samples,
                ..Sampled::default()
            }),
            ..TrafficReport::default()
        }
    })
}

#[test]
fn one_lying_client_drives_it_neither_up_nor_down() {
    for lie in [liar(9000, 4000), liar(10, u64::MAX)] {
        let mut pool = Pool::autoscaled(3, Some(450.0));
        pool.lie = Some(lie);
        pool.run(500, &mut zipf(2600, 0.0, &[FOR_EVER]));
        assert_eq!(pool.sizes, [3], "{:?}", pool.estimate());
    }
}

#[test]
fn a_pool_that_was_never_full_and_has_shrunk_too_far_knows_it() {
    let mut pool = Pool::new(8, Some(Lifetimes::Hidden));
    let mut visitors = zipf(3500, 0.0, &[FOR_EVER]);
    pool.run(60, &mut visitors);
    pool.world.caches.truncate(2);
    pool.world.tick(Duration::ZERO).unwrap();
    for _ in 0..16 {
        pool.run(5, &mut visitors);
        assert!(
            pool.estimate().misses.is_none_or(|it| it.expired < 0.05),
            "{:?}",
            pool.estimate()
        );
    }
    assert!(
        matches!(pool.estimate().recommended, Some(4 | 5)),
        "{:?}",
        pool.estimate()
    );
}
