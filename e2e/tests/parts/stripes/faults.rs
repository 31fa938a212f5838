//! Members that fail in mid-stripe, objects that change, and purges.

use anyhow::{Result, ensure};
use hitlane_e2e::{sandboxed, until_true};

use super::{SPEC, STRIPE, download, files::Files, nginx, nginx_by_hand, start, varnish_by_hand};
use crate::fill::on_both_caches;
use crate::hitlane::Sidecar;
use crate::link::{Fault, Link};
use crate::pool::{Pool, Start, address};
use crate::web::ask;

on_both_caches!(in stripes:
    a_member_that_fails_in_mid_stripe_costs_the_client_nothing,
    two_versions_are_never_joined,
    a_purge_removes_every_stripe,
);

const LENGTH: usize = 24 * STRIPE + 5;

fn a_member_that_fails_in_mid_stripe_costs_the_client_nothing(member: Start) -> Result<()> {
    let files = Files::start()?;
    let _behind = member("behind", "127.0.0.30:8080")?;
    let link = Link::start(&address(3), "127.0.0.30:8080")?;
    let mut pool = Pool::new(SPEC, "")?;
    (0..3).try_for_each(|n| pool.run(n, member))?;
    pool.set(0..4, "")?;
    pool.sidecars.push(Sidecar::start(0, "assets", "")?);
    let text = files.put("/file", 1, LENGTH)?;
    download(pool.front(), "/file", &text)?;

    let mut retries = 0;
    for fault in [Fault::Cut(5000), Fault::Cut(150_000), Fault::Stall(150_000)] {
        link.set(fault);
        download(pool.front(), "/file", &text)?;
        let before =
            std::mem::replace(&mut retries, pool.metric("stripe_retries_total", "broken")?);
        ensure!(retries > before);
    }
    link.set(Fault::None);
    pool.processes.remove(&0);
    download(pool.front(), "/file", &text)?;
    ensure!(pool.metric("broken_downloads_total", "")? == 0);
    Ok(())
}

fn range(pool: &Pool, path: &str, stripe: usize) -> Result<String> {
    let range = format!("bytes={}-{}", stripe * STRIPE, stripe * STRIPE + 15);
    let response = ask(pool.front(), "GET", path, &[("range", &range)])?;
    ensure!(response.status == 206, "{range}: {}", response.status);
    Ok(response.body)
}

fn changes(files: &Files, pool: &Pool, name: &str) -> Result<()> {
    // The pool holds some stripes of a version that the origin no longer has.
    let half_stale = |path: &str| {
        files.put(path, 1, LENGTH)?;
        for stripe in [0, 1, 2, 7, 20] {
            range(pool, path, stripe)?;
        }
        files.put(path, 2, LENGTH)
    };
    let path = &format!("/{name}-whole");
    let text = half_stale(path)?;
    ensure!(
        ask(pool.front(), "GET", path, &[]).is_err(),
        "a download was finished"
    );
    download(pool.front(), path, &text)?;

    // Ranges go over to the new version once, and never back.
    let path = &format!("/{name}-ranges");
    half_stale(path)?;
    let versions = [7, 3, 20, 0, 1].map(|stripe| Ok(range(pool, path, stripe)?[..1].to_owned()));
    let versions: String = versions.into_iter().collect::<Result<_>>()?;
    ensure!(versions == "12222", "{versions}");
    Ok(())
}

fn two_versions_are_never_joined(member: Start) -> Result<()> {
    let (files, pool) = start(member)?;
    changes(&files, &pool, "file")?;
    ensure!(pool.metric("broken_downloads_total", "")? == 1);
    ensure!(pool.metric("stripe_retries_total", "other_version")? >= 4);
    // Another sidecar finds the pool mended.
    let other = Sidecar::start(1, "assets", "")?;
    download(
        &other.address,
        "/file-whole",
        &files.put("/file-whole", 2, LENGTH)?,
    )
}

/// The object stays the same, so whatever a purge leaves spares the origin a fetch.
fn purges(files: &Files, pool: &Pool, name: &str, method: &str, prefix: &str) -> Result<()> {
    for (path, length) in [
        (format!("/{name}"), LENGTH),
        (format!("/{name}-small"), 100),
    ] {
        let text = files.put(&path, 1, length)?;
        download(pool.front(), &path, &text)?;
        ensure!(ask(pool.front(), method, &format!("{prefix}{path}"), &[])?.status == 200);
        files.ensure_sent(&path, length)?;
        download(pool.front(), &path, &text)?;
        files.ensure_sent(&path, 2 * length)?;
    }
    Ok(())
}

fn a_purge_removes_every_stripe(member: Start) -> Result<()> {
    let (files, pool) = start(member)?;
    purges(&files, &pool, "file", "PURGE", "")
}

#[sandboxed]
fn caches_that_are_set_up_by_hand_are_purged_and_never_joined() -> Result<()> {
    let (files, mut pool) = start(|name, at| nginx_by_hand(name, at, Some("256k")))?;
    changes(&files, &pool, "nginx")?;
    purges(&files, &pool, "nginx", "PURGE", "")?;
    (0..4).try_for_each(|n| pool.run(n, varnish_by_hand))?;
    changes(&files, &pool, "varnish")?;
    purges(&files, &pool, "varnish", "PURGE", "")
}

#[sandboxed]
fn a_purge_by_path_is_replayed_for_every_stripe_of_a_member_that_was_away() -> Result<()> {
    let files = Files::start()?;
    let spec = "{stripes: {size: 256Ki}, purge: {paths: [/purge/], acceptQueued: true}}";
    let mut pool = Pool::new(spec, "")?.with(nginx, 4, 1)?;
    purges(&files, &pool, "file", "GET", "/purge")?;

    // The pool lacks the first stripe, and the origin gives the length only with credentials.
    let key = [("authorization", "Bearer key")];
    files.put("/locked", 1, LENGTH)?;
    ask(pool.front(), "GET", "/locked", &key)?;
    for n in 0..4 {
        ask(
            &address(n),
            "PURGE",
            "/locked",
            &[("hitlane-stripe", "first")],
        )?;
    }
    ensure!(ask(pool.front(), "PURGE", "/locked", &key)?.status == 200);
    ask(pool.front(), "GET", "/locked", &key)?;
    ensure!(files.sent("/locked")?.1 >= 2 * LENGTH);

    let path = |n| format!("/away{n}");
    let is_elsewhere = |n: &usize| {
        let first = files
            .put(&path(*n), 1, LENGTH)
            .and_then(|_| ask(pool.front(), "GET", &path(*n), &[]));
        first.is_ok_and(|it| it.headers["hitlane-server"] != "m0")
    };
    let path = path((0..20).find(is_elsewhere).unwrap_or(0));
    pool.stop(0)?;
    ensure!(ask(pool.front(), "GET", &format!("/purge{path}"), &[])?.status == 202);
    pool.processes
        .insert(0, crate::cache::nginx_again("m0", &address(0))?);
    until_true("m0 serves again", || {
        let mut servers = (0..32).flat_map(|n| ask(pool.front(), "GET", &format!("/{n}"), &[]));
        Ok(servers.any(|it| it.headers["hitlane-server"] == "m0"))
    })?;
    download(pool.front(), &path, &files.put(&path, 1, LENGTH)?)?;
    files.ensure_sent(&path, 2 * LENGTH)
}

#[sandboxed]
fn a_purge_reaches_the_last_of_thousands_of_stripes() -> Result<()> {
    let (files, pool) = start(nginx)?;
    files.put_zeros("/huge", 2048 * STRIPE)?;
    let read = || {
        [0, 1, 1000, 2047]
            .into_iter()
            .try_for_each(|stripe| range(&pool, "/huge", stripe).map(drop))
    };
    read()?;
    read()?;
    files.ensure_sent("/huge", 4 * STRIPE)?;
    ensure!(ask(pool.front(), "PURGE", "/huge", &[])?.status == 200);
    read()?;
    files.ensure_sent("/huge", 8 * STRIPE)
}
