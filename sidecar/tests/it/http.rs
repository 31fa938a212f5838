//! The proxy changes nothing that it does not have to.

use bytes::Bytes;
use http_body_util::{BodyExt, Full};

use crate::support::*;

#[test]
fn the_target_the_host_and_repeated_headers_arrive_as_they_were_sent() {
    let member = Member::saying(
        "HTTP/1.1 299 Quite Fine\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2\r\nContent-Length: 0\r\n\r\n",
    );
    let rig = Rig::over(&member);
    for target in [
        "/a/../b//c/%2e%2E/%zz;v=1?b=2&a=1&&c=%20+",
        "/?",
        "//x",
        "/a|b{c}[d]^?q=[1]",
        "/é",
    ] {
        let request = format!(
            "GET {target} HTTP/1.1\r\nHost: MiXed.Example:8080\r\nX-A: 1\r\ntraceparent: 00-1-2-01\r\nX-A: 2\r\n\r\n"
        );
        let answer = rig.ask_raw(request);
        assert_eq!(answer.line, "HTTP/1.1 299 Quite Fine");
        assert_eq!(answer.all("set-cookie"), vec!["a=1", "b=2"]);
        assert_eq!(answer.server(), "m0");
        let seen = member.last();
        assert_eq!(seen.line, format!("GET {target} HTTP/1.1"));
        assert_eq!(seen.header("host"), Some("MiXed.Example:8080"));
        assert_eq!(seen.all("x-a"), vec!["1", "2"]);
        let names: Vec<_> = seen.headers.iter().map(|(name, _)| name.as_str()).collect();
        assert_eq!(names, ["host", "x-a", "x-a", "traceparent", "cdn-loop"]);
    }
}

#[test]
fn key_settings_shape_the_key_and_not_the_request() {
    let members = Member::many(8, Member::ok);
    let mut settings = plain();
    settings.key.query = hitlane_routing::settings::Query::Ignore(vec!["utm_*".into()]);
    let rig = Rig::pool(&members, &settings);
    for n in 0..20 {
        rig.get(&format!("/page?utm_id={n}"));
    }
    let owner = members.iter().find(|member| member.count() == 20).unwrap();
    assert_eq!(owner.requests()[7].word(1), "/page?utm_id=7");
}

#[test]
fn hop_by_hop_headers_go_no_further_in_either_direction() {
    let member = Member::saying(
        "HTTP/1.1 200 OK\r\nConnection: X-Hop\r\nX-Hop: 1\r\nKeep-Alive: timeout=5\r\nX-End: 1\r\nContent-Length: 0\r\n\r\n",
    );
    let more = "Connection: x-hop, Upgrade, Host\r\nX-Hop: 1\r\nUpgrade: h2c\r\nProxy-Authorization: x\r\nProxy-Connection: x\r\nTE: gzip\r\nX-End: 1\r\n";
    let answer = Rig::over(&member).ask("GET", "/", more);
    let names = |message: &Message| {
        let mut names: Vec<_> = message
            .headers
            .iter()
            .map(|(name, _)| name.clone())
            .collect();
        names.sort();
        names
    };
    assert_eq!(names(&member.requests()[0]), ["cdn-loop", "host", "x-end"]);
    assert_eq!(
        names(&answer),
        ["content-length", "date", "hitlane-server", "x-end"]
    );
}

#[test]
fn both_sides_keep_their_connections_through_answers_with_no_body() {
    let member = Member::new(|request, wire| {
        match (
            request.word(0),
            request.header("range"),
            request.header("if-none-match"),
        ) {
            ("HEAD", ..) => _ = wire.send("HTTP/1.1 200 OK\r\nContent-Length: 5000000\r\n\r\n"),
            (_, Some("bytes=2-3"), _) => wire.reply(
                "206 Partial Content",
                "Content-Range: bytes 2-3/6\r\n",
                "cd",
            ),
            (_, _, Some("\"v1\"")) => {
                _ = wire.send("HTTP/1.1 304 Not Modified\r\nETag: \"v1\"\r\n\r\n")
            }
            ("DELETE", ..) => _ = wire.send("HTTP/1.1 204 No Content\r\n\r\n"),
            _ => wire.reply("200 OK", "", "abcdef"),
        }
    });
    let rig = Rig::over(&member);
    let mut client = rig.connect();
    assert_eq!(
        client
            .start("HEAD", "/", "")
            .head()
            .unwrap()
            .header("content-length"),
        Some("5000000")
    );
    let part = client.ask("GET", "/", "Range: bytes=2-3\r\n");
    assert_eq!(part.status(), 206);
    assert_eq!(part.header("content-range"), Some("bytes 2-3/6"));
    assert_eq!(part.text().as_str(), "cd");
    assert_eq!(
        client.ask("GET", "/", "If-None-Match: \"v1\"\r\n").status(),
        304
    );
    assert_eq!(client.ask("DELETE", "/", "").status(), 204);
    assert_eq!(client.get("/").text(), "abcdef");
    assert_eq!(member.connections(), 1);
}

#[test]
fn pipelined_requests_are_answered_in_order() {
    let members = Member::many(3, || Member::cache(1));
    let rig = Rig::pool(&members, &plain());
    let mut client = rig.connect();
    client.send(
        (0..20)
            .map(|n| format!("GET /{n} HTTP/1.1\r\nHost: a\r\n\r\n"))
            .collect::<String>(),
    );
    for n in 0..20 {
        assert_eq!(client.answer().text(), format!("/{n}"));
    }
}

#[test]
fn chunks_and_trailers_pass_both_ways() {
    let member = Member::saying(
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: X-Sum\r\n\r\n2\r\nab\r\n1\r\nc\r\n0\r\nX-Sum: 3\r\n\r\n",
    );
    let rig = Rig::over(&member);
    let mut client = rig.connect();
    for method in ["POST", "GET"] {
        client.start(
            method,
            "/",
            "Transfer-Encoding: chunked\r\nTrailer: X-Own\r\nTE: trailers\r\n",
        );
        let answer = client.send("3\r\nxyz\r\n0\r\nX-Own: 1\r\n\r\n").answer();
        assert_eq!(answer.text().as_str(), "abc");
        assert_eq!(answer.trailers, vec![("x-sum".into(), "3".into())]);
        let seen = member.last();
        assert_eq!(seen.text().as_str(), "xyz");
        assert_eq!(seen.header("te"), Some("trailers"));
        assert_eq!(seen.trailers, [("x-own".into(), "1".into())]);
    }
    assert_eq!(member.connections(), 1);
}

#[test]
fn early_hints_reach_the_client_before_the_answer_is_ready() {
    let (release, released) = std::sync::mpsc::channel();
    let released = std::sync::Mutex::new(released);
    let member = Member::new(move |_, wire| {
        wire.send("HTTP/1.1 103 Early Hints\r\nLink: </a.css>; rel=preload\r\n\r\n");
        released.lock().unwrap().recv().unwrap();
        wire.send("HTTP/1.1 102 Processing\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok");
    });
    let rig = Rig::over(&member);
    let mut client = rig.connect();
    for _ in 0..2 {
        let hints = client.get("/");
        assert_eq!(hints.status(), 103);
        assert_eq!(hints.header("link"), Some("</a.css>; rel=preload"));
        release.send(()).unwrap();
        assert_eq!(client.answer().status(), 102);
        assert_eq!(client.answer().status(), 200);
    }
    release.send(()).unwrap();
    assert_eq!(client.send("GET / HTTP/1.0\r\n\r\n").answer().status(), 200);
}

#[test]
fn the_member_decides_whether_an_expected_body_is_sent() {
    let member = Member::on("127.0.0.1:0", false, |request, wire| {
        match request.word(1) {
            "/refuse" => wire.reply("413 Too Large", "Connection: close\r\n", ""),
            path => {
                if path == "/invite" {
                    wire.send("HTTP/1.1 100 Continue\r\n\r\n");
                }
                let body = String::from_utf8(wire.bytes(4).unwrap()).unwrap();
                wire.reply("200 OK", "", &body);
            }
        }
    });
    let rig = Rig::over(&member);
    let expect = "Expect: 100-continue\r\nContent-Length: 4\r\n";
    assert_eq!(rig.ask("PUT", "/refuse", expect).status(), 413);
    for path in ["/invite", "/silent"] {
        let mut client = rig.connect();
        assert_eq!(client.ask("PUT", path, expect).status(), 100);
        assert_eq!(client.send("body").answer().text(), "body");
    }
}

#[test]
fn http_1_0_works_on_either_side() {
    let member = Member::new(|request, wire| match request.word(1) {
        "/old" => wire.send("HTTP/1.0 200 OK\r\n\r\nuntil close").hang_up(),
        _ => {
            _ = wire
                .send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n")
        }
    });
    let rig = Rig::over(&member);
    let mut old_client = rig.connect();
    old_client.send("GET / HTTP/1.0\r\n\r\n").finish_sending();
    let answer = old_client.answer();
    assert_eq!(answer.word(0), "HTTP/1.0");
    assert_eq!(answer.header("transfer-encoding"), None);
    assert_eq!(answer.text().as_str(), "ab");
    assert_eq!(member.requests()[0].header("host"), Some("assets"));
    let mut client = rig.connect();
    for _ in 0..2 {
        assert_eq!(client.get("/old").text(), "until close");
    }
}

#[test]
fn it_serves_as_http_proxy_but_never_as_an_open_one() {
    let members = Member::many(4, Member::ok);
    let elsewhere = Member::ok();
    let rig = Rig::pool(&members, &plain());
    for n in 0..10 {
        let proxied = rig.ask_raw(format!(
            "GET http://{HOST}/{n}?q HTTP/1.1\r\nHost: ignored\r\n\r\n"
        ));
        assert_eq!(proxied.server(), rig.get(&format!("/{n}?q")).server());
    }
    let seen: Vec<_> = members.iter().flat_map(Member::requests).collect();
    assert!(seen.iter().all(|request| request.word(1).starts_with('/') && request.header("host") == Some(HOST)));

    let target = elsewhere.address;
    assert!(
        rig.ask_raw(format!(
            "GET http://{target} HTTP/1.1\r\nHost: {target}\r\n\r\n"
        ))
        .server()
        .starts_with('m')
    );
    assert_eq!(
        rig.ask_raw(format!(
            "CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n\r\n"
        ))
        .status(),
        501
    );
    assert_eq!(elsewhere.connections(), 0);
}

#[test]
fn an_application_can_speak_h2c() {
    let member = Member::new(|request, wire| {
        wire.reply(
            "200 OK",
            "Connection: keep-alive\r\n",
            &request.text().repeat(50_000),
        )
    });
    let rig = Rig::over(&member);
    let mut sender = rig.connect_h2();
    let body = rig.runtime.block_on(async {
        let request = http::Request::post("http://example.test/a?b")
            .header("cookie", "a=1")
            .header("cookie", "b=2");
        let response = sender
            .send_request(request.body(Full::new(Bytes::from("ping"))).unwrap())
            .await
            .unwrap();
        response.into_body().collect().await.unwrap().to_bytes()
    });
    assert!(body == "ping".repeat(50_000));
    let seen = &member.requests()[0];
    assert_eq!(seen.line.as_str(), "POST /a?b HTTP/1.1");
    assert_eq!(seen.header("host"), Some(HOST));
    assert_eq!(seen.all("cookie"), vec!["a=1; b=2"]);
}

#[test]
fn a_member_that_points_back_gives_a_loop_error() {
    let a = Rig::bare(Default::default());
    let b = Rig::bare(Default::default());
    for ring in [[&a, &a], [&b, &a]] {
        a.set_table(table(&[ring[0].address], &plain()));
        b.set_table(table(&[ring[1].address], &plain()));
        let answer = a.get("/");
        assert_eq!(answer.status(), 508);
        assert_eq!(answer.header("hitlane-error"), Some("loop"));
    }
    // One tier behind another is no loop.
    let member = Member::ok();
    b.set_table(table(&[member.address], &plain()));
    assert_eq!(a.get("/").status(), 200);
}

#[test]
fn the_server_header_can_be_turned_off() {
    let member = Member::ok();
    let settings = hitlane_routing::Settings {
        server_header: false,
        ..plain()
    };
    let answer = Rig::new(&[member.address], &settings).get("/");
    assert_eq!(answer.status(), 200);
    assert_eq!(answer.header("hitlane-server"), None);
}

#[test]
fn malformed_requests_reach_no_member() {
    let member = Member::ok();
    let rig = Rig::over(&member);
    for request in [
        "GET / HTTP/1.1\r\n\r\n",
        "GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n",
        "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n",
        "\u{16}\u{3}\u{1} not http\r\n\r\n",
    ] {
        assert_eq!(rig.ask_raw(request).status(), 400, "{request:?}");
    }
    assert_eq!((member.count(), rig.ejections()), (0, 0.0));
}
