//! Tables reach clients.

use std::sync::Arc;

use hitlane_routing::Table;
use hitlane_xds::Server;

use crate::support::*;

#[tokio::test]
async fn a_client_follows_a_pool_from_before_its_birth_to_after_its_end() {
    let (server, _) = server();
    let client = idle(config(serve(&server).await, "c"));
    assert!(
        until_problem(&client, "has no pool shop/assets")
            .await
            .table
            .is_none()
    );

    server.publish(&pool(), table(0));
    assert_eq!(until_members(&client, 0).await.problem, None);
    // Larger than the flow-control windows.
    server.publish(&pool(), table(1000));
    assert_eq!(
        *until_members(&client, 1000).await.table.unwrap().spec(),
        spec(1000)
    );

    let pushes = server.stats().pushes;
    server.publish(&pool(), table(1000));
    server.withdraw(&pool());
    let state = until_problem(&client, "has no pool").await;
    assert_eq!(state.table.unwrap().members().len(), 1000);
    assert_eq!(
        server.stats().pushes,
        pushes + 1,
        "an equal table is not sent again"
    );
    assert_eq!(server.stats().nacks, 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn settings_and_members_arrive_together() {
    let (server, _) = server();
    let client = idle(config(serve(&server).await, "c"));
    let publisher = tokio::spawn(async move {
        for members in 1..=60 {
            let mut spec = spec(members.into());
            spec.settings.selection.window = members;
            server.publish(&pool(), Arc::new(Table::new(spec).unwrap()));
            tokio::time::sleep(std::time::Duration::from_millis(2)).await;
        }
    });
    until(&client, |state| {
        state.table.as_ref().is_some_and(|table| {
            assert_eq!(
                usize::from(table.settings().selection.window),
                table.members().len()
            );
            table.members().len() == 60
        })
    })
    .await;
    publisher.await.unwrap();
}

#[tokio::test]
async fn a_table_for_another_pool_is_refused_and_the_last_good_one_kept() {
    let (server, _) = server();
    server.publish(&pool(), table(2));
    let client = idle(config(serve(&server).await, "c"));
    let good = until_members(&client, 2).await.table.unwrap();

    let mut wrong = spec(3);
    wrong.pool = "shop/other".parse().unwrap();
    server.publish(&pool(), Arc::new(Table::new(wrong).unwrap()));
    let state = until_problem(&client, "shop/other is not shop/assets").await;
    assert!(Arc::ptr_eq(&state.table.unwrap(), &good));
    until_stats(&server, |it| it.nacks == 1).await;

    server.publish(&pool(), table(4));
    let state = until_members(&client, 4).await;
    assert_eq!((state.refused, state.problem), (1, None));
}

#[tokio::test]
async fn a_heartbeat_confirms_only_a_table_that_is_being_followed() {
    let mut wrong = spec(3);
    wrong.pool = "shop/other".parse().unwrap();
    let wrong = Arc::new(Table::new(wrong).unwrap());
    let confirms = async |change: &dyn Fn(&Server), problem: Option<&str>| {
        let (server, _) = server();
        server.publish(&pool(), table(2));
        let client = idle(config(serve(&server).await, "c"));
        until_members(&client, 2).await;
        change(&server);
        if let Some(problem) = problem {
            until_problem(&client, problem).await;
        }
        let mut state = client.watch();
        let before = state.borrow_and_update().last_heard.unwrap();
        // Nothing but a heartbeat is left to come.
        state.changed().await.unwrap();
        state.borrow().last_heard.unwrap() > before
    };
    let refused = |server: &Server| server.publish(&pool(), wrong.clone());
    let confirmed = tokio::join!(
        confirms(&|_| {}, None),
        confirms(&|server| server.withdraw(&pool()), Some("has no pool")),
        confirms(&refused, Some("was refused")),
    );
    assert_eq!(confirmed, (true, false, false));
}
