//! What becomes of a member's response when the client leaves.

use std::{net::Shutdown, sync::mpsc, thread::sleep, time::Duration};

use hitlane_routing::plan::Evidence;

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
        let rig = Rig::new(&addresses(&members), &unhurried(&members));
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
    let members = Member::many(2, || stalling(EVENTS, &closed));
    let rig = Rig::new(&addresses(&members), &unhurried(&members));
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
    client
        .start("GET", "/", "")
        .0
        .get_ref()
        .shutdown(Shutdown::Write)
        .unwrap();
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
    client
        .start("PURGE", "/", "")
        .0
        .get_ref()
        .shutdown(Shutdown::Write)
        .unwrap();
    assert_eq!(client.answer().status(), 200);
}

#[test]
fn a_copy_that_is_under_way_does_not_keep_a_cut_response_open() {
    let start = "HTTP/1.1 200 OK\r\nX-Cache: HIT\r\nContent-Length: 900000\r\n\r\nx";
    let (owner, newcomer) = (
        Member::new(move |_, wire| wire.send(start).hang_up()),
        Member::new(|_, _| {}),
    );
    let (members, settings) = (specs(&[owner.address, newcomer.address]), unhurried(&[]));
    let plan = settled(&members[..1], &settings).next(&members, &settings, Evidence::Wait, 0);
    let rig = Rig::with(Default::default(), table_of(&plan, &members, &settings));
    let table = rig.proxy.table().unwrap();
    let moves_next = |path: &String| {
        let key = table
            .key_rule()
            .key(HOST.as_bytes(), path, &Default::default());
        table.next_line().unwrap().owner(key.content) == Some(1)
    };
    let path = rig.paths_of("m0").find(moves_next).unwrap();
    let error = rig
        .connect()
        .start("GET", &path, "")
        .try_answer()
        .unwrap_err();
    until("the copy is made", || newcomer.count() > 0);
    assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock);
}
