//! A miss goes from the proxy to a member, to the agent, and on to the key's former owner.
//! The members act as Varnish does with the VCL from `hitlane cache-config`.

use std::{net::SocketAddr, time::Duration};

use hitlane_routing::{Report, fill::Ability, settings::Fill};
use hitlane_sidecar::Agent;
use hitlane_testkit::Operator;
use tokio::net::TcpListener;

use crate::support::*;

/// What Varnish says of a fresh object that it holds under the hash `:abcdefgh:`.
const HELD: &str = "varnish 1 100 0 0 false false false :abcdefgh:";

/// The one in the members' VCL.
const SECRET: &str = "0123456789abcdef";

/// What a member asks its agent on a miss of `path`.
fn miss(agent: SocketAddr, secret: &str, path: &str, command: &str) -> Message {
    let lines = format!(
        "Hitlane-Fill: {command}\r\nHitlane-Fill-Secret: {secret}\r\n\
         Hitlane-Fill-Hash: :abcdefgh:\r\nHitlane-Fill-Target: {path}\r\n"
    );
    Wire::connect(agent).ask("GET", "/varnish", &lines)
}

/// It gives its agent `ack` and `held` for any object, and fetches `from the origin` if it has no hint.
fn varnish(agent: SocketAddr, ack: &'static str, held: &'static str) -> Member {
    Member::new(move |request, wire| match request.header("keep-alive") {
        None => wire.reply("200 OK", "X-Cache: MISS\r\n", "from the origin"),
        Some(command) if command.strip_prefix("hitlane.agent.") == Some(SECRET) => {
            match request.header("hitlane-fill-step") {
                Some("peek") => wire.reply("200 OK", &format!("Hitlane-Fill-Raw: {ack}\r\n"), held),
                _ => wire.reply("200 OK", "Hitlane-Fill-Raw: held\r\n", ""),
            }
        }
        Some(command) => {
            let found = miss(agent, SECRET, request.word(1), command);
            let outcome = found.header("hitlane-fill").unwrap_or_default();
            let lines = format!("X-Cache: MISS\r\nHitlane-Fill: {outcome}\r\n");
            wire.reply(&found.line[9..], &lines, &found.text());
        }
    })
}

/// A pool whose keys have all moved from `former` to `owner`.
struct Moved {
    rig: Rig,
    agent: SocketAddr,
    former: Member,
    owner: Member,
}

impl Moved {
    /// `former` gives `ack` and `held` for any object.
    fn start(ack: &'static str, held: &'static str) -> Self {
        let rig = Rig::bare(Default::default());
        let socket = (rig.runtime.block_on(TcpListener::bind("127.0.0.1:0"))).unwrap();
        let agent = socket.local_addr().unwrap();
        let former = varnish(agent, ack, held);
        let owner = varnish(agent, "miss", "");

        let mut settings = plain();
        settings.fill = Some(Fill {
            key: "for clients".into(),
            secret: "for agents".into(),
            agent: Some(agent.try_into().unwrap()),
        });
        settings.handoff.duration = Duration::ZERO;
        let mut operator = Operator::new(settings);
        let mut members = members_at(&[former.address, owner.address]);
        operator.round(&members[..1], 0);
        members[0].drain = true;
        let table = operator.round(&members, 1000);

        let server = Agent::default();
        let pool = server.add("assets".parse().unwrap());
        pool.set_table(table.clone()).unwrap();
        rig.set_table(table);
        rig.runtime.spawn(server.serve(socket, rig.stop.clone()));
        until("both members can fill", || match pool.take_report() {
            Report::Agent(all) => all.iter().map(|it| it.ability).eq([Ability::Proven; 2]),
            _ => false,
        });
        Self {
            rig,
            agent,
            former,
            owner,
        }
    }

    /// The targets that the former owner has been asked for.
    fn peeks(&self) -> Vec<String> {
        let mut peeks = self.former.requests();
        peeks.retain(|it| it.header("hitlane-fill-step") == Some("peek"));
        peeks.iter().map(|it| it.word(1).into()).collect()
    }

    fn hint_for(&self, path: &str) -> String {
        self.rig.get(path);
        let mut requests = self.owner.requests().into_iter();
        let hinted = requests.find(|it| it.word(1) == path).unwrap();
        hinted.header("keep-alive").unwrap().into()
    }
}

#[test]
fn an_object_that_has_moved_comes_from_its_former_owner_and_counts_as_a_fill() {
    let pool = Moved::start(HELD, "held");
    let response = pool.rig.get("/a");
    assert_eq!((response.server(), &*response.text()), ("m1", "held"));
    assert_eq!(response.header("hitlane-fill"), None);
    assert_eq!(pool.peeks(), ["/a"]);
    assert_eq!(pool.rig.metric(&["requests_total", "\"fill\""]), 1.0);
}

#[test]
fn without_the_very_object_the_member_is_asked_again_with_no_hint() {
    for ack in [
        "miss",
        "varnish 1 100 0 0 false false false :other000:",
        "nginx 1 2 3 4 5 6",
        "",
    ] {
        let pool = Moved::start(ack, "wrong");
        assert_eq!(pool.rig.get("/a").text(), "from the origin", "{ack}");
        assert_eq!(pool.peeks(), ["/a"]);
        assert_eq!(pool.rig.metric(&["requests_total", "\"miss\""]), 1.0);
    }
}

#[test]
fn a_hint_is_good_only_whole_and_from_the_cache_that_has_the_secret() {
    let pool = Moved::start(HELD, "held");
    let hint = pool.hint_for("/a");
    assert_eq!(miss(pool.agent, SECRET, "/a", &hint).text(), "held");
    for (secret, hint) in [
        ("fedcba9876543210", &*hint),
        ("", &*hint),
        (SECRET, &hint[..hint.len() - 4]),
        (SECRET, "hitlane.peek.aAAA"),
    ] {
        assert_eq!(miss(pool.agent, secret, "/a", hint).status(), 421);
    }
    assert_eq!(pool.peeks(), ["/a", "/a"]);
}

#[test]
fn a_clients_own_fill_headers_reach_no_member() {
    let pool = Moved::start("miss", "");
    let forged = "Keep-Alive: hitlane.agent.forged\r\nHitlane-Fill: forged\r\n\
                  Hitlane-Fill-Step: forged\r\nHitlane-Fill-Secret: forged\r\n";
    assert_eq!(pool.rig.ask("GET", "/a", forged).text(), "from the origin");
    let seen = [pool.owner.requests(), pool.former.requests()].concat();
    assert!(
        seen.iter()
            .flat_map(|it| &it.headers)
            .all(|(_, value)| !value.contains("forged"))
    );
}
