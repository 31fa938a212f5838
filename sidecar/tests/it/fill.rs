//! A miss goes from the proxy to a member, to the fill listener, and on to the key's former owner.
//! The members act as Varnish does with the VCL from `hitlane cache-config`.

use std::{net::SocketAddr, time::Duration};

use hitlane_routing::settings::Fill;
use hitlane_sidecar::FillListener;
use hitlane_testkit::Operator;
use tokio::net::TcpListener;

use crate::support::*;

/// What Varnish says of a fresh object that it holds under the hash `abc`.
const HELD: &str = "varnish 1 100 0 0 false false false abc";

/// What the member asks its listener on a miss of `path`.
fn peek(listener: SocketAddr, path: &str, hint: &str) -> Message {
    let lines = format!(
        "Hitlane-Fill: {hint}\r\nHitlane-Fill-Cache: varnish abc\r\n\
         Hitlane-Fill-Url: {HOST} {path}\r\nHitlane-Fill-Target: {path}\r\n"
    );
    Wire::connect(listener).ask("GET", "/peek", &lines)
}

/// A pool whose keys have all moved from `former` to `owner`.
struct Moved {
    rig: Rig,
    listener: SocketAddr,
    former: Member,
    owner: Member,
}

impl Moved {
    /// `former` gives `ack` and `held` for any object. `owner` fetches `from the origin` if it has no hint.
    fn start(ack: &'static str, held: &'static str) -> Self {
        let rig = Rig::bare(Default::default());
        let socket = (rig.runtime.block_on(TcpListener::bind("127.0.0.1:0"))).unwrap();
        let listener = socket.local_addr().unwrap();
        let former = Member::new(move |request, wire| match request.word(0) {
            "OPTIONS" => wire.reply("200 OK", "Hitlane-Fill-Reply: done\r\n", ""),
            _ => wire.reply("200 OK", &format!("Hitlane-Fill-Raw: {ack}\r\n"), held),
        });
        let owner = Member::new(move |request, wire| {
            let Some(hint) = request.header("hitlane-fill") else {
                return wire.reply("200 OK", "X-Cache: MISS\r\n", "from the origin");
            };
            let found = peek(listener, request.word(1), hint);
            let outcome = format!(
                "X-Cache: MISS\r\nHitlane-Fill: {}\r\n",
                found.all("hitlane-fill")[0]
            );
            wire.reply(&found.line[9..], &outcome, &found.text());
        });

        let mut settings = plain();
        settings.fill = Some(Fill {
            key: "secret".into(),
        });
        settings.handoff.duration = Duration::ZERO;
        let mut operator = Operator::new(settings);
        let mut members = members_at(&[former.address, owner.address]);
        operator.round(&members[..1], 0);
        members[0].drain = true;
        let table = operator.round(&members, 1000);

        let fill = FillListener::default();
        let filler = fill.add("assets".parse().unwrap());
        filler.set_table(table.clone()).unwrap();
        rig.set_table(table);
        rig.runtime.spawn(fill.serve(socket, rig.stop.clone()));
        Self {
            rig,
            listener,
            former,
            owner,
        }
    }

    /// The targets that the former owner has been asked for.
    fn peeks(&self) -> Vec<String> {
        let gets = (self.former.requests().into_iter()).filter(|it| it.word(0) == "GET");
        gets.map(|it| it.word(1).into()).collect()
    }

    fn hint_for(&self, path: &str) -> String {
        self.rig.get(path);
        let mut requests = self.owner.requests().into_iter();
        requests
            .find_map(|it| Some(it.header("hitlane-fill")?.into()))
            .unwrap()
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
        "varnish 1 100 0 0 false false false other",
        "nginx HIT 60 keyed",
        "",
    ] {
        let pool = Moved::start(ack, "wrong");
        assert_eq!(pool.rig.get("/a").text(), "from the origin", "{ack}");
        assert_eq!(pool.peeks(), ["/a"]);
        assert_eq!(pool.rig.metric(&["requests_total", "\"miss\""]), 1.0);
    }
}

#[test]
fn a_hint_is_good_only_whole_and_for_its_own_url() {
    let pool = Moved::start(HELD, "held");
    let hint = pool.hint_for("/a");
    assert_eq!(peek(pool.listener, "/a", &hint).text(), "held");
    for (path, hint) in [
        ("/b", &*hint),
        ("/a", &hint[..hint.len() - 4]),
        ("/a", "peek aAAA"),
    ] {
        assert_eq!(peek(pool.listener, path, hint).status(), 421);
    }
    assert_eq!(pool.peeks(), ["/a", "/a"]);
}

#[test]
fn a_clients_own_fill_headers_reach_no_member() {
    let pool = Moved::start("miss", "");
    let forged = "Hitlane-Fill: through forged\r\nHitlane-Fill-Token: forged\r\n";
    assert_eq!(pool.rig.ask("GET", "/a", forged).text(), "from the origin");
    let seen = [pool.owner.requests(), pool.former.requests()].concat();
    assert!(
        seen.iter()
            .flat_map(|it| &it.headers)
            .all(|(_, value)| !value.contains("forged"))
    );
}
