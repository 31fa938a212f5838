//! Polaris, as `dig` sees it.

use anyhow::{Result, ensure};
use hitlane_e2e::{command::output, sandboxed, until, until_true};

use crate::cache;
use crate::hitlane::{Local, server};
use crate::sandbox::{edit, read};
use crate::web::{Origin, count};

const POOL: &str = "video.default.hitlane.internal";

fn dig(arguments: &str) -> Result<String> {
    output(&format!("dig @127.0.0.1 -p 5353 {arguments}"))
}

/// The example, with handoffs of this length.
fn paced(duration: &str) -> Result<String> {
    let handoff = format!("  handoff: {{duration: {duration}}}\n  key:");
    edit(&read("examples/dns/pool.yaml")?, "  key:", &handoff)
}

/// The host name of a content.
pub fn title(pool: &str, n: usize) -> String {
    format!("title-{n}.{pool}.default.hitlane.internal")
}

/// Every address of the first `count` titles, in order.
pub fn resolve(pool: &str, count: usize, options: &str) -> Result<Vec<String>> {
    let queries: String = (0..count)
        .map(|n| format!(" {0} A {0} AAAA", title(pool, n)))
        .collect();
    Ok(dig(&format!("+short {options} {queries}"))?
        .lines()
        .map(Into::into)
        .collect())
}

#[sandboxed]
fn answers_are_short_lived_authoritative_and_never_recursive() -> Result<()> {
    let _origin = Origin::start()?;
    let _members = cache::three_members()?;
    let _local = Local::start(&read("examples/dns/pool.yaml")?)?;
    let owners = resolve("video", 90, "")?;
    ensure!(owners.len() == 90, "one address each: {owners:?}");
    for member in ["127.0.0.11", "127.0.0.12", "127.0.0.13"] {
        ensure!(count(&owners, member) > 15, "{owners:?}");
    }
    ensure!(
        resolve("video", 90, "+tcp +keepopen")? == owners
            && resolve("video", 90, "+noedns")? == owners
    );

    let shouted = title("video", 7).to_uppercase();
    let record = dig(&format!("+noall +answer {shouted}"))?;
    let expected = [&format!("{shouted}."), "5", "IN", "A", &owners[7]];
    ensure!(record.split_whitespace().eq(expected), "{record}");

    let soa = "ANSWER: 0, AUTHORITY: 1";
    for (query, status, flags) in [
        (
            format!("x.{POOL} A"),
            "NOERROR",
            "qr aa rd; QUERY: 1, ANSWER: 1, AUTHORITY: 0".into(),
        ),
        (
            format!("x.{POOL} AAAA"),
            "NOERROR",
            format!("qr aa rd; QUERY: 1, {soa}"),
        ),
        (
            format!("x.{POOL} HTTPS"),
            "NOERROR",
            format!("qr aa rd; QUERY: 1, {soa}"),
        ),
        (
            format!("{POOL} A"),
            "NOERROR",
            format!("qr aa rd; QUERY: 1, {soa}"),
        ),
        (
            "x.none.default.hitlane.internal".into(),
            "NXDOMAIN",
            format!("qr aa rd; QUERY: 1, {soa}"),
        ),
        (
            "hitlane.internal SOA".into(),
            "NOERROR",
            "qr aa rd; QUERY: 1, ANSWER: 1".into(),
        ),
        (
            "example.com".into(),
            "REFUSED",
            "qr rd; QUERY: 1, ANSWER: 0, AUTHORITY: 0".into(),
        ),
        (
            format!("+edns=1 +noednsneg x.{POOL}"),
            "BADVERS",
            "qr rd;".into(),
        ),
    ] {
        let answer = dig(&query)?;
        let status = format!("status: {status},");
        let flags = format!("flags: {flags}");
        ensure!(
            answer.contains(&status) && answer.contains(&flags),
            "{answer}"
        );
    }
    Ok(())
}

#[sandboxed]
fn only_healthy_members_are_given_out_in_either_family() -> Result<()> {
    let _origin = Origin::start()?;
    let [_a, b, _c] = cache::three_members()?;
    let mut local = Local::start(&paced("3s")?)?;
    let before = resolve("video", 60, "")?;

    drop(b);
    let after = until("the crashed member is not given out", || {
        let owners = resolve("video", 60, "")?;
        ensure!(count(&owners, "127.0.0.12") == 0);
        Ok(owners)
    })?;
    let moved = before
        .iter()
        .zip(&after)
        .filter(|(before, after)| before != after)
        .count();
    ensure!(
        moved > 0 && moved == count(&before, "127.0.0.12"),
        "other members' titles moved"
    );

    let _moved = [
        cache::member("b", "[::1]:8080")?,
        cache::member("c", "127.0.0.14:8080")?,
    ];
    local.edit("127.0.0.12:8080", "[::1]:8080")?;
    local.edit("127.0.0.13:8080", "named.test:8080")?;
    let expected: Vec<_> = before
        .iter()
        .map(|ip| ip.replace("127.0.0.12", "::1").replace(".13", ".14"))
        .collect();
    until_true("members have their titles at their new addresses", || {
        Ok(resolve("video", 60, "")? == expected)
    })?;

    local.edit("pool: video,", "pool: video, drain: true,")?;
    until_true("there is no member to give", || {
        Ok(dig(&title("video", 1))?.contains("status: SERVFAIL"))
    })
}

#[sandboxed]
fn a_newcomer_gets_its_titles_in_steps() -> Result<()> {
    let _origin = Origin::start()?;
    let _members = cache::three_members()?;
    let _newcomer = cache::member("d", "127.0.0.14:8080")?;
    let mut local = Local::start(&paced("14s")?)?;
    let mut shares = vec![count(&resolve("video", 150, "")?, "127.0.0.14")];
    let newcomer = server("d", "127.0.0.14:8080").replace("assets", "video");
    local.set(local.manifests.clone() + &newcomer)?;
    until("its share has grown four times", || {
        shares.push(count(&resolve("video", 150, "")?, "127.0.0.14"));
        shares.dedup();
        ensure!(shares.len() > 4, "{shares:?}");
        Ok(())
    })?;
    ensure!(shares.is_sorted(), "{shares:?}");
    Ok(())
}
