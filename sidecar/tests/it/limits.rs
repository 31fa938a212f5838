//! The stated limits, and the refusals past them.

use std::io::{Read, Write};
use std::time::Duration;

use hitlane_sidecar::Options;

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
    let status = |path: &str, more: String| rig.ask("GET", path, &more).status();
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
    let rig = Rig::limited(3, &member, &plain());
    let mut clients: Vec<_> = (0..3).map(|_| rig.connect()).collect();
    assert!(
        clients
            .iter_mut()
            .all(|client| client.get("/").status() == 200)
    );
    let refusal = rig.get("/");
    assert_eq!(refusal.status(), 503);
    assert_eq!(refusal.text().as_str(), "hitlane: too many connections\n");
    assert_eq!(rig.metric(&["refused_connections_total"]), 1.0);
    assert_eq!(rig.metric(&["sidecar_connections"]), 3.0);
    clients.pop();
    until("there is room", || rig.get("/").status() == 200);
}

#[test]
fn http2_requests_past_the_limit_are_refused_until_there_is_room() {
    let member = Member::saying("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n");
    let rig = Rig::limited(3, &member, &plain());
    let mut senders = [(); 2].map(|()| rig.connect_h2());
    let mut get = |turn: usize| rig.get_h2(&mut senders[turn % 2]).unwrap();
    let mut endless: Vec<_> = (0..256).map(&mut get).collect();
    assert!(endless.iter().all(|answer| answer.status() == 200));
    assert_eq!(get(0).headers()["hitlane-error"], "too_many_requests");
    assert_eq!(rig.metric(&["errors_total", "too_many_requests"]), 1.0);
    endless.pop();
    until("there is room", || get(0).status() == 200);
}

#[test]
fn clients_that_gave_up_on_a_stuck_origin_make_room_and_those_that_wait_stay() {
    let (member, rig) = stuck_pool(8);
    let mut clients: Vec<_> = (0..8).map(|_| rig.connect()).collect();
    for client in &mut clients {
        client.start("GET", "/stuck", "");
    }
    until("all are waiting", || member.count() == 8);
    assert_eq!(rig.get("/").status(), 503);
    clients.truncate(5);
    until("there is room", || {
        rig.metric(&["sidecar_connections"]) == 5.0
    });
    assert_eq!(rig.get("/").status(), 200);
}

/// A pool whose member never responds for `/stuck`.
fn stuck_pool(max_connections: u32) -> (Member, Rig) {
    let member = Member::new(|request, wire| {
        if request.word(1) != "/stuck" {
            wire.reply("200 OK", "", "");
        }
    });

    let mut settings = plain();
    settings.timeouts.response = Duration::from_secs(600);
    let rig = Rig::limited(max_connections, &member, &settings);
    (member, rig)
}

#[test]
fn a_crowd_on_one_stuck_url_is_shed_and_leaves_room_for_other_requests() {
    let (_member, rig) = stuck_pool(256);
    let mut crowd: Vec<_> = (0..280).map(|_| rig.connect()).collect();
    (crowd.iter_mut()).for_each(|client| _ = client.start("GET", "/stuck", ""));
    until("an eighth is free", || {
        rig.metric(&["errors_total", "too_many_requests"]) > 0.0
            && rig.metric(&["sidecar_connections"]) <= 224.0
    });
    let refusal = rig.get("/stuck");
    assert_eq!(refusal.header("hitlane-error"), Some("too_many_requests"));
    assert_eq!(refusal.header("connection"), Some("close"));
    for _ in 0..50 {
        assert_eq!(rig.get("/cached").status(), 200);
    }
    assert_eq!(rig.metric(&["errors_total", "timeout"]), 0.0);
}

#[test]
fn long_heads_are_limited_by_their_bytes() {
    let (_member, rig) = stuck_pool(256);
    let cookie = format!("Cookie: {}\r\n", "c".repeat(30_000));
    let mut crowd: Vec<_> = (0..200).map(|_| rig.connect()).collect();
    (crowd.iter_mut()).for_each(|client| _ = client.start("GET", "/stuck", &cookie));
    // Seven eighths of 2 MiB.
    until("the others are refused", || {
        rig.metric(&["sidecar_connections"]) == 61.0
    });
    let cached = rig.ask("GET", "/cached", &cookie);
    assert_eq!(cached.status(), 200);
}

#[test]
fn silent_connections_do_not_crowd_out_probes() {
    let rig = Rig::bare(Options::default());
    let _silent: Vec<_> = (0..100).map(|_| Wire::connect(rig.admin)).collect();
    assert_eq!(Wire::connect(rig.admin).get("/livez").status(), 200);
}

#[test]
fn clients_that_send_half_a_head_or_read_nothing_are_cut_off() {
    let member = Member::new(|_, wire| {
        wire.send("HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n");
        while wire.0.get_mut().write_all(&[0; 1 << 16]).is_ok() {}
    });
    let rig = Rig::over(&member);
    let [mut half, mut deaf] = [(); 2].map(|()| rig.connect());
    half.send("GET / HTTP/1.1\r\nHo");
    deaf.start("GET", "/", "").head().unwrap();
    let mut sender = rig.connect_h2();
    let _unread = rig.get_h2(&mut sender).unwrap();
    let open = || rig.metric(&["sidecar_connections"]);
    assert_eq!(open(), 3.0);

    let open_later = || {
        rig.skip(Duration::from_secs(1));
        open()
    };
    until("the half head is given up", || open_later() < 3.0);
    assert!(half.head().is_err());
    rig.skip(Duration::from_secs(60));
    assert_eq!(open(), 2.0);
    until("both readers are given up", || open_later() == 0.0);
    assert!(deaf.0.read_to_end(&mut Vec::new()).is_err());
}
