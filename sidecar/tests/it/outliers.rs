//! Members that err or lag, and objects that are odd.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use hitlane_routing::settings::Strategy;

use crate::support::*;

fn hit() -> Member {
    Member::replying("200 OK", "X-Cache: HIT\r\n", "page")
}

/// An even share of the 400 requests would be 100.
#[test]
fn a_member_that_lags_gets_few_spread_requests() {
    let lagging = Member::new(|_, wire| {
        std::thread::sleep(Duration::from_millis(400));
        wire.reply("200 OK", "X-Cache: HIT\r\n", "page");
    });
    let members = [lagging, hit(), hit(), hit(), hit()];
    let rig = Rig::pool(&members, &defaults());
    let path = &rig.path_with_stand_in("m1", "m2");
    std::thread::scope(|scope| {
        for mut client in (0..16).map(|_| rig.connect()) {
            scope.spawn(move || (0..25).for_each(|_| _ = client.get(path)));
        }
    });
    let count = members[0].count();
    assert!((1..=40).contains(&count), "{count}");
}

#[test]
fn a_member_that_gives_5xx_alone_is_ejected_until_it_serves_a_probe() {
    let is_well = Arc::new(AtomicBool::new(false));
    let state = is_well.clone();
    let failing = Member::new(move |_, wire| {
        wire.reply(
            if state.load(SeqCst) {
                "200 OK"
            } else {
                "503 Sick"
            },
            "",
            "",
        );
    });
    let members = [failing, hit()];
    let rig = Rig::pool(&members, &defaults());
    let mut client = rig.connect();
    let path = rig.path_of("m0");
    until("it is ejected", || {
        client.ask("GET", &path, "Cookie: id=1\r\n").status() == 200
    });
    let asked = members[0].count();
    until("it has failed two more probes", || {
        assert_eq!(client.get(&path).server(), "m1");
        members[0].count() >= asked + 2
    });
    let probe = members[0].last();
    assert!(probe.word(1).starts_with("/.well-known/hitlane-probe/"));
    assert_eq!(probe.word(0), "HEAD");
    assert_eq!(probe.header("host"), Some(HOST));
    assert_eq!(probe.header("cookie"), None);
    is_well.store(true, SeqCst);
    until("it is back", || client.get(&path).server() == "m0");
}

#[test]
fn objects_that_fail_in_any_way_eject_nobody() {
    let members = Member::many(3, || {
        Member::new(|request, wire| match request.header("x-odd") {
            Some("error") => wire.reply("500 Oops", "", ""),
            Some("garbled") => _ = wire.send("HTTP/1.1 200 OK\r\nBad Name\0: x\r\n\r\n"),
            Some("huge") => wire.reply("200 OK", &"A: b\r\n".repeat(20_000), ""),
            Some(_) => wire.hang_up(),
            None => wire.reply("200 OK", "", ""),
        })
    });
    for odd in ["error", "garbled", "huge", "closed"] {
        let rig = Rig::pool(&members, &defaults());
        let before = members[0].count();
        let is_probed = || {
            members[0].requests()[before..]
                .iter()
                .any(|r| r.word(0) == "HEAD")
        };
        let mut rounds = 0;
        until("the member has been probed", || {
            for path in rig.paths_of("m0").take(5) {
                let more = format!("X-Odd: {odd}\r\n");
                assert!(rig.ask("GET", &path, &more).status() >= 500);
            }
            rig.get(&rig.path_of("m1"));
            rounds += 1;
            is_probed() || (odd == "huge" && rounds == 2)
        });
        assert_eq!(rig.get(&rig.path_of("m0")).server(), "m0");
        assert_eq!(rig.ejections(), 0.0, "{odd}");
    }
}

#[test]
fn a_head_of_32_kib_is_served_whatever_its_number_of_lines() {
    let member = Member::new(|_, wire| wire.reply("200 OK", &"A:\r\n".repeat(8180), "body"));
    let answer = Rig::over(&member).get("/");
    assert_eq!(answer.all("a").len(), 8180);
    assert_eq!(answer.text(), "body");
}

#[test]
fn a_head_of_many_lines_costs_no_second_request_and_no_connection() {
    let links = "Link: </a>\r\n".repeat(110);
    let member = Member::new(move |request, wire| match request.word(0) {
        "HEAD" => {
            _ = wire.send(format!(
                "HTTP/1.1 200 OK\r\n{links}Content-Length: 9\r\n\r\n"
            ))
        }
        _ => wire.reply("200 OK", &links, &"x".repeat(request.word(1).len().pow(6))),
    });
    let rig = Rig::over(&member);
    let mut client = rig.connect();
    for (path, length) in [("/", 1), ("/too/long", 531_441), ("/a", 64)] {
        let answer = client.get(path);
        assert_eq!(answer.all("link").len(), 110);
        assert_eq!(answer.text().len(), length);
    }
    let head = client.start("HEAD", "/", "").head().unwrap();
    assert_eq!(head.header("content-length"), Some("9"));
    assert_eq!(client.ask("POST", "/", "").text(), "x");
    assert_eq!((member.count(), member.connections()), (5, 1));
}

#[test]
fn retry_on_sends_only_safe_requests_on_and_keeps_the_last_response() {
    let failing = || Member::replying("503 Busy", "", "guru");
    let mut settings = plain();
    settings.retry.on = vec![503];
    let members = [failing(), hit()];
    let rig = Rig::pool(&members, &settings);
    let mut client = rig.connect();
    let path = rig.path_of("m0");
    assert_eq!(client.ask("DELETE", &path, "").status(), 503);
    assert_eq!(client.get(&path).server(), "m1");

    let members = Member::many(5, failing);
    let rig = Rig::pool(&members, &settings);
    assert_eq!(rig.get("/").text(), "guru");
    assert_eq!(members.iter().map(Member::count).sum::<usize>(), 3);
}

#[test]
fn a_private_response_from_a_spread_request_is_not_fetched_again() {
    let members = Member::many(4, || {
        Member::new(|request, wire| match request.header("cookie") {
            Some("session") => wire.reply(
                "200 OK",
                "X-Cache: MISS\r\nCache-Control: private\r\n",
                "mine",
            ),
            _ => wire.reply("200 OK", "X-Cache: HIT\r\n", "page"),
        })
    });
    let rig = Rig::pool(&members, &defaults());
    let mut client = rig.connect();
    let path = rig.path_of("m0");
    until("another member has passed a user through", || {
        (0..101).for_each(|_| _ = client.ask("GET", &path, "Cookie: theme\r\n"));
        client.ask("GET", &path, "Cookie: session\r\n").server() != "m0"
    });
    assert_eq!(rig.metric(&["copies_total"]), 0.0);
}

#[test]
fn a_chunked_body_with_no_validator_is_compared_by_its_digest() {
    let chunked = |body: &str| {
        Member::saying(format!(
            "HTTP/1.1 200 OK\r\nX-Cache: HIT\r\nTransfer-Encoding: chunked\r\n\r\n3\r\n{body}\r\n0\r\n\r\n"
        ))
    };
    let members = ["new", "new", "old", "new"].map(chunked);
    let rig = Rig::pool(&members, &defaults());
    let mut client = rig.connect();
    let path = rig.path_with_stand_in("m0", "m3");
    until("both copies have been asked", || {
        let answers: Vec<_> = (0..100).map(|_| client.get(&path)).collect();
        assert!(answers.iter().all(|answer| answer.text() == "new"));
        answers.iter().any(|answer| answer.server() == "m1") && members[2].count() > 0
    });
    assert!(rig.metric(&["version_disagreements_total"]) >= 1.0);
}

#[test]
fn under_max_bit_rate_a_member_that_stalls_in_a_body_loses_the_content() {
    const HALF: usize = 100_000;
    // It stalls until it is timed out, until the client leaves, or breaks off.
    for (response, hangs_up) in [(300, false), (60_000, false), (60_000, true)] {
        let stalling = Member::new(move |_, wire| {
            wire.send(format!(
                "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n",
                2 * HALF
            ));
            wire.send("x".repeat(HALF));
            if hangs_up {
                wire.hang_up();
            }
        });
        let sound = Member::new(|_, wire| wire.reply("200 OK", "", &"x".repeat(2 * HALF)));
        let mut settings = plain();
        settings.selection.strategy = Strategy::MaxBitRate {
            bits_per_second: 1000,
        };
        settings.selection.window = 1;
        settings.timeouts.silence = Duration::from_millis(100);
        settings.timeouts.response = Duration::from_millis(response);
        let rig = Rig::new(&[stalling.address, sound.address], &settings);
        let request = format!("http://{HOST}{}", rig.path_of("m0"));
        let mut sender = rig.connect_h2();
        until("the sound member serves it", || {
            let request = ::http::Request::get(&request)
                .body(Default::default())
                .unwrap();
            let Ok(response) = rig.runtime.block_on(sender.send_request(request)) else {
                return false;
            };
            let is_moved = response
                .headers()
                .get("hitlane-server")
                .is_some_and(|name| name == "m1");
            let body = http_body_util::BodyExt::collect(response.into_body());
            let patience = Duration::from_millis(400);
            drop(
                rig.runtime
                    .block_on(async { tokio::time::timeout(patience, body).await }),
            );
            is_moved
        });
    }
}
