//! The test harness itself: every live measurement rests on its counts.

use hitlane::harness::{Cache, Client, Origin};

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
