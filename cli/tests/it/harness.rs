//! The test harness itself: every live measurement rests on its counts.

use std::time::{Duration, Instant};

use hitlane::harness::{Cache, Client, Limits, Origin};

#[tokio::test]
async fn a_cache_is_an_exact_lru_over_a_counting_origin() {
    let origin = Origin::start().await.unwrap();
    let cache = Cache::start(&origin, 2).await.unwrap();
    let client = Client::new();
    let mut hits = Vec::new();
    for path in ["/a", "/b", "/a", "/c", "/a", "/b"] {
        hits.push(client.get(cache.address(), path).await.unwrap().is_hit());
    }
    assert_eq!(hits, [false, false, true, false, true, false]);
    assert_eq!((origin.fetches(), cache.counts().misses), (4, 4));

    origin.update();
    assert_eq!(
        client.get(cache.address(), "/a").await.unwrap().text(),
        "/a v0"
    );
    for status in [200, 404] {
        assert_eq!(
            client
                .send("PURGE", cache.address(), "/a")
                .await
                .unwrap()
                .status,
            status
        );
    }
    assert_eq!(
        client.get(cache.address(), "/a").await.unwrap().text(),
        "/a v1"
    );
}

#[tokio::test]
async fn limits_are_shared_by_concurrent_requests() {
    let origin = Origin::start().await.unwrap();
    let cache = Cache::start(&origin, 2).await.unwrap();
    let queue = Limits {
        service_time: Duration::from_millis(25),
        ..Limits::default()
    };
    let link = Limits {
        bandwidth: 2_000_000.try_into().ok(),
        ..Limits::default()
    };
    for limits in [queue, link] {
        cache.set_limits(limits);
        let start = Instant::now();
        let tally = Client::new()
            .load(4, vec![(cache.address(), "/a?size=50000".to_owned()); 4])
            .await;
        assert_eq!(tally.failures, 0);
        assert!(start.elapsed() > Duration::from_millis(95), "{limits:?}");
    }
    assert_eq!(cache.counts().bytes, 400_000);
}
