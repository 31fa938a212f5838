//! What a running pool does for its clients.

use hitlane_routing::Phase;

use super::*;

#[tokio::test]
async fn sidecars_agree_on_every_owner_so_the_origin_is_asked_once() {
    let (origin, caches) = caches(4, 100).await;
    let local = Local::start(&manifest("{}", &caches, 0..4), &[]).await;
    let expected = owners(local.proxy().await).await;
    for sidecar in local.sidecars(3).await {
        assert_eq!(owners(sidecar.address()).await, expected);
    }
    assert_eq!(origin.fetches(), 200);
}

#[tokio::test]
async fn an_empty_pool_says_so_and_serves_once_it_has_a_member() {
    let (_origin, caches) = caches(1, 1000).await;
    let local = Local::start(&pool("assets", "{}"), &[]).await;
    let answer = Client::new().get(local.proxy().await, "/a").await.unwrap();
    assert_eq!(answer.status, 503);
    assert!(
        answer.text().contains("default/assets") && answer.text().contains("no member"),
        "{}",
        answer.text()
    );

    local.edit(manifest("{}", &caches, 0..1), "reloaded").await;
    assert_eq!(owners(local.proxy().await).await, ["c0"; 200]);
}

#[tokio::test]
async fn each_pool_has_its_own_listener_members_and_metrics() {
    let (_origin, caches) = caches(2, 1000).await;
    let video = pool("video, namespace: media", "{}")
        + &server("v, namespace: media", "video", caches[1].address(), "");
    let args = [
        "--listen",
        "media/video=localhost:0",
        "--admin",
        "127.0.0.1:0",
    ];
    let local = Local::start(&(manifest("{}", &caches, 0..1) + &video), &args).await;
    assert_eq!(owners(local.proxy().await).await, ["c0"; 200]);
    assert_eq!(
        owners(local.address("pool media/video").await).await,
        ["v"; 200]
    );

    let metrics = Client::new()
        .get(local.address("admin").await, "/metrics")
        .await
        .unwrap()
        .text();
    assert!(
        metrics.contains("\"media/video\"") && metrics.contains("\"default/assets\""),
        "{metrics}"
    );
}

#[tokio::test]
async fn the_proxy_prefers_its_zone() {
    let (_origin, caches) = caches(2, 1000).await;
    let members = [("east", 0), ("west", 1)].map(|(zone, n)| {
        server(
            zone,
            "assets",
            caches[n].address(),
            &format!("zone: {zone}"),
        )
    });
    let local = Local::start(
        &(pool("assets", "{locality: {mode: Always}}") + &members.concat()),
        &["--zone", "west", "--access-log"],
    )
    .await;
    assert_eq!(owners(local.proxy().await).await, ["west"; 200]);
    local.line(0, "/key/199").await;
}

#[tokio::test]
async fn a_hot_object_is_spread_and_a_purge_reaches_every_copy() {
    let (origin, caches) = caches(4, 1000).await;
    let local = Local::start(&manifest("{}", &caches, 0..4), &[]).await;
    let client = Client::new();
    let proxy = local.proxy().await;
    let tally = client.load(4, vec![(proxy, "/hot".to_owned()); 400]).await;
    // The stand-in gets no copy.
    assert_eq!(tally.servers.len(), 3, "{tally:?}");

    origin.update();
    assert_eq!(
        client.send("PURGE", proxy, "/hot").await.unwrap().status,
        200
    );
    for cache in &caches {
        assert_eq!(
            client.get(cache.address(), "/hot").await.unwrap().text(),
            "/hot v1"
        );
    }
}

#[tokio::test]
async fn a_member_that_stops_listening_leaves_the_table() {
    let (_origin, mut caches) = caches(3, 1000).await;
    let local = Local::start(&manifest(PLAIN, &caches, 0..3), &[]).await;
    let sidecar = local.sidecars(1).await.remove(0);
    let before = owners(sidecar.address()).await;
    caches.pop();
    eventually("c2 is down", async || {
        sidecar.proxy().table().unwrap().members()[2].phase == Phase::Down
    })
    .await;
    let after = owners(sidecar.address()).await;
    assert!(
        before
            .iter()
            .zip(&after)
            .all(|(old, new)| old == new || old == "c2")
    );
}

#[tokio::test]
async fn a_request_under_way_outlives_sigterm() {
    let (_origin, caches) = caches(1, 1000).await;
    caches[0].set_delay(Duration::from_secs(1));
    let local = Local::start(&manifest("{}", &caches, 0..1), &[]).await;
    let client = Client::new();
    let proxy = local.proxy().await;
    let stop = async {
        eventually("the cache has the request", async || {
            caches[0].counts().requests > 0
        })
        .await;
        local.stop().await
    };
    let (answer, _) = tokio::join!(client.get(proxy, "/big?size=1000000"), stop);
    assert_eq!(answer.unwrap().body.len(), 1_000_000);
}
