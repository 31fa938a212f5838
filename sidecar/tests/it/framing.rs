//! Names and targets pass byte for byte, and where a message ends is never in doubt.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::support::*;

fn has(message: &Message, text: &str) -> bool {
    String::from_utf8_lossy(&message.raw).contains(text)
}

#[test]
fn header_names_keep_their_spelling_both_ways_and_through_a_failover() {
    let lines = "x-amz-meta-build-id: 7\r\nETag: \"1\"\r\nSOAPAction: a\r\nSOAPAction: b\r\n";
    let broken = Member::new(|_, wire| wire.hang_up());
    let member = Member::saying(format!(
        "HTTP/1.1 200 OK\r\ncontent-length: 0\r\n{lines}\r\n"
    ));
    let rig = Rig::new(&[broken.address, member.address], &plain());
    for owner in ["m1", "m0"] {
        let response = rig.ask("GET", &rig.path_of(owner), lines);
        assert!(
            has(&response, lines) && has(&response, "content-length: 0"),
            "{response:?}"
        );
        assert!(has(&member.last(), lines));
    }
}

#[test]
fn targets_that_other_proxies_take_arrive_as_they_were_sent() {
    let member = Member::ok();
    let rig = Rig::over(&member);
    let mut client = rig.connect();
    let targets: [&[u8]; 6] = [
        br#"/api?where={"id":1}"#,
        b"/find?q=<b>",
        b"/a<b|c",
        b"/a`b",
        b"/caf\xe9?\xff",
        b"/plain",
    ];
    for target in targets {
        for scheme in [&b""[..], b"http://example.test"] {
            client.send([b"GET ", scheme, target, b" HTTP/1.1\r\nHost: a\r\n\r\n"].concat());
            assert_eq!(client.answer().status(), 200);
            let line = [b"GET ", target, b" HTTP/1.1\r\n"].concat();
            assert!(member.last().raw.starts_with(&line));
        }
    }
    assert_eq!(member.connections(), 1);
    assert_eq!(client.ask("PURGE", "/a<b", "").status(), 200);
    assert_eq!(member.last().word(1), "/a<b");
}

#[test]
fn a_masked_target_has_the_owner_of_its_own_bytes() {
    let members = Member::many(8, Member::ok);
    let rig = Rig::pool(&members, &plain());
    for path in (0..20).flat_map(|n| [format!("/é{n}"), format!("/|\"{n}"), format!("/?<{n}>")]) {
        let owner = rig.candidates(&path).remove(0);
        assert_eq!(rig.get(&path).server(), owner);
    }
}

/// The bodies look like requests, and must not be taken for any.
#[test]
fn any_target_and_body_pass_however_the_stream_is_cut() {
    const PIECES: [&[u8]; 8] = [
        b"GET /<a> HTTP/1.1\r\n",
        b"\r\n",
        b"\n",
        b"0\r\n\r\n",
        b"|",
        b" ",
        b"\xff`",
        b"x",
    ];
    let member = Member::ok();
    let rig = Rig::over(&member);
    let mut rng = StdRng::seed_from_u64(1);
    let mut stream = Vec::new();
    let mut sent = Vec::new();
    for _ in 0..400 {
        let bytes = (0..rng.random_range(0..12)).map(|_| rng.random_range(b'!'..=255));
        let bytes = bytes.filter(|byte| !b"#\x7f".contains(byte));
        let line = [&b"POST /"[..], &bytes.collect::<Vec<_>>(), b" HTTP/1.1\r\n"].concat();
        let pieces: Vec<_> = (0..rng.random_range(0..9))
            .map(|_| PIECES[rng.random_range(0..8)])
            .collect();
        stream.extend(
            [
                ["", "\r\n"][rng.random_range(0..2)].as_bytes(),
                &line,
                b"Host: <a>\r\n",
            ]
            .concat(),
        );
        if rng.random_bool(0.5) {
            let body = pieces.concat();
            stream.extend(
                format!("Content-Length: {}\n\n", body.len())
                    .bytes()
                    .chain(body),
            );
        } else {
            stream.extend(b"Transfer-Encoding: chunked\r\n\r\n");
            for piece in &pieces {
                stream.extend(
                    [
                        format!("0{:X};a=1f\r\n", piece.len()).as_bytes(),
                        piece,
                        b"\r\n",
                    ]
                    .concat(),
                );
            }
            stream.extend(["0\r\n\r\n", "00\r\nA: <b>\r\n\r\n"][rng.random_range(0..2)].bytes());
        }
        sent.push((line, pieces.concat()));
    }
    for longest_write in [stream.len(), 40, 3] {
        let mut client = rig.connect();
        let before = member.count();
        let mut writer = Wire::over(client.0.get_ref().try_clone().unwrap());
        let mut rest = &stream[..];
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !rest.is_empty() {
                    let count = rng.random_range(1..=longest_write).min(rest.len());
                    writer.send(rest.split_off(..count).unwrap());
                    std::thread::yield_now();
                }
            });
            assert!(sent.iter().all(|_| client.answer().status() == 200));
        });
        for (seen, (line, body)) in member.requests()[before..].iter().zip(&sent) {
            assert!(
                seen.raw.starts_with(line) && seen.body == *body && has(seen, "<a>"),
                "{seen:?}"
            );
        }
    }
}

#[test]
fn a_head_that_cannot_be_parsed_gets_a_reason_and_is_counted() {
    let member = Member::ok();
    let rig = Rig::over(&member);
    let long = format!("GET /{} HTTP/1.1\r\n", "a".repeat(70_000));
    let cases = [
        ("GET /a\x01b HTTP/1.1\r\n", 400, "URI"),
        ("GET /a b HTTP/1.1\r\n", 400, "version"),
        ("GET http://a<b/ HTTP/1.1\r\n", 400, "URI"),
        ("GET / HTTP/1.1\r\nBad Name: 1\r\n", 400, "header"),
        (&long, 431, "65536 bytes"),
    ];
    for (head, status, reason) in cases {
        let mut client = rig.connect();
        client.send(format!(
            "GET /first HTTP/1.1\r\nHost: a\r\n\r\n{head}Host: a\r\n\r\n"
        ));
        assert_eq!(client.answer().text(), "ok");
        let refusal = client.answer();
        assert_eq!(refusal.status(), status);
        assert_eq!(refusal.header("hitlane-error"), Some("bad_request"));
        assert!(
            refusal.text().contains(reason) && client.is_closed(),
            "{}",
            refusal.text()
        );
    }
    assert_eq!(member.count(), 5);
    assert_eq!(rig.metric(&["errors_total", "bad_request"]), 5.0);
}

#[test]
fn a_request_of_ambiguous_length_reaches_no_member() {
    let member = Member::ok();
    let rig = Rig::over(&member);
    for framing in [
        "1.1\r\nContent-Length: 5\r\nContent-Length: 6",
        "1.1\r\nContent-Length: 5, 6",
        "1.1\r\nContent-Length: +5",
        "1.1\r\nContent-Length: -1",
        "1.1\r\nContent-Length: 0x5",
        "1.1\r\nContent-Length: 99999999999999999999",
        "1.1\r\nContent-Length : 5",
        "1.1\r\nTransfer-Encoding : chunked",
        "1.1\r\nTransfer-Encoding:\r\n chunked",
        "1.1\r\nTransfer-Encoding: xchunked",
        "1.1\r\nTransfer-Encoding: chunked, identity",
        "1.1\r\nTransfer-Encoding: chunked\r\nTransfer-Encoding: gzip",
        "1.1\r\nA: b\rTransfer-Encoding: chunked",
        "1.0\r\nTransfer-Encoding: chunked",
    ] {
        let mut client = rig.connect();
        client.send(format!("POST / HTTP/{framing}\r\nHost: a\r\n\r\n0\r\n\r\nGET /smuggled HTTP/1.1\r\nHost: a\r\n\r\n"));
        assert_eq!(client.answer().status(), 400, "{framing:?}");
        assert!(client.is_closed(), "{framing:?}");
    }
    for chunks in [
        "1\nx\r\n",
        "1\r\nxy\r\n",
        "1;a\nb\r\nx\r\n",
        "-1\r\nx\r\n",
        "10000000000000001\r\nx\r\n",
    ] {
        let mut client = rig.connect();
        client
            .start("POST", "/", "Transfer-Encoding: chunked\r\n")
            .send(format!("{chunks}0\r\n\r\n"));
        assert_eq!(client.answer().status(), 400, "{chunks:?}");
    }
    assert_eq!(member.count(), 0);
}

#[test]
fn chunks_win_over_a_length_and_nothing_follows_them() {
    let member = Member::ok();
    let rig = Rig::over(&member);
    for framing in [
        "Content-Length: 40\r\nTransfer-Encoding: chunked\r\n",
        "Transfer-Encoding: chunked\r\nContent-Length: 2\r\n",
    ] {
        let mut client = rig.connect();
        client
            .start("POST", "/", framing)
            .send("1\r\nx\r\n0\r\n\r\nGET /smuggled HTTP/1.1\r\nHost: a\r\n\r\n");
        assert!(client.answer().status() == 200 && client.is_closed());
        let seen = member.last();
        assert_eq!(seen.header("content-length"), None);
        assert_eq!(seen.text().as_str(), "x");
    }
    assert_eq!(member.count(), 2);
}

#[test]
fn a_response_of_ambiguous_length_is_refused_or_framed_anew() {
    let get = |framing: &str| {
        let member = Member::saying(format!(
            "HTTP/1.1 200 OK\r\n{framing}\r\n\r\n1\r\nx\r\n0\r\n\r\n"
        ));
        Rig::over(&member).get("/")
    };
    for framing in [
        "Content-Length: 1\r\nContent-Length: 2",
        "Content-Length: one",
    ] {
        assert_eq!(get(framing).status(), 502);
    }
    let response = get("Content-Length: 3\r\nTransfer-Encoding: chunked");
    assert_eq!(response.header("content-length"), None);
    assert_eq!(response.text().as_str(), "x");
}

#[test]
fn a_repeated_length_is_given_once_and_http_1_0_keeps_its_connection_if_it_says_so() {
    let member = Member::new(|request, wire| {
        let head = "HTTP/1.0 200 OK\r\nConnection: keep-alive\r\nContent-Length: 2, 2\r\nContent-Length: 2\r\n\r\n";
        wire.send(head)
            .send(if request.word(0) == "GET" { "ok" } else { "" });
    });
    let rig = Rig::over(&member);
    let mut client = rig.connect();
    assert_eq!(
        client
            .start("HEAD", "/", "")
            .head()
            .unwrap()
            .all("content-length"),
        ["2"]
    );
    assert_eq!(client.get("/").text(), "ok");
    assert_eq!(member.connections(), 1);
}

/// The socket fills up, so some heads go out in parts.
#[test]
fn respelt_heads_stay_in_step_with_their_bodies_for_a_client_that_is_late_to_read() {
    const COUNT: usize = 600;
    let member = Member::on("127.0.0.1:0", false, |request, wire| {
        let more = format!("ETag: {}\r\nConnection: close\r\n", "e".repeat(20_000));
        wire.reply(
            "200 OK",
            &more,
            if request.word(0) == "GET" { "body" } else { "" },
        );
        wire.bytes(usize::from(request.word(0) == "POST")).ok();
    });
    let rig = Rig::over(&member);
    let mut client = rig.connect();
    let pair =
        "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\nxGET / HTTP/1.1\r\nHost: a\r\n\r\n";
    client.send(pair.repeat(COUNT));
    until_still("the proxy is held up", || member.count());
    for body in ["", "body"].repeat(COUNT) {
        let response = client.answer();
        assert!(has(&response, "\r\nETag: e") && response.text() == body);
    }
}
