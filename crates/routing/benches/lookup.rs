//! The time from a key to its owner, beside ketama and Maglev, and of the whole routing decision.
#![allow(
    missing_docs,
    clippy::unwrap_used,
    reason = "a benchmark has no callers"
)]

use std::{hint::black_box, net::SocketAddr, sync::Arc, time::Duration};

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use hitlane_routing::{CacheStatus, Key, RequestKind, Router, Settings, Table};
use hitlane_testkit::*;
use maglev::{ConsistentHasher, Maglev};
use pingora_ketama::{Bucket, Continuum};
use rand::SeedableRng;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::StdRng;

const SIZES: [u16; 4] = [10, 100, 1_000, 10_000];

fn addresses(count: u16) -> impl Iterator<Item = SocketAddr> {
    (1..=count).map(|port| SocketAddr::from(([127, 0, 0, 1], port)))
}

fn table(count: u16) -> Arc<Table> {
    let addresses: Vec<_> = addresses(count).collect();
    new_table(&members_at(&addresses), Settings::default())
}

/// Zipf 0.8 over 200,000 objects. There are too many for the branch predictor to learn them.
fn paths() -> Vec<String> {
    let popularity =
        WeightedIndex::new((1..=200_000).map(|rank| f64::from(rank).powf(-0.8))).unwrap();
    popularity
        .sample_iter(StdRng::seed_from_u64(1))
        .take(1 << 17)
        .map(|object| format!("/images/product/{object}.jpg"))
        .collect()
}

fn key_to_owner(criterion: &mut Criterion) {
    let paths = paths();
    let mut paths = paths.iter().cycle();
    let mut next = || black_box(paths.next().unwrap().as_bytes());
    let mut group = criterion.benchmark_group("owner");
    for size in SIZES {
        let table = table(size);
        group.bench_function(BenchmarkId::new("hitlane", size), |b| {
            b.iter(|| table.line().owner(Key::of_name(next()).content))
        });
        let ring = Continuum::new(
            &addresses(size)
                .map(|address| Bucket::new(address, 1))
                .collect::<Vec<_>>(),
        );
        group.bench_function(BenchmarkId::new("ketama", size), |b| {
            b.iter(|| ring.node(next()))
        });
        // This crate needs memory for members x slots, which is 80 GB at the largest size.
        if size <= 1_000 {
            let maglev = Maglev::new(addresses(size));
            group.bench_function(BenchmarkId::new("maglev", size), |b| {
                b.iter(|| maglev.get(next()).copied())
            });
        }
    }
}

fn whole_decision(criterion: &mut Criterion) {
    let paths = paths();
    let headers = http::HeaderMap::new();
    let mut paths = paths.iter().cycle();
    let mut group = criterion.benchmark_group("decision");
    for size in SIZES {
        let table = table(size);
        let mut router = Router::new(table.clone(), None, 1);
        group.bench_function(BenchmarkId::new("hitlane", size), |b| {
            b.iter(|| {
                let key = table.key_rule().key(
                    b"example.com",
                    black_box(paths.next().unwrap()),
                    &headers,
                );
                let route = decide(&mut router, key, RequestKind::Copyable, 0).unwrap();
                let response = response(&headers, CacheStatus::Hit);
                router.inspect(&route, &headers, route.member, &response, 0);
                router.answered(&route, delivered(route.member, CacheStatus::Hit), 0);
                route.member
            })
        });
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_millis(300)).measurement_time(Duration::from_secs(1));
    targets = key_to_owner, whole_decision
}
criterion_main!(benches);
