//! Members and origins that speak https.

use std::{net::SocketAddr, sync::Arc};

use hitlane_routing::Settings;
use hitlane_routing::settings::{Origin, Tls};
use rustls::pki_types::PrivatePkcs8KeyDer;
use tokio::net::{TcpListener, TcpStream};

use crate::support::*;

/// Puts TLS in front of a member, and gives its address and certificate.
fn terminate(rig: &Rig, member: &Member) -> (SocketAddr, String) {
    let identity = rcgen::generate_simple_self_signed(["cache.test".to_owned()]).unwrap();
    let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
    let config = rustls::ServerConfig::builder_with_provider(hitlane_daemon::tls::crypto())
        .with_safe_default_protocol_versions()
        .unwrap();
    let config = config
        .with_no_client_auth()
        .with_single_cert(vec![identity.cert.der().clone()], key.into())
        .unwrap();
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config));
    let behind = member.address;
    let listener = rig
        .runtime
        .block_on(TcpListener::bind("127.0.0.1:0"))
        .unwrap();
    let address = listener.local_addr().unwrap();
    rig.runtime.spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let accepted = acceptor.accept(socket);
            tokio::spawn(async move {
                tokio::io::copy_bidirectional(
                    &mut accepted.await?,
                    &mut TcpStream::connect(behind).await?,
                )
                .await
            });
        }
    });
    (address, identity.cert.pem())
}

fn trusting(name: &str, ca_pem: Option<&str>) -> Option<Tls> {
    Some(Tls {
        server_name: Some(name.into()),
        ca_pem: ca_pem.map(Into::into),
    })
}

fn over_tls(member: &Member) -> Rig {
    let rig = Rig::bare(Default::default());
    let (address, pem) = terminate(&rig, member);
    let tls = trusting("cache.test", Some(&pem));
    rig.set_table(table(&[address], &Settings { tls, ..plain() }));
    rig
}

#[test]
fn members_and_the_origin_are_verified() {
    let rig = Rig::bare(Default::default());
    let member = Member::new(|_, wire| wire.reply("200 OK", "", &"x".repeat(300_000)));
    let (address, pem) = terminate(&rig, &member);
    for (tls, status) in [
        (trusting("cache.test", Some(&pem)), 200),
        (trusting("other.test", Some(&pem)), 503),
        (trusting("cache.test", None), 503),
    ] {
        let origin = Some(Origin {
            host: None,
            address: address.try_into().unwrap(),
            tls: tls.clone(),
        });
        for table in [
            table(&[address], &Settings { tls, ..plain() }),
            table(&[], &Settings { origin, ..plain() }),
        ] {
            rig.set_table(table);
            let answer = rig.get("/");
            assert_eq!(answer.status(), status);
            assert!(if status == 200 {
                answer.body.len() == 300_000
            } else {
                answer.text().contains("certificate")
            });
        }
    }
}

#[test]
fn a_body_that_an_https_member_cuts_short_is_never_delivered_as_complete() {
    for start in [
        "Content-Length: 100000\r\n\r\nab",
        "Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\n",
    ] {
        let member =
            Member::new(move |_, wire| wire.send(format!("HTTP/1.1 200 OK\r\n{start}")).hang_up());
        let rig = over_tls(&member);
        assert!(rig.connect().start("GET", "/", "").try_answer().is_err());
        assert_eq!(rig.metric(&["cut_bodies_total"]), 1.0);
    }
}

#[test]
fn a_table_whose_certificate_is_unusable_leaves_the_last_one_serving() {
    let member = Member::ok();
    let rig = Rig::over(&member);
    let broken = table(
        &[member.address],
        &Settings {
            tls: trusting("cache.test", Some("not PEM")),
            ..plain()
        },
    );
    assert_eq!(
        rig.proxy.set_table(broken).unwrap_err().to_string(),
        "tls: caPem holds no valid certificate"
    );
    assert_eq!(rig.get("/").status(), 200);
    assert_eq!(rig.metric(&["refused_tables_total"]), 1.0);
}

#[test]
fn a_tunnel_and_a_masked_target_reach_an_https_member() {
    let member = Member::new(|request, wire| {
        wire.send("HTTP/1.1 101 Switching Protocols\r\nUpgrade: echo\r\n\r\n");
        let said = wire.bytes(4).unwrap();
        wire.send(said).send(request.word(1));
    });
    let rig = over_tls(&member);
    let mut client = rig.connect();
    let granted = client.start("GET", "/<a>", "Connection: upgrade\r\nUpgrade: echo\r\n");
    assert_eq!(granted.answer().status(), 101);
    assert_eq!(client.send("ping").bytes(8).unwrap(), b"ping/<a>");
}
