//! WebSockets and other upgrades.

use std::{io::Read, time::Duration};

use crate::support::*;

const ASK: &str = "Connection: keep-alive, Upgrade\r\nUpgrade: websocket\r\n";

/// It grants any upgrade, says "hi", and then echoes.
fn echo() -> Member {
    Member::new(|request, wire| {
        let Some(protocol) = request.header("upgrade") else {
            return wire.reply("200 OK", "X-Cache: HIT\r\n", "page");
        };
        wire.send(format!("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: {protocol}\r\nSec-WebSocket-Accept: a\r\n\r\n"));
        wire.send(b"\x81\x02hi");
        let mut back = wire.0.get_ref().try_clone().unwrap();
        std::io::copy(&mut wire.0, &mut back).ok();
        wire.hang_up();
    })
}

fn open(rig: &Rig, more: &str) -> Wire {
    let mut client = rig.connect();
    assert_eq!(client.ask("GET", "/", more).status(), 101);
    assert_eq!(client.bytes(4).unwrap(), b"\x81\x02hi");
    client
}

fn await_end(rig: &Rig, reason: &str) {
    until("the tunnel has ended", || {
        rig.metric(&["ended_tunnels_total", reason]) == 1.0
    });
    until("it is not counted as open", || {
        rig.metric(&["sidecar_tunnels{"]) == 0.0
    });
}

#[test]
fn an_upgrade_becomes_a_tunnel_to_the_owner() {
    let members = Member::many(4, echo);
    let rig = Rig::pool(&members, &defaults());
    let mut client = rig.connect();
    let path = rig.path_of("m2");
    until("the URL is spread", || {
        (0..100).any(|_| client.get(&path).server() != "m2")
    });
    // The first bytes do not wait for the 101, and would be masked in a target.
    client.send(format!(
        "GET {path} HTTP/1.1\r\nHost: {HOST}\r\n{ASK}\r\nGET /<early> "
    ));
    let granted = client.answer();
    assert_eq!((granted.status(), granted.server()), (101, "m2"));
    assert_eq!(granted.header("connection"), Some("Upgrade"));
    assert_eq!(granted.header("upgrade"), Some("websocket"));
    assert_eq!(client.bytes(17).unwrap(), b"\x81\x02hiGET /<early> ");
    assert_eq!(members[2].last().header("connection"), Some("Upgrade"));
    assert_eq!(rig.metric(&["sidecar_tunnels{"]), 1.0);

    let sent: Vec<u8> = (0..3_000_000u32).map(|n| (n % 251) as u8).collect();
    let mut writer = Wire::over(client.0.get_ref().try_clone().unwrap());
    let mut echoed = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| writer.send(&sent).finish_sending());
        client.0.read_to_end(&mut echoed).unwrap();
    });
    assert!(echoed == sent);
    await_end(&rig, "closed");
    assert_eq!(rig.metric(&["tunnel_bytes_total"]), 6_000_030.0);
}

#[test]
fn an_upgrade_fails_over_only_while_it_has_not_been_sent() {
    let dead = Dead::refusing();
    let broken = Member::new(|_, wire| wire.hang_up());
    let member = echo();
    for (first, status) in [(dead.address, 101), (broken.address, 502)] {
        let rig = Rig::new(&[first, member.address], &plain());
        assert_eq!(rig.ask("GET", &rig.path_of("m0"), ASK).status(), status);
    }
}

#[test]
fn an_upgrade_to_http_2_or_tls_is_an_ordinary_read() {
    let member = echo();
    let rig = Rig::over(&member);
    for protocols in [
        "h2c",
        "h2c-14",
        "TLS/1.2",
        "websocket, HTTP/2.0",
        "websocket\r\nUpgrade: H2C",
    ] {
        let more = format!("Connection: Upgrade\r\nUpgrade: {protocols}\r\n");
        assert_eq!(rig.ask("GET", "/", &more).text(), "page");
    }
    assert_eq!(rig.ask("GET", "/", "Upgrade: websocket\r\n").text(), "page");
}

#[test]
fn without_a_101_that_was_asked_for_there_is_no_tunnel() {
    let member = Member::new(|request, wire| match request.word(1) {
        "/unasked" => {
            _ = wire.send("HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\n\r\n")
        }
        _ => wire.reply("403 Forbidden", "", "no"),
    });
    let rig = Rig::over(&member);
    let mut client = rig.connect();
    assert_eq!(client.ask("GET", "/", ASK).text(), "no");
    // The client's connection is still HTTP, and the member's, which may now be piped, is not reused.
    assert_eq!((client.get("/").status(), member.connections()), (403, 2));
    assert_eq!(client.get("/unasked").status(), 502);
    let another = "Connection: upgrade\r\nUpgrade: derp\r\n";
    assert_eq!(client.ask("GET", "/unasked", another).status(), 502);
}

#[test]
fn a_tunnel_outlasts_the_response_timeout_and_ends_when_idle() {
    let member = echo();
    let mut settings = plain();
    settings.timeouts.response = Duration::from_secs(2);
    settings.timeouts.tunnel = Duration::from_secs(4);
    let rig = Rig::new(&[member.address], &settings);
    let mut client = open(&rig, ASK);
    for _ in 0..25 {
        std::thread::sleep(Duration::from_millis(200));
        assert_eq!(client.send("x").bytes(1).unwrap(), b"x");
    }
    assert!(client.is_closed());
    await_end(&rig, "idle");
}

#[test]
fn tunnels_take_at_most_half_of_the_connections() {
    let member = echo();
    let rig = Rig::limited(8, &member, &plain());
    let mut tunnels: Vec<_> = (0..4).map(|_| open(&rig, ASK)).collect();
    let mut client = rig.connect();
    let refusal = client.ask("GET", "/", ASK);
    assert_eq!(refusal.status(), 503);
    assert_eq!(refusal.header("hitlane-error"), Some("too_many_tunnels"));
    assert_eq!(client.get("/").text(), "page");
    tunnels.pop();
    until("there is room", || {
        client.ask("GET", "/", ASK).status() == 101
    });
}

#[test]
fn a_drain_closes_a_websocket_between_two_frames_and_other_tunnels_at_once() {
    let long = [&[0x82, 127, 0, 0, 0, 0, 0, 1, 0, 0][..], &[7; 1 << 16]].concat();
    let medium = [&[0x82, 126, 1, 0][..], &[7; 256]].concat();
    for (frame, cut) in [(&long, 5), (&long, 3000), (&medium, 1), (&medium, 260)] {
        let member = echo();
        let rig = Rig::over(&member);
        let mut socket = open(&rig, ASK);
        let mut other = open(&rig, "Connection: upgrade\r\nUpgrade: derp\r\n");
        assert_eq!(socket.send(&frame[..cut]).bytes(cut).unwrap(), frame[..cut]);
        rig.stop.cancel();
        assert!(other.is_closed());
        let mut rest = Vec::new();
        socket
            .send([&frame[cut..], b"\x81\x04late"].concat())
            .0
            .read_to_end(&mut rest)
            .unwrap();
        assert_eq!(rest, [&frame[cut..], b"\x88\x02\x03\xe9"].concat());
        drop((socket, other));
        until("both have ended", || {
            rig.metric(&["ended_tunnels_total", "drain"]) == 2.0
        });
    }
}
