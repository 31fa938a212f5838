//! Purges reach the leader's host, from those who may use the pool.

use std::sync::Arc;

use hitlane_routing::purge::{DeliveryStatus, PurgeRecord};
use hitlane_routing::{PoolName, Report};
use hitlane_xds::{Denied, Grant, Handed, Host, PurgeClient, Server, Undelivered};

use crate::support::*;

/// Takes purges only from followers.
struct Leader;

impl Host for Leader {
    async fn authorize(&self, _: Option<&str>, _: &PoolName) -> Result<Grant, Denied> {
        Err(Denied::Forbidden("not for you".into()))
    }

    async fn authorize_relay(&self, token: Option<&str>) -> Result<(), Denied> {
        (token == Some("replica"))
            .then_some(())
            .ok_or(Denied::Forbidden("not a replica".into()))
    }

    async fn hand_over(&self, from: &PoolName, purges: Vec<PurgeRecord>) -> Handed {
        assert!(*from == pool() && purges == [purge(), purge()]);
        Ok(vec![
            Some(vec![("m1".into(), DeliveryStatus::Queued)]),
            None,
        ])
    }

    fn report(&self, _: &PoolName, _: &str, _: Report) {}

    fn disconnected(&self, _: &PoolName, _: &str) {}
}

fn purge() -> PurgeRecord {
    PurgeRecord {
        request: vec![b'x'; 100_000].into(),
        is_authorized: true,
        settled: vec![3, 7],
        age: 12,
    }
}

async fn hand_over(address: std::net::SocketAddr) -> Handed {
    let mut client = PurgeClient::new(config(address, "c"), &pool());
    client.hand_over(&[purge(), purge()]).await
}

#[tokio::test]
async fn a_follower_passes_on_the_purges_of_those_that_it_lets_in() {
    let leader = serve(&Server::new(Arc::new(Leader))).await;
    let (follower, host) = server();
    let is_refused =
        |handed, words| matches!(handed, Err(Undelivered::Refused(why)) if why.contains(words));
    assert!(is_refused(hand_over(leader).await, "not for you"));
    let (to_leader, token) = with_token(config(leader, "follower"), "sidecar");
    follower.relay_to(Some(to_leader));
    let address = serve(&follower).await;
    assert!(is_refused(hand_over(address).await, "not a replica"));

    std::fs::write(&token, "replica").unwrap();
    let receipts = vec![Some(vec![("m1".into(), DeliveryStatus::Queued)]), None];
    assert_eq!(hand_over(address).await, Ok(receipts));
    host.decide(|_| Err(Denied::Forbidden("another namespace".into())));
    assert!(is_refused(hand_over(address).await, "another namespace"));
}

#[tokio::test]
async fn an_operator_that_is_away_is_told_from_one_that_is_silent() {
    let (silent, address) = listener().await;
    assert!(matches!(
        hand_over(address).await,
        Err(Undelivered::Unreached(_))
    ));
    drop(silent);
    assert!(matches!(
        hand_over(address).await,
        Err(Undelivered::Away(_))
    ));
}
