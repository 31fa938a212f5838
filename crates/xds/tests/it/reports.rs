//! Reports reach the leader.

use hitlane_xds::subscribe;

use crate::support::*;

#[tokio::test]
async fn an_idle_client_keeps_reporting_until_it_leaves() {
    let (server, host) = server();
    let client = idle(config(serve(&server).await, "c"));
    host.until_reports("c", |reports| reports.len() >= 3).await;
    assert!(host.heard.borrow().left.is_empty());
    drop(client);
    host.until(|heard| heard.left == ["c"]).await;
    until_stats(&server, |it| (it.streams, it.connections) == (0, 0)).await;
}

#[tokio::test]
async fn closing_sends_what_has_not_been_reported() {
    let (server, host) = server();
    let (traffic, counted) = std::sync::mpsc::channel();
    let take_report = move || report(counted.try_iter().sum());
    let client = subscribe(config(serve(&server).await, "c"), pool(), take_report);
    host.until_reports("c", |_| true).await;
    traffic.send(7).unwrap();
    client.close().await;
    host.until(|heard| heard.reports["c"].contains(&report(7)))
        .await;
}

#[tokio::test]
async fn one_identity_is_one_client_whatever_it_calls_itself() {
    let (server, host) = server();
    host.identify("shop/pod");
    let address = serve(&server).await;
    let first = idle(config(address, "a"));
    let second = idle(config(address, "b"));
    until_stats(&server, |it| it.streams == 4).await;
    drop(first);
    until_stats(&server, |it| it.streams == 2).await;
    assert!(host.heard.borrow().left.is_empty(), "it still has a stream");
    host.until(|heard| !heard.reports.is_empty()).await;
    drop(second);
    host.until(|heard| heard.left == ["shop/pod"]).await;
    assert!(host.heard.borrow().reports.keys().eq(["shop/pod"]));
}

#[tokio::test]
async fn a_follower_relays_to_the_leader_until_it_leads() {
    let (leader, at_leader) = server();
    let (follower, at_follower) = server();
    let (to_leader, token) = with_token(config(serve(&leader).await, "follower"), "sidecar");
    follower.relay_to(Some(to_leader));
    let address = serve(&follower).await;
    let client = subscribe(config(address, "c"), pool(), || report(5));
    until_stats(&leader, |it| it.denied > 0).await;
    assert!(
        at_leader.heard.borrow().reports.is_empty(),
        "only a replica may relay"
    );

    std::fs::write(&token, "replica").unwrap();
    at_leader
        .until_reports("c", |all| all[0] == report(5))
        .await;
    drop(client);
    at_leader.until(|heard| heard.left == ["c"]).await;
    assert!(at_follower.heard.borrow().reports.is_empty());

    follower.relay_to(None);
    let _client = idle(config(address, "d"));
    at_follower.until_reports("d", |_| true).await;
}

#[tokio::test]
async fn a_client_of_a_group_cannot_name_itself_out_of_it() {
    let (server, host) = server();
    host.identify("shop/web/");
    let address = serve(&server).await;
    let _clients = ["shop/pod", &"x".repeat(512)].map(|id| idle(config(address, id)));
    host.until(|heard| heard.reports.len() == 2).await;
    // A longer name could not be relayed.
    let cut = format!("shop/web/{}", "x".repeat(503));
    let expected = ["shop/web/shop/pod", &cut];
    assert!(host.heard.borrow().reports.keys().eq(expected));
}
