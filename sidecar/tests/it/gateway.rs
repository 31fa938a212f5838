//! The proxy in front of other hosts.

use hitlane_sidecar::{Gateway, Options};

use crate::support::*;

fn gateway(member: &Member, purge_from: &[&str]) -> Rig {
    let gateway = Gateway {
        purge_token_file: None,
        purge_from: purge_from
            .iter()
            .map(|network| network.parse().unwrap())
            .collect(),
    };
    Rig::with(
        Options {
            gateway: Some(gateway),
            ..Options::default()
        },
        table(&[member.address], &plain()),
    )
}

#[test]
fn it_sets_the_forwarding_headers_and_keeps_those_of_an_ingress() {
    let member = Member::ok();
    let rig = gateway(&member, &[]);
    let forwarded = |more: &str| {
        rig.ask("GET", "/", more);
        let seen = member.last();
        ["for", "host", "proto"].map(|name| seen.all(&format!("x-forwarded-{name}")).concat())
    };
    assert_eq!(forwarded(""), ["127.0.0.1", HOST, "http"]);
    let more = "X-Forwarded-For: 192.0.2.1\r\nX-Forwarded-For: 192.0.2.2\r\nX-Forwarded-Proto: https\r\nX-Forwarded-Host: shop\r\n";
    assert_eq!(
        forwarded(more),
        ["192.0.2.1, 192.0.2.2, 127.0.0.1", "shop", "https"]
    );
}

#[test]
fn it_takes_purges_only_from_named_sources() {
    let member = Member::ok();
    let status =
        |sources: &[&str], more: &str| gateway(&member, sources).ask("PURGE", "/", more).status();
    assert_eq!(status(&[], ""), 403);
    assert_eq!(
        status(&["192.0.2.0/24"], "X-Forwarded-For: 192.0.2.1\r\n"),
        403
    );
    assert_eq!(
        status(&["127.0.0.0/8"], "X-Forwarded-For: 192.0.2.1\r\n"),
        403
    );
    assert_eq!(
        status(
            &["127.0.0.0/8"],
            "X-Forwarded-For: 192.0.2.1\r\nConnection: x-forwarded-for\r\n"
        ),
        403
    );
    assert_eq!(member.count(), 0);
    assert_eq!(status(&["127.0.0.0/8"], ""), 200);
    assert_eq!(
        status(
            &["127.0.0.0/8", "192.0.2.0/24"],
            "X-Forwarded-For: 192.0.2.1\r\n"
        ),
        200
    );
}
