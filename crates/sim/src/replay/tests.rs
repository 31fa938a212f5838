use std::time::Duration;

use hitlane_routing::settings::{Group, Query};
use hitlane_routing::{CacheStatus, Settings};

use super::*;
use crate::lru::{Lru, Object};
use crate::workload::Zipf;

fn setup(servers: usize, cache: Capacity) -> Setup {
    Setup {
        servers,
        cache,
        clients: 4,
        rate: 1000,
        scale: Vec::new(),
        sweep: Vec::new(),
        settings: Settings::default(),
    }
}

fn run(log: &str, setup: Setup) -> Result<Comparison, Error> {
    replay(
        Log::open(log.as_bytes(), &hitlane_logs::Options::default())?,
        setup,
    )
}

fn figures(log: &str, setup: Setup) -> BTreeMap<Policy, Figures> {
    run(log, setup).unwrap().policies
}

/// Eight caches of `objects` each, that become so many `servers` `after` some requests.
fn scaled(objects: u64, after: u64, servers: usize, rate: u64) -> Setup {
    Setup {
        scale: vec![Scale { after, servers }],
        rate,
        ..setup(8, Capacity::Objects(objects))
    }
}

fn zipf(objects: usize, skew: f64, requests: usize) -> String {
    Zipf::new(objects, skew, 1)
        .take(requests)
        .map(|object| format!("{object}\n"))
        .collect()
}

#[test]
fn figures_are_those_worked_out_by_hand() {
    let log = "url,bytes\n/a,100\n/b,300\n/b,300\n/a,100\n/a,100\n/a,100\n";
    let alone = Setup {
        clients: 1,
        ..setup(2, Capacity::Objects(1))
    };
    let policies = figures(log, alone);
    // The first cache sees a, b, a and the second b, a, a.
    let turns = &policies[&Policy::RoundRobin];
    assert_eq!(turns.hit_ratio, 1.0 / 6.0);
    assert_eq!(turns.origin_ratio, 5.0 / 6.0);
    assert_eq!((turns.byte_hit_ratio, turns.peak_to_mean), (Some(0.1), 1.0));
    let big = &policies[&Policy::OneBigCache];
    assert_eq!((big.hit_ratio, big.byte_hit_ratio), (4.0 / 6.0, Some(0.6)));

    // Each of the two objects pushes the other out.
    let policies = figures(log, setup(1, Capacity::Bytes(399)));
    assert!(
        policies.values().all(|figures| figures.hit_ratio == 0.5),
        "{policies:?}"
    );
}

#[test]
fn round_robin_does_not_partition_a_list_that_repeats() {
    let list: String = (0..20_000).map(|n| format!("/{}\n", n % 400)).collect();
    let policies = figures(&list, setup(4, Capacity::Objects(150)));
    let hit_ratio = |policy| policies[&policy].hit_ratio;
    assert!(hit_ratio(Policy::RoundRobin) < 0.5 && hit_ratio(Policy::Hitlane) > 0.9);
}

#[test]
fn hitlane_matches_one_big_cache_and_spreads_what_hashing_does_not() {
    let policies = figures(
        &zipf(20_000, 1.1, 100_000),
        setup(8, Capacity::Objects(300)),
    );
    let origin = |policy| policies[&policy].origin_ratio;
    assert!(origin(Policy::Hitlane) < origin(Policy::OneBigCache) + 0.015);
    assert!(origin(Policy::RoundRobin) > origin(Policy::OneBigCache) + 0.15);
    assert!(policies[&Policy::Hitlane].peak_to_mean < 1.1);
    for hashing in [Policy::Ketama, Policy::Maglev] {
        assert!(origin(hashing) < origin(Policy::OneBigCache) + 0.015);
        assert!(policies[&hashing].peak_to_mean > 1.4);
    }
}

#[test]
fn scaling_dips_far_less_under_hitlane_than_under_hashing() {
    let log = zipf(50_000, 0.8, 310_000);
    // At this rate the log outlasts the handoff.
    let policies = figures(&log, scaled(2500, 128_000, 12, 500));
    let lowest = |policy| policies[&policy].lowest_hit_ratio_after_scale.unwrap();
    let dip = |policy| lowest(Policy::OneBigCache) - lowest(policy);
    let dips = [Policy::Hitlane, Policy::Ketama].map(dip);
    println!("{dips:?}");
    assert!(dips[0] < dips[1] / 3.0);
    assert!(lowest(Policy::Ketama) < lowest(Policy::Hitlane) - 0.08);
    let last = |policy| policies[&policy].timeline.last().unwrap().hit_ratio;
    assert!(last(Policy::Hitlane) > lowest(Policy::OneBigCache) + 0.05);
}

#[test]
fn a_pool_that_shrinks_ends_as_one_that_was_small() {
    let mut setup = scaled(100, 20_000, 2, 500);
    setup.sweep = vec![2, 8];
    let Comparison {
        policies, sweep, ..
    } = run(&zipf(5000, 0.8, 180_000), setup).unwrap();
    for policy in Policy::ALL {
        let last = |policies: &BTreeMap<Policy, Figures>| {
            policies[&policy].timeline.last().unwrap().hit_ratio
        };
        assert!(
            (last(&policies) - last(&sweep[0].policies)).abs() < 0.02,
            "{policy:?}"
        );
        assert!(
            sweep[1].policies[&policy].hit_ratio >= sweep[0].policies[&policy].hit_ratio - 0.01
        );
    }
}

#[test]
fn caches_ignore_what_the_key_ignores_and_keep_a_groups_objects_apart() {
    let line = |n| format!("http://h{}/video/{}?sig={n}\n", n % 3, n % 4);
    let log: String = (0..400).map(line).collect();
    for (group, ignore_host, objects) in [
        (None, false, 12),
        (None, true, 4),
        (Some(Group::PathSegments(1)), true, 4),
    ] {
        let mut setup = setup(4, Capacity::Objects(1000));
        setup.settings.key.query = Query::Ignore(vec!["sig".into()]);
        setup.settings.key.ignore_host = ignore_host;
        setup.settings.key.group = group.clone();
        let policies = figures(&log, setup);
        let best = f64::from(400 - objects) / 400.0;
        assert_eq!(policies[&Policy::OneBigCache].hit_ratio, best);
        assert_eq!(policies[&Policy::Ketama].hit_ratio, best);
        assert!(policies[&Policy::Hitlane].hit_ratio > 0.85, "{policies:?}");
        if group.is_some() {
            assert_eq!(policies[&Policy::Ketama].peak_to_mean, 4.0);
        }
    }
}

#[test]
fn a_log_that_ends_during_a_handoff_has_a_caveat() {
    let log = zipf(5000, 0.8, 40_000);
    let caveats = |rate| run(&log, scaled(100, 20_000, 4, rate)).unwrap().caveats;
    assert!(matches!(
        caveats(10_000)[..],
        [Caveat::UnfinishedHandoff {
            percent_done: 0..50
        }]
    ));
    assert_eq!(caveats(50), []);
}

#[test]
fn answers_without_the_whole_body_hit_as_often_as_those_with_it() {
    let hit_ratios = |method: &str, status: u16, size: u64| {
        let line = |(n, object)| match n % 2 {
            0 => format!("GET,/{object},200,100000\n"),
            _ => format!("{method},/{object},{status},{size}\n"),
        };
        let rows: String = Zipf::new(5000, 0.8, 1)
            .take(20_000)
            .enumerate()
            .map(line)
            .collect();
        let log = format!("method,url,status,bytes\n{rows}");
        let policies = figures(&log, setup(4, Capacity::Bytes(10_000_000)));
        Policy::ALL.map(|policy| policies[&policy].hit_ratio)
    };
    let whole = hit_ratios("GET", 200, 100_000);
    for (method, status, size) in [
        ("GET", 304, 0),
        ("GET", 304, 180),
        ("GET", 206, 1000),
        ("HEAD", 200, 0),
    ] {
        assert_eq!(hit_ratios(method, status, size), whole, "{method} {status}");
    }
}

#[test]
fn an_object_that_fits_no_cache_misses_under_every_policy_and_is_counted() {
    let log = format!("url,bytes\n{}", "/a,700\n/b,900\n".repeat(5));
    let comparison = run(&log, setup(8, Capacity::Bytes(699))).unwrap();
    assert!(
        comparison
            .policies
            .values()
            .all(|figures| figures.hit_ratio == 0.0)
    );
    assert_eq!(
        comparison.caveats,
        [Caveat::Oversized {
            objects: 2,
            requests: 10,
            largest: 900
        }]
    );
    assert_eq!(
        run(&log, setup(8, Capacity::Bytes(900))).unwrap().caveats,
        []
    );
}

#[test]
fn a_setup_that_the_log_cannot_meet_is_refused() {
    for log in ["a\nb\n", "url,size\n/a,-\n/b,-\n", "url,size\n/a,0\n/b,0\n"] {
        let in_bytes = run(log, setup(1, Capacity::Bytes(9)));
        assert!(matches!(in_bytes, Err(Error::NoSizes)), "{log}");
        assert!(run(log, setup(1, Capacity::Objects(9))).is_ok(), "{log}");
    }
    let late = run("a\nb\n", scaled(9, 2, 2, 1000));
    assert!(matches!(late, Err(Error::ScaleAfterEnd { .. })));
}

/// Whether a cache has an object at the time of request number `n`, at 100 a second.
fn hits(cache: &mut Lru, id: u64, lifetime: u64, n: u64) -> bool {
    let object = Object {
        id,
        cost: 1,
        lifetime,
    };
    cache.ask(object, n * 10) == CacheStatus::Hit
}

/// A log of `requests` at 100 a second, with the cache statuses of four caches behind round robin.
fn logged(requests: usize, lifetime: fn(u64) -> u64, capacity: u64) -> String {
    use rand::{RngExt, SeedableRng};
    let mut rng = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(1);
    let mut caches = [(); 4].map(|()| Lru::new(capacity));
    let line = |(n, id)| {
        let is_hit = hits(&mut caches[rng.random_range(..4usize)], id, lifetime(id), n);
        let status = if is_hit { "hit" } else { "miss" };
        format!("{},/{id},{status}\n", n / 100)
    };
    let lines = (0..).zip(Zipf::new(3000, 0.8, 1)).take(requests).map(line);
    format!("time,url,cache\n{}", lines.collect::<String>())
}

#[test]
fn lifetimes_that_are_estimated_predict_the_pool() {
    let lifetime = |id: u64| [0, 5000, 40_000, u64::MAX][(id % 4) as usize];
    for capacity in [10_000, 400] {
        let comparison = run(
            &logged(40_000, lifetime, capacity),
            setup(4, Capacity::Objects(capacity)),
        )
        .unwrap();
        let mut one = Lru::new(4 * capacity);
        let requests = (0..40_000).zip(Zipf::new(3000, 0.8, 1));
        let held = requests.filter(|&(n, id)| hits(&mut one, id, lifetime(id), n));
        let real = held.count() as f64 / 40_000.0;
        let predicted = comparison.policies[&Policy::Hitlane].hit_ratio;
        println!("{real:.3}, and {predicted:.3} predicted");
        assert!((real - predicted).abs() < 0.03, "{real}, {predicted}");
        assert_eq!(comparison.model.expiry, Expiry::Estimated);
        assert_eq!(comparison.caveats, vec![]);
    }
}

#[test]
fn objects_expire_by_the_logs_own_times_and_errors_are_not_stored() {
    let files = [
        "time,url,status\n0,/a,200\n25,/a,200\n60,/b,500",
        "time,url,status\n24,/a,200\n49,/a,200\n61,/b,500",
    ];
    let logs = files.map(|text| {
        (
            String::new(),
            Log::open(text.as_bytes(), &hitlane_logs::Options::default()).unwrap(),
        )
    });
    let timing = Timing {
        ttl: Some(Duration::from_secs(25)),
        ..Timing::default()
    };
    let comparison = replay_all(logs.into(), setup(1, Capacity::Objects(9)), &timing).unwrap();
    assert!(
        comparison
            .policies
            .values()
            .all(|it| it.hit_ratio == 2.0 / 6.0)
    );
    assert_eq!(comparison.model.seconds, Some(61.0));
    assert_eq!(comparison.model.uncacheable_requests, 2);
}

#[test]
fn what_makes_no_sense_in_a_log_is_questioned() {
    let caveats = |log: &str| run(log, setup(4, Capacity::Objects(9))).unwrap().caveats;
    let distinct: String = (0..50).map(|n| format!("/{n}\n")).collect();
    assert_eq!(
        caveats(&distinct),
        [Caveat::DoubtfulKeys {
            requests: 50,
            keys: 50
        }]
    );
    assert_eq!(
        caveats(&"/a\n".repeat(50)),
        [Caveat::DoubtfulKeys {
            requests: 50,
            keys: 1
        }]
    );
    // Two servers' logs, one after the other, with times from 0 and from the epoch.
    for start in [0, 1_797_933_600] {
        let rows = (0..8).map(|n| format!("{},/{}\n", start + 100 * n, n % 4));
        let log = format!("time,url\n{}", String::from_iter(rows).repeat(2));
        assert_eq!(caveats(&log), [Caveat::OutOfOrder { times: 1 }]);
    }
    assert_eq!(
        caveats(&logged(9000, |_| u64::MAX, 10_000)),
        [Caveat::UnlikeTheLog]
    );
}

#[test]
fn careful_hashing_bounds_the_load_and_softens_a_scale_out() {
    let mut scaled = scaled(300, 30_000, 12, 1000);
    scaled.settings.handoff.duration = Duration::from_secs(20);
    let policies = figures(&zipf(5000, 0.8, 60_000), scaled);
    let [plain, careful] = [Policy::Ketama, Policy::CarefulHashing]
        .map(|it| policies[&it].lowest_hit_ratio_after_scale.unwrap());
    assert!(careful > plain + 0.03, "{careful}, {plain}");
    let policies = figures(&zipf(5000, 1.4, 20_000), setup(8, Capacity::Objects(300)));
    assert!(
        policies[&Policy::CarefulHashing].peak_to_mean < 1.51
            && policies[&Policy::Ketama].peak_to_mean > 2.0
    );
}
