//! The stated limits, and the refusals past them.

use bytes::Bytes;
use hitlane_sidecar::Options;
use http_body_util::Empty;
use hyper_util::rt::{TokioExecutor, TokioIo};

use crate::support::*;

#[test]
fn heads_are_limited_to_64_kib_and_100_lines() {
    let member = Member::new(|request, wire| {
        wire.reply(
            "200 OK",
            &format!(
                "X-Big: {}\r\n",
                "b".repeat(request.word(1)[1..].parse().unwrap())
            ),
            "",
        )
    });
    let rig = Rig::over(&member);
    let status =
        |path: &str, more: String| rig.connect().start("GET", path, &more).answer().status();
    assert_eq!(
        status("/60000", format!("X-Big: {}\r\n", "a".repeat(60_000))),
        200
    );
    assert_eq!(
        status("/1", format!("X-Big: {}\r\n", "a".repeat(66_000))),
        431
    );
    assert_eq!(status("/1", "X-A: 1\r\n".repeat(99)), 200);
    assert_eq!(status("/1", "X-A: 1\r\n".repeat(100)), 431);
    assert_eq!(status("/200000", String::new()), 502);
}

#[test]
fn a_connection_past_the_limit_is_refused_until_there_is_room() {
    let member = Member::ok();
    let rig = Rig::with(
        Options {
            max_connections: 3,
            ..Options::default()
        },
        table(&[member.address], &plain()),
    );
    let mut clients: Vec<_> = (0..3).map(|_| rig.connect()).collect();
    assert!(
        clients
            .iter_mut()
            .all(|client| client.get("/").status() == 200)
    );
    let refusal = rig.connect().get("/");
    assert_eq!(
        (refusal.status(), refusal.text().as_str()),
        (503, "hitlane: too many connections\n")
    );
    assert_eq!(
        (
            rig.metric(&["refused_connections_total"]),
            rig.metric(&["sidecar_connections"])
        ),
        (1.0, 3.0)
    );
    clients.pop();
    until("there is room", || rig.connect().get("/").status() == 200);
}

#[test]
fn http2_requests_past_the_limit_are_refused_until_there_is_room() {
    let member = Member::saying("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n");
    let options = Options {
        max_connections: 3,
        ..Options::default()
    };
    let rig = Rig::with(options, table(&[member.address], &plain()));
    let mut senders = [(); 2].map(|()| {
        rig.runtime.block_on(async {
            let socket = TokioIo::new(tokio::net::TcpStream::connect(rig.address).await.unwrap());
            let handshake = hyper::client::conn::http2::handshake(TokioExecutor::new(), socket);
            let (sender, connection) = handshake.await.unwrap();
            tokio::spawn(connection);
            sender
        })
    });
    let mut get = |turn: usize| {
        let request = http::Request::get("http://example.test/").body(Empty::<Bytes>::new());
        let answer = senders[turn % 2].send_request(request.unwrap());
        rig.runtime.block_on(answer).unwrap()
    };
    let mut endless: Vec<_> = (0..256).map(&mut get).collect();
    assert!(endless.iter().all(|answer| answer.status() == 200));
    assert_eq!(get(0).headers()["hitlane-error"], "too_many_requests");
    assert_eq!(rig.metric(&["errors_total", "too_many_requests"]), 1.0);
    endless.pop();
    until("there is room", || get(0).status() == 200);
}
