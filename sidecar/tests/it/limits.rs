//! The stated limits, and the refusals past them.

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
