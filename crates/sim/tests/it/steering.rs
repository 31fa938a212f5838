//! Fuzzy selection and Lyapunov routing in a closed loop, with the rest of routing around them.

use std::time::Duration;

use hitlane_routing::settings::{Fuzzy, LocalityMode, Lyapunov, Strategy};
use hitlane_routing::{CacheStatus, Key, RequestKind, Settings};
use hitlane_sim::experiments::network::{Network, Second};
use hitlane_sim::workload::{Zipf, key_of};
use hitlane_sim::world::World;
use hitlane_testkit::{decide, delivered};

const ZONES: [&str; 2] = ["a", "b"];

/// Six members that carry 1,000 requests a second each. Members and clients alternate between zones.
struct Pool {
    network: Network,
    objects: Zipf,
}

fn fuzzy() -> Strategy {
    Strategy::Fuzzy(Fuzzy::default())
}

fn lyapunov() -> Lyapunov {
    Lyapunov {
        capacity: 1000,
        ..Lyapunov::default()
    }
}

impl Pool {
    fn new(strategy: Strategy, change: impl FnOnce(&mut Settings)) -> Self {
        let mut settings = Settings::default();
        settings.selection.strategy = strategy;
        change(&mut settings);
        let mut world = World::new(settings).unwrap();
        for zone in ZONES.iter().cycle().take(6) {
            world.add_cache(2_000).unwrap().spec.zone = Some((*zone).into());
        }
        (0..)
            .zip(ZONES)
            .for_each(|(seed, zone)| world.add_client(Some(zone), seed));
        let mut network = Network::new(world, 0.001, 1);
        network.origin_time = 0.02;
        Self {
            network,
            objects: Zipf::new(30_000, 0.8, 1),
        }
    }

    /// Sends 1,200 requests a second, so a fair share is 200.
    fn serve(&mut self, seconds: usize) -> Vec<Second> {
        let second = |_| {
            let keys = self.objects.by_ref().take(1200).map(key_of);
            self.network
                .second([0, 1].into_iter().cycle().zip(keys))
                .unwrap()
        };
        (0..seconds).map(second).collect()
    }
}

fn mean(seconds: &[Second], of: impl Fn(&Second) -> f64) -> f64 {
    seconds.iter().map(of).sum::<f64>() / seconds.len() as f64
}

/// A member's requests a second, in spans of five seconds.
fn rates(seconds: &[Second], member: usize) -> Vec<f64> {
    seconds
        .chunks(5)
        .map(|span| mean(span, |second| second.sent[member]))
        .collect()
}

fn both() -> [Strategy; 2] {
    [fuzzy(), Strategy::Lyapunov(lyapunov())]
}

#[test]
fn among_equal_members_steering_costs_no_hits_and_few_tables() {
    let plain = mean(
        &Pool::new(Strategy::GoWithTheWinner, |_| ()).serve(120)[60..],
        |second| second.hit_ratio,
    );
    for strategy in both() {
        let mut pool = Pool::new(strategy, |_| ());
        pool.serve(60);
        let mut seconds = Vec::new();
        let mut tables = 0;
        for _ in 0..60 {
            let before = pool.network.world.table().spec().steering.clone();
            seconds.extend(pool.serve(1));
            tables += usize::from(before != pool.network.world.table().spec().steering);
        }
        let hit_ratio = mean(&seconds, |second| second.hit_ratio);
        println!("{hit_ratio} against {plain}, in {tables} tables");
        assert!(hit_ratio > plain - 0.005 && tables <= 15);
    }
}

#[test]
fn a_slow_member_is_left_stays_measured_and_is_taken_back() {
    for strategy in both() {
        let mut pool = Pool::new(strategy, |_| ());
        pool.serve(30);
        pool.network.stations[0].delay = 0.3;
        let slow = rates(&pool.serve(120), 0);
        pool.network.stations[0].delay = 0.0;
        let mended = rates(&pool.serve(90), 0);
        println!("{slow:.0?}\n{mended:.0?}");
        assert!(slow[3..].iter().all(|rate| (1.0..20.0).contains(rate)));
        assert!(mended[14..].iter().all(|rate| *rate > 160.0));
    }
}

#[test]
fn a_member_that_saturates_is_held_below_its_limit_and_by_fuzzy_selection_steadily() {
    for strategy in both() {
        // Lyapunov routing sizes its steps by the stated capacity, which is now ten times too high.
        let may_swing = strategy != fuzzy();
        let mut pool = Pool::new(strategy, |_| ());
        pool.serve(30);
        pool.network.stations[0].service_time = 0.01;
        let seconds = pool.serve(300);
        let steady = &rates(&seconds, 0)[18..];
        let (low, high) = steady.iter().fold((f64::MAX, 0.0), |(low, high), rate| {
            (rate.min(low), rate.max(high))
        });
        println!("{:.0?}", rates(&seconds, 0));
        assert!(
            high < 100.0 && (may_swing || low > high / 2.0),
            "from {low} to {high}"
        );
        assert!(seconds[90..].iter().all(|second| second.delay < 0.03));
    }
}

#[test]
fn a_newcomer_gets_keys_by_handoff_and_a_crashed_member_is_passed_over() {
    for strategy in both() {
        let mut pool = Pool::new(strategy, |settings| {
            settings.handoff.duration = Duration::from_secs(60)
        });
        pool.network.stations[0].delay = 0.3;
        pool.serve(40);
        pool.network.world.add_cache(2_000).unwrap().spec.zone = Some("a".into());
        pool.network.stations.push(pool.network.stations[1]);
        let early = pool.serve(3);
        assert!(early.iter().all(|second| second.sent[6] < 50.0));

        let router = &mut pool.network.world.routers[0];
        let routes: Vec<_> = (0..5000)
            .filter_map(|object| decide(router, key_of(object), RequestKind::Copyable, 43_000))
            .collect();
        let newcomer = router.table().id(6);
        assert!(routes.iter().any(|route| route.member == newcomer));
        let next = routes
            .iter()
            .map(|route| router.failover(route, &[route.member]).unwrap());
        assert!(
            next.filter(|&member| member == router.table().id(0))
                .count()
                < 100,
            "failover ignores steering"
        );
        let healthy: Vec<_> = (1..7).map(|index| router.table().id(index)).collect();
        assert_eq!(
            router.failover(&routes[0], &healthy),
            Some(router.table().id(0))
        );

        let late = rates(&pool.serve(90), 6);
        assert!(late[late.len() - 1] > 150.0, "{late:?}");
    }
}

/// Steering changes the content's owner now and then, and a new owner takes every request until it
/// has confirmed a version. So single seconds are uneven.
#[test]
fn a_hot_content_is_spread_over_the_good_members_only() {
    for strategy in both() {
        let mut pool = Pool::new(strategy, |_| ());
        pool.objects = Zipf::new(1, 0.0, 1);
        pool.network.stations[0].delay = 0.3;
        let seconds = &pool.serve(80)[20..];
        let rates = [0, 1, 2, 3, 4, 5].map(|member| mean(seconds, |second| second.sent[member]));
        // A fair share is 200. The slow member gets some, so that it stays measured.
        assert!(rates[0] < 40.0, "{rates:?}");
        assert!(rates.iter().all(|rate| *rate < 450.0), "{rates:?}");
    }
}

#[test]
fn fuzzy_selection_works_within_a_zone() {
    let mut pool = Pool::new(fuzzy(), |settings| {
        settings.locality.mode = LocalityMode::Always
    });
    pool.network.stations[0].delay = 0.3;
    let last = pool.serve(30).pop().unwrap();
    assert!(last.sent[0] < 25.0 && last.cross_zone == 0.0, "{last:?}");
}

#[test]
fn a_client_stops_believing_the_load_when_the_operator_is_gone() {
    let strategy = Strategy::Fuzzy(Fuzzy {
        far_rtt: Duration::from_secs(60),
        ..Fuzzy::default()
    });
    let mut pool = Pool::new(strategy, |_| ());
    pool.network.stations[0].delay = 1.0;
    pool.serve(10);
    let router = &mut pool.network.world.routers[0];
    let mut fraction_after = |from: u64, to: u64| {
        for now in (from * 1000..to * 1000).step_by(100) {
            let route = decide(router, key_of(now), RequestKind::Read, now).unwrap();
            let mut answer = delivered(route.member, CacheStatus::Hit);
            answer.latency = Duration::from_millis(1);
            router.answered(&route, answer, now);
        }
        router.usable_fraction(0, 0)
    };
    assert!(fraction_after(10, 60) < 0.2);
    assert_eq!(fraction_after(60, 150), 1.0);
}

#[test]
fn a_members_own_capacity_counts() {
    let mut pool = Pool::new(Strategy::Lyapunov(lyapunov()), |_| ());
    pool.network.world.caches[2].spec.capacity = Some(100);
    let rates = rates(&pool.serve(120), 2);
    assert!(
        rates[3..].iter().all(|rate| (60.0..=100.0).contains(rate)),
        "{rates:?}"
    );
}

#[test]
fn the_delay_bound_overrules_v() {
    let outcome = |bound| {
        let delay_bound = Duration::from_millis(bound);
        let mut pool = Pool::new(
            Strategy::Lyapunov(Lyapunov {
                delay_bound,
                v: 2.0,
                ..lyapunov()
            }),
            |_| (),
        );
        pool.network.cross_zone_rtt = 0.02;
        let seconds = pool.serve(180);
        (
            mean(&seconds[120..], |second| second.delay),
            mean(&seconds[120..], |second| second.hit_ratio),
        )
    };
    let loose = outcome(1000);
    let tight = outcome(12);
    println!("{loose:?} {tight:?}");
    // V spends all the delay that the bound allows, so the mean sits on it.
    assert!(loose.0 > 0.015 && (tight.0 - 0.012).abs() < 0.0003 && loose.1 > tight.1);
}

#[test]
fn each_class_is_steered_by_its_own_misses() {
    let classes = vec!["/video/".into()];
    let mut pool = Pool::new(
        Strategy::Lyapunov(Lyapunov {
            classes,
            v: 1.0,
            ..lyapunov()
        }),
        |_| (),
    );
    let key = |path: &str| {
        pool.network
            .world
            .table()
            .key_rule()
            .key(b"host", path, &http::HeaderMap::new())
    };
    assert_eq!([key("/video/1?a").class, key("/img/video/1").class], [1, 0]);
    // Videos are many and pages are few, so a tiny cache misses only the videos.
    pool.network.world.caches[0].store = hitlane_sim::lru::Lru::new(60);
    pool.network.origin_time = 0.0;
    for _ in 0..90 {
        let videos = pool.objects.by_ref().take(600).map(|object| Key {
            class: 1,
            ..key_of(object)
        });
        let pages = (0..600).map(|page| key_of(1_000_000 + page % 60));
        pool.network
            .second(videos.chain(pages).map(|key| (0, key)))
            .unwrap();
    }
    let [pages, videos] =
        [0, 1].map(|class| pool.network.world.routers[0].usable_fraction(0, class));
    assert!(pages > 0.9 && videos < 0.5, "{pages} and {videos}");
}

/// The flash crowd of papers.md on a simulated clock, where no busy machine can change the times.
#[test]
fn a_crowd_is_within_capacity_after_3_s_and_within_the_delay_bound_after_6_s() {
    for seed in 0..10 {
        let mut settings = Settings::default();
        settings.selection.strategy = Strategy::Lyapunov(Lyapunov {
            capacity: 40,
            delay_bound: Duration::from_millis(600),
            v: Lyapunov::DELAY,
            ..lyapunov()
        });
        let mut world = World::new(settings).unwrap();
        for zone in ["a", "a", "b", "b", "c", "c"] {
            world.add_cache(1000).unwrap().spec.zone = Some(zone.into());
        }
        world.add_client(Some("a"), seed);
        let mut network = Network::new(world, 1.0 / 40.0, seed);
        network.cross_zone_rtt = 0.3;
        let mut second = |rate: u64| network.second((0..rate).map(|n| (0, key_of(n)))).unwrap();
        (0..20).for_each(|_| _ = second(40));
        let crowd: Vec<_> = (0..33).map(|_| second(160)).collect();
        for member in 0..6 {
            let rates = rates(&crowd[3..], member);
            assert!(rates.iter().all(|&rate| rate <= 40.0), "{seed}: {rates:?}");
        }
        assert!(crowd[0].sent[0] > 40.0, "it was never overloaded");
        assert!(crowd[6..].iter().all(|second| second.delay < 0.6), "{seed}");
    }
}

#[test]
fn fuzzy_selection_goes_by_either_of_its_inputs_alone() {
    for (far_rtt, queue_limit) in [(200, 100_000), (60_000, 20)] {
        let far_rtt = Duration::from_millis(far_rtt);
        let fuzzy = Fuzzy {
            far_rtt,
            queue_limit,
            rules: None,
        };
        let mut pool = Pool::new(Strategy::Fuzzy(fuzzy), |_| ());
        pool.serve(10);
        pool.network.stations[0].delay = 2.0;
        let slow = rates(&pool.serve(60), 0);
        assert!(slow[4..].iter().all(|rate| *rate < 100.0), "{slow:?}");
    }
}
