//! TLS and tokens, and their rotation.

use std::sync::Arc;

use hitlane_routing::Report;
use hitlane_xds::{Ca, ClientConfig, Denied, Grant, subscribe};
use rustls::pki_types::PrivatePkcs8KeyDer;
use tokio_rustls::TlsAcceptor;

use crate::support::*;

fn certificate(name: &str) -> (String, TlsAcceptor) {
    let made = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
    let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    let config = rustls::ServerConfig::builder_with_provider(hitlane_daemon::tls::crypto())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![made.cert.der().clone()], key.into())
        .unwrap();
    (made.cert.pem(), Arc::new(config).into())
}

#[tokio::test]
async fn the_authority_and_the_token_are_read_again_on_each_connect() {
    let (server, host) = server();
    server.publish(&pool(), table(1));
    host.decide(|token| match token {
        Some("fresh") => Ok(Grant {
            zone: Some("zone-b".into()),
            ..Grant::default()
        }),
        _ => Err(Denied::Unauthenticated("the token has expired".into())),
    });
    let (authority, acceptor) = certificate("operator.test");
    let (listener, address) = listener().await;
    tokio::spawn(async move {
        while let Ok((tcp, _)) = listener.accept().await {
            if let Ok(tls) = acceptor.accept(tcp).await {
                let server = server.clone();
                tokio::spawn(async move { server.serve_connection(tls).await });
            }
        }
    });

    let files = tempfile::tempdir().unwrap();
    let ca = files.path().join("ca.crt");
    let token = files.path().join("token");
    let client = idle(ClientConfig {
        ca: Some(Ca::File(ca.clone())),
        token_file: Some(token.clone()),
        server_name: Some("operator.test".into()),
        ..ClientConfig::new(format!("https://{address}").parse().unwrap(), "c")
    });
    until_problem(&client, "cannot use the token in").await;
    std::fs::write(&token, "stale\n").unwrap();
    std::fs::write(&ca, certificate("operator.test").0).unwrap();
    until_problem(&client, "invalid peer certificate").await;
    assert!(
        host.heard.borrow().tokens.is_empty(),
        "an impostor never sees the token"
    );
    std::fs::write(&ca, authority).unwrap();
    assert!(
        until_problem(&client, "the token has expired")
            .await
            .table
            .is_none()
    );
    assert!(host.heard.borrow().reports.is_empty());
    std::fs::write(&token, "fresh\n").unwrap();
    assert_eq!(
        until_members(&client, 1).await.zone.as_deref(),
        Some("zone-b")
    );
}

#[tokio::test]
async fn one_identity_cannot_take_all_the_streams() {
    let (server, host) = server();
    host.identify("shop/greedy");
    let address = serve(&server).await;
    let admitted = Vec::from_iter((0..128).map(|_| idle(config(address, "c"))));
    until_stats(&server, |it| it.streams == 256).await;
    let extra = idle(config(address, "c"));
    until_problem(&extra, "shop/greedy already has 256 streams").await;
    drop(admitted);
    until_problem(&extra, "has no pool").await;
}

#[tokio::test]
async fn a_renewed_token_is_taken_up_with_no_problem_and_no_refusal() {
    let (server, host) = server();
    server.publish(&pool(), table(1));
    let (config, token) = with_token(config(serve(&server).await, "c"), "old");
    let client = idle(config);
    until_members(&client, 1).await;
    std::fs::write(&token, "new").unwrap();
    let renewed = async {
        host.until(|heard| heard.tokens.contains(&Some("new".into())))
            .await;
        server.publish(&pool(), table(2));
    };
    let untroubled = until(&client, |state| {
        assert_eq!(state.problem, None);
        state.table.as_ref().unwrap().members().len() == 2
    });
    tokio::join!(renewed, untroubled);
    assert_eq!(server.stats().denied, 0);
}

#[tokio::test]
async fn only_an_agent_gets_the_agents_secret_and_may_report_as_one() {
    let (server, host) = server();
    server.publish(&pool(), table(1));
    host.decide(|token| {
        Ok(Grant {
            identity: None,
            zone: Some("zone-a".into()),
            agent_secret: (token == Some("agent")).then(|| "secret".into()),
        })
    });
    let address = serve(&server).await;
    for (name, secret) in [("agent", Some("secret")), ("client", None)] {
        let (config, _token) = with_token(config(address, name), name);
        let mut reports = [Report::Agent(Vec::new()), report(7)].into_iter().cycle();
        let client = subscribe(config, pool(), move || reports.next().unwrap());
        // The zone comes in the same message.
        let state = until(&client, |state| state.zone.is_some()).await;
        assert_eq!(state.agent_secret.as_deref(), secret);
        host.until_reports(name, |it| it.contains(&report(7))).await;
        let is_heard = host.heard.borrow().reports[name].contains(&Report::Agent(Vec::new()));
        assert_eq!(is_heard, secret.is_some());
    }
}
