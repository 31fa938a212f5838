//! Connections that break or stall.

use std::sync::Arc;

use hitlane_xds::Server;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::support::*;

#[tokio::test]
async fn a_client_moves_to_another_replica_and_keeps_its_table() {
    let replicas = [server(), server()];
    replicas
        .iter()
        .for_each(|(server, _)| server.publish(&pool(), table(3)));
    let (listener, address) = listener().await;
    let (service, chosen) = watch::channel::<Server>(replicas[0].0.clone());
    tokio::spawn(async move {
        while let Ok((tcp, _)) = listener.accept().await {
            let server = chosen.borrow().clone();
            tokio::spawn(async move { server.serve_connection(tcp).await });
        }
    });
    let client = idle(config(address, "c"));
    let before = until_members(&client, 3).await.table.unwrap();

    service.send_replace(replicas[1].0.clone());
    replicas[0].0.close();
    replicas[1].1.until_reports("c", |_| true).await;
    let after = until(&client, |state| state.problem.is_none())
        .await
        .table
        .unwrap();
    assert!(Arc::ptr_eq(&before, &after));
}

#[tokio::test]
async fn a_stalled_connection_is_replaced_and_a_quiet_one_is_not() {
    let (server, host) = server();
    server.publish(&pool(), table(1));
    let direct = serve(&server).await;
    let (listener, through_proxy) = listener().await;
    let freeze = CancellationToken::new();
    let mut first = Some(freeze.clone());
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            let freeze = first.take().unwrap_or_default();
            tokio::spawn(async move {
                let mut far = tokio::net::TcpStream::connect(direct).await.unwrap();
                freeze
                    .run_until_cancelled(tokio::io::copy_bidirectional(&mut near, &mut far))
                    .await;
                std::future::pending::<()>().await;
            });
        }
    });
    let _quiet = idle(config(direct, "quiet"));
    let stalled = idle(config(through_proxy, "stalled"));
    until_members(&stalled, 1).await;
    until_stats(&server, |it| it.streams == 4).await;

    freeze.cancel();
    server.publish(&pool(), table(2));
    until_members(&stalled, 2).await;
    host.until(|heard| heard.tokens.len() >= 6).await;
    assert_eq!(
        host.heard.borrow().tokens.len(),
        6,
        "only the stalled client came again"
    );
}
