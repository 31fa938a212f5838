//! Members that refuse, reset, hang and vanish.

use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use hitlane_routing::{Settings, settings::Origin};

use crate::support::*;

fn alert() -> Settings {
    let mut settings = plain();
    settings.timeouts.connect = Duration::from_secs(1);
    settings.timeouts.silence = Duration::from_millis(200);
    settings
}

/// Sends GETs and HEADs from eight clients through a pool in which `m0` is faulty.
fn survives(faulty: SocketAddr) -> (Rig, Vec<Member>) {
    let healthy = Member::many(2, || Member::saying("HTTP/1.1 204 No Content\r\n\r\n"));
    let rig = Rig::new(&[faulty, healthy[0].address, healthy[1].address], &alert());
    std::thread::scope(|scope| {
        for method in ["GET", "HEAD"].repeat(4) {
            let mut client = rig.connect();
            scope.spawn(move || {
                for n in 0..60 {
                    assert_eq!(client.ask(method, &format!("/{n}"), "").status(), 204);
                }
            });
        }
    });
    assert!(rig.ejections() >= 1.0);
    (rig, healthy)
}

#[test]
fn a_member_that_refuses_costs_no_request_and_is_probed_back_in() {
    let dead = Dead::refusing();
    let (rig, _healthy) = survives(dead.address);
    let path = rig.path_of("m0");
    assert_eq!(
        rig.upload("POST", &path, "once").server(),
        rig.candidates(&path)[1]
    );
    let address = dead.address.to_string();
    drop(dead);
    let _back = Member::on(&address, true, |_, wire| wire.reply("200 OK", "", ""));
    until("it is back", || rig.get(&path).server() == "m0");
}

#[test]
fn a_black_holed_member_costs_no_request() {
    survives(Dead::black_hole().address);
}

#[test]
fn a_member_that_resets_costs_no_request() {
    let member = Member::new(|_, wire| {
        rustix::net::sockopt::set_socket_linger(wire.0.get_ref(), Some(Duration::ZERO)).unwrap();
        wire.0.get_ref().shutdown(std::net::Shutdown::Read).unwrap();
    });
    survives(member.address);
}

#[test]
fn a_member_that_talks_nonsense_costs_no_request() {
    survives(Member::saying("220 mail ready\r\n\r\n").address);
}

#[test]
fn a_frozen_member_costs_no_request_and_is_probed_back_in() {
    let member = Member::ok();
    member.freeze(true);
    let (rig, _healthy) = survives(member.address);
    member.freeze(false);
    until("it is back", || {
        rig.get(&rig.path_of("m0")).server() == "m0"
    });
}

#[test]
fn a_member_that_answers_only_pings_costs_no_request() {
    let stuck = Member::new(|_, _| {});
    let healthy = Member::ok();
    // With the second, the request times out before the member is suspected.
    for (silence, response) in [(500, 60_000), (2_000, 3_000)] {
        let mut settings = plain();
        settings.timeouts.silence = Duration::from_millis(silence);
        settings.timeouts.response = Duration::from_millis(response);
        let rig = Rig::new(&[stuck.address, healthy.address], &settings);
        assert_eq!(rig.get(&rig.path_of("m0")).server(), "m1");
        assert_eq!(rig.ejections(), 1.0);
    }
}

#[test]
fn a_stuck_member_is_found_by_probes_and_a_request_with_credentials_is_moved_and_not_raced() {
    let (closed, was_closed) = std::sync::mpsc::channel();
    let stuck = Member::new(move |request, wire| {
        if request.word(0) == "GET" && wire.head().is_err() {
            closed.send(()).unwrap();
        }
    });
    let was_closed = std::sync::Mutex::new(was_closed);
    let healthy = Member::new(move |request, wire| {
        // In a race the first connection stays open until this one has a response.
        if request.word(0) == "HEAD" || was_closed.lock().unwrap().recv().is_ok() {
            wire.reply("200 OK", "", "");
        }
    });
    let mut settings = plain();
    settings.timeouts.silence = Duration::from_millis(500);
    let rig = Rig::new(&[stuck.address, healthy.address], &settings);
    let answer = rig.ask("GET", &rig.path_of("m0"), "Cookie: id=1\r\n");
    assert_eq!((answer.server(), rig.ejections()), ("m1", 1.0));
}

#[test]
fn a_request_that_a_sound_member_holds_is_sent_once_even_when_it_times_out() {
    let members = Member::many(3, || {
        Member::new(|request, wire| {
            if request.word(0) == "HEAD" {
                wire.reply("404 Not Found", "", "");
            }
        })
    });
    let mut settings = plain();
    settings.timeouts.response = Duration::from_secs(6);
    let rig = Rig::pool(&members, &settings);
    assert_eq!(rig.get("/poll").status(), 504);
    let asked = members.iter().flat_map(Member::requests);
    let (polls, probes): (Vec<_>, Vec<_>) = asked.partition(|request| request.word(1) == "/poll");
    assert_eq!(polls.len(), 1);
    assert!(!probes.is_empty());
    assert_eq!(rig.ejections(), 0.0);
}

#[test]
fn an_origin_that_hangs_ejects_nobody_though_nothing_else_is_asked() {
    let members = Member::many(3, || Member::new(|_, _| {}));
    let mut settings = alert();
    settings.timeouts.response = Duration::from_secs(3);
    let rig = Rig::pool(&members, &settings);
    let mut waiting: Vec<_> = (0..4).map(|_| rig.connect()).collect();
    for client in &mut waiting {
        client.start("GET", "/slow", "");
    }
    let statuses: Vec<_> = waiting.iter_mut().map(|c| c.answer().status()).collect();
    assert_eq!((statuses, rig.ejections()), (vec![504; 4], 0.0));
}

#[test]
fn a_member_is_not_ejected_for_losing_a_race_to_a_slow_origin() {
    let slow = Member::slow(500);
    let slower = Member::new(|_, _| {});
    let rig = Rig::new(&[slower.address, slow.address], &alert());
    assert_eq!(rig.get(&rig.path_of("m0")).server(), "m1");
    assert_eq!(rig.ejections(), 0.0);
}

#[test]
fn a_slow_origin_ejects_nobody_and_is_asked_once() {
    let members = Member::many(2, || Member::slow(1500));
    let mut settings = plain();
    settings.timeouts.silence = Duration::from_millis(600);
    let rig = Rig::pool(&members, &settings);
    assert_eq!(rig.get(&rig.path_of("m0")).server(), "m0");
    assert_eq!(members[0].count(), 1);
    assert_eq!(members[1].count(), 0);
    assert_eq!(rig.ejections(), 0.0);
    assert!(members[0].connections() > 1, "it was never pinged");
}

#[test]
fn an_origin_that_is_slower_than_the_timeout_is_asked_once_and_ejects_nobody() {
    let members = Member::many(3, || {
        Member::new(|request, wire| {
            if request.header("x-slow").is_none() {
                wire.reply("200 OK", "", "");
            }
        })
    });
    let mut settings = plain();
    settings.timeouts.response = Duration::from_secs(4);
    let rig = Rig::pool(&members, &settings);
    let path = rig.path_of("m0");
    let mut waiting: Vec<_> = (0..4).map(|_| rig.connect()).collect();
    for client in &mut waiting {
        client.start("GET", &path, "X-Slow: 1\r\n");
    }
    until("they have timed out", || {
        assert_eq!(rig.get(&path).server(), "m0");
        rig.metric(&["errors_total", "timeout"]) == 4.0
    });
    assert!(
        waiting
            .iter_mut()
            .all(|client| client.answer().status() == 504)
    );
    assert_eq!(members[1].count(), 0);
    assert_eq!(members[2].count(), 0);
    assert_eq!(rig.ejections(), 0.0);
}

#[test]
fn a_5xx_is_passed_on_and_ejects_nobody() {
    let members = Member::many(2, || {
        Member::replying("503 Backend fetch failed", "", "guru")
    });
    let rig = Rig::pool(&members, &plain());
    for path in rig.paths_of("m0").take(20) {
        assert_eq!(rig.get(&path).text(), "guru");
    }
    assert_eq!((members[1].count(), rig.ejections()), (0, 0.0));
}

#[test]
fn a_reused_connection_that_closes_is_replaced_for_requests_that_can_be_sent_twice() {
    let count = AtomicUsize::new(0);
    let closing = Member::new(move |_, wire| {
        if count.fetch_add(1, SeqCst).is_multiple_of(2) {
            wire.reply("200 OK", "", "")
        } else {
            wire.hang_up()
        }
    });
    let other = Member::ok();
    let rig = Rig::new(&[closing.address, other.address], &plain());
    let mut client = rig.connect();
    let path = rig.path_of("m0");
    for _ in 0..10 {
        assert_eq!(client.get(&path).server(), "m0");
    }
    assert_eq!(client.ask("POST", &path, "").status(), 502);
    assert_eq!(
        closing
            .requests()
            .iter()
            .filter(|request| request.word(0) == "POST")
            .count(),
        1
    );
    assert_eq!((other.count(), rig.ejections()), (0, 0.0));
}

#[test]
fn a_request_that_may_have_been_acted_on_is_not_replayed() {
    let breaking = Member::new(|_, wire| wire.hang_up());
    let other = Member::ok();
    let rig = Rig::new(&[breaking.address, other.address], &plain());
    for method in ["POST", "PUT"] {
        let answer = rig.upload(method, &rig.path_of("m0"), "once");
        assert_eq!(answer.status(), 502);
        assert_eq!(answer.header("hitlane-error"), Some("broken"));
    }
    assert_eq!((breaking.count(), other.count()), (2, 0));
}

#[test]
fn a_request_that_breaks_every_member_is_tried_on_three_and_within_a_budget() {
    let members = Member::many(6, || {
        Member::new(|request, wire| {
            if request.word(1) == "/poison" {
                wire.hang_up()
            } else {
                wire.reply("200 OK", "Connection: close\r\n", "")
            }
        })
    });
    let rig = Rig::pool(&members, &plain());
    let mut client = rig.connect();
    assert_eq!(client.get("/poison").status(), 502);
    assert_eq!(members.iter().map(Member::count).sum::<usize>(), 3);

    // Answers between the failures keep the members from being ejected, and the retries coming.
    let first_three = rig.candidates("/poison").into_iter().take(3);
    let healthy: Vec<_> = first_three.map(|name| rig.path_of(&name)).collect();
    for _ in 0..1000 {
        assert!(healthy.iter().all(|path| client.get(path).status() == 200));
        client.get("/poison");
    }
    assert!((1790.0..=1802.0).contains(&rig.metric(&["retries_total"])));
}

#[test]
fn the_last_member_times_out_with_a_504_that_names_the_setting() {
    let member = Member::new(|_, _| {});
    let mut settings = plain();
    settings.timeouts.response = Duration::from_millis(200);
    let answer = Rig::new(&[member.address], &settings).get("/");
    assert_eq!(answer.status(), 504);
    assert!(
        answer
            .text()
            .contains("m0: no response within timeouts.response")
    );
}

#[test]
fn with_no_member_the_answer_is_a_503_that_says_why() {
    let rig = Rig::bare(Default::default());
    let dead = Dead::refusing();
    let says = |why: &str| {
        let answer = rig.get("/");
        assert!(
            answer.status() == 503 && answer.text().contains(why),
            "{}",
            answer.text()
        );
    };
    says("no table for pool default/assets yet");
    rig.set_table(table(&[], &plain()));
    says("pool default/assets has no members");
    let mut members = members_at(&[dead.address]);
    members[0].ready = false;
    rig.set_table(new_table(&members, plain()));
    says("all 1 are down or drained");
    rig.set_table(table(&[dead.address], &plain()));
    says("m0: cannot connect");
    says("has no reachable member");
}

#[test]
fn with_no_member_requests_go_to_the_origin_if_there_is_one() {
    let origin = Member::ok();
    let dead = Dead::refusing();
    let member = Member::ok();
    let settings = Settings {
        origin: Some(Origin {
            host: None,
            address: origin.address.try_into().unwrap(),
            tls: None,
        }),
        ..plain()
    };
    for members in [&[][..], &[dead.address]] {
        let rig = Rig::new(members, &settings);
        assert_eq!(rig.upload("POST", "/a", "once").server(), "origin");
        assert_eq!(rig.get("/b").server(), "origin");
    }
    assert_eq!(origin.count(), 4);
    assert_eq!(origin.requests()[0].header("host"), Some(HOST));
    let rig = Rig::new(&[dead.address, member.address], &settings);
    assert_eq!(rig.get(&rig.path_of("m0")).server(), "m1");
}

#[test]
fn a_member_with_a_new_address_or_a_name_is_used_at_once() {
    let dead = Dead::refusing();
    let other = Member::ok();
    let moved = Member::ok();
    let rig = Rig::new(&[dead.address, other.address], &plain());
    let path = rig.path_of("m0");
    assert_eq!(rig.get(&path).server(), "m1");
    let mut members = members_at(&[moved.address, other.address]);
    members[0].address = Some(
        format!("localhost:{}", moved.address.port())
            .parse()
            .unwrap(),
    );
    rig.set_table(new_table(&members, plain()));
    assert_eq!(rig.get(&path).server(), "m0");
}

#[test]
fn a_member_that_dies_between_its_head_and_a_short_body_costs_no_request() {
    let start = "HTTP/1.1 200 OK\r\nContent-Length: 20000\r\n\r\nabc";
    // Corked, the bytes and the close leave together, however busy the machine.
    let member = Member::new(move |request, wire| {
        #[cfg(target_os = "linux")]
        rustix::net::sockopt::set_tcp_cork(wire.0.get_ref(), true).unwrap();
        wire.send(if request.word(0) == "GET" { start } else { "" })
            .hang_up();
    });
    survives(member.address);
}
