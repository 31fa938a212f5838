//! What becomes of a member's response when the client leaves.

use std::{sync::mpsc, thread::sleep, time::Duration};

use crate::support::*;

const EVENTS: &str = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n1\r\n:\r\n";

/// No timeout of the pool's ends a request within a test.
fn unhurried(members: &[Member]) -> hitlane_routing::Settings {
    let mut settings = plain();
    settings.timeouts.response = Duration::from_secs(3600);
    if members.len() > 1 {
        settings.selection.trials = hitlane_routing::settings::Trials::Always;
    }
    settings
}

/// It sends `start` and then nothing, and tells when its connection is closed.
fn stalling(start: &'static str, closed: &mpsc::Sender<bool>) -> Member {
    let closed = closed.clone();
    Member::new(move |_, wire| _ = closed.send(wire.send(start).is_closed()))
}

#[test]
fn an_endless_or_uncacheable_response_is_closed_upstream() {
    let private = "HTTP/1.1 200 OK\r\nCache-Control: private\r\nContent-Length: 900000\r\n\r\nx";
    for (start, more) in [(EVENTS, ""), (private, ""), ("", "Cookie: long=poll\r\n")] {
        let (closed, was_closed) = mpsc::channel();
        let members = [stalling(start, &closed)];
        let rig = Rig::pool(&members, &unhurried(&members));
        let mut client = rig.connect();
        client.start("GET", "/", more);
        until("the member has it", || members[0].count() == 1);
        // While the client stays, so does the connection.
        assert!(was_closed.recv_timeout(Duration::from_secs(3)).is_err());
        drop(client);
        assert_eq!(was_closed.recv(), Ok(true), "{start:?}");
    }
}

#[test]
fn a_rivals_stream_of_events_is_not_read_for_nobody() {
    let (closed, was_closed) = mpsc::channel();
    let members = Member::many(3, || stalling(EVENTS, &closed));
    let rig = Rig::pool(&members, &unhurried(&members));
    let mut client = rig.connect();
    assert_eq!(client.start("GET", "/", "").head().unwrap().status(), 200);
    assert_eq!(was_closed.recv(), Ok(true));
}

#[test]
fn a_client_that_has_only_closed_its_sending_side_gets_a_slow_cacheable_response() {
    let member = Member::new(|_, wire| {
        for part in [
            "HTTP/1.1 200 OK\r\nX-Cache: MISS\r\nContent-Length: 2\r\n\r\no",
            "k",
        ] {
            sleep(Duration::from_secs(4));
            wire.send(part);
        }
    });
    let rig = Rig::over(&member);
    let mut client = rig.connect();
    client.start("GET", "/", "").finish_sending();
    assert_eq!(client.answer().text(), "ok");
}

#[test]
fn a_purge_is_seen_through_whatever_came_before_it_on_the_connection() {
    let member = Member::new(|request, wire| {
        if request.word(0) == "PURGE" {
            sleep(Duration::from_secs(4));
            return wire.reply("200 OK", "", "");
        }
        wire.send(EVENTS).send("0\r\n\r\n");
    });
    let mut settings = plain();
    settings.purge.timeout = Duration::from_secs(60);
    let rig = Rig::new(&[member.address], &settings);
    let mut client = rig.connect();
    client.get("/");
    client.start("PURGE", "/", "").finish_sending();
    assert_eq!(client.answer().status(), 200);
}
