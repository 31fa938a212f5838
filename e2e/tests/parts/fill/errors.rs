//! The errors that nginx caches with no file, and the files whose keys do not show their URLs.

use std::time::Duration;

use anyhow::{Result, ensure};
use hitlane_e2e::sandboxed;

use crate::cache::nginx_with;
use crate::pool::{Pool, Start};
use crate::sandbox::{Process, write};
use crate::stripes::Files;
use crate::web::{Answer, ask};

const ORIGIN: (&str, &str) = ("server origin;", "server 127.0.0.2:8000;");

/// Its `proxy_cache` stands in the location, so the agent's own location inherits none.
fn nginx(name: &str, address: &str, rules: &str, more: &str) -> Result<Process> {
    let location = format!(
        "{more} location / {{ proxy_cache objects; proxy_cache_valid any 1h; {rules} \
         proxy_cache_bypass $cookie_session;"
    );
    let edits = [
        ORIGIN,
        ("proxy_cache objects;", ""),
        ("location / {", &location),
    ];
    nginx_with(name, address, &edits)
}

fn start(member: Start) -> Result<(Files, Pool)> {
    let files = Files::start()?;
    (0..16).try_for_each(|n| write(&format!("files/probe/{n}"), "").map(drop))?;
    write("files/kept", "old")?;
    Ok((files, Pool::filling(member, 2, 1)?))
}

fn read(pool: &Pool, path: &str) -> Result<Answer> {
    ask(pool.front(), "GET", path, &[])
}

fn each_purge_clears_it(member: Start) -> Result<()> {
    let (files, pool) = start(member)?;
    let is_new = |path: &str| anyhow::Ok(read(&pool, path)?.body == "new");
    read(&pool, "/kept")?;
    write("files/kept", "new")?;
    for (path, target, headers) in [
        ("/one", "/one", &[][..]),
        ("/some/two", "/some/*", &[]),
        ("/three", "/", &[("surrogate-key", "any")]),
    ] {
        ensure!(!is_new(path)?);
        write(&format!("files{path}"), "new")?;
        ensure!(!is_new(path)? && files.sent(path)?.0 == 1, "it is cached");
        ask(pool.front(), "PURGE", target, headers)?;
        ensure!(is_new(path)?, "{target} has left {path}");
        ensure!(is_new(path)? && files.sent(path)?.0 == 2);
    }
    ensure!(!is_new("/kept")?, "an object has gone with the errors");
    Ok(())
}

#[sandboxed]
fn one_with_a_page_of_its_own() -> Result<()> {
    each_purge_clears_it(|name, at| {
        let rules = "proxy_intercept_errors on; error_page 404 /404.html;";
        nginx(name, at, rules, "location = /404.html { return 404 gone; }")
    })
}

#[sandboxed]
fn one_that_becomes_an_applications_shell() -> Result<()> {
    each_purge_clears_it(|name, at| {
        let rules = "proxy_intercept_errors on; error_page 404 =200 /index.html;";
        let shell = "location = /index.html { return 200 shell; }";
        nginx(name, at, rules, shell)
    })
}

#[sandboxed]
fn a_purge_of_nothing_caches_no_error_page() -> Result<()> {
    let (_files, pool) = start(|name, at| {
        let rules = "proxy_intercept_errors on; error_page 403 404 /kept; error_page 501 = /kept; \
                     if ($http_x_denied) { return 403; }";
        nginx(name, at, rules, "")
    })?;
    for (method, header, status) in [
        ("PURGE", "pragma", 404),
        ("BAN", "x-ban-url", 501),
        ("PURGE", "x-denied", 403),
    ] {
        let path = format!("/{header}");
        write(&format!("files{path}"), "good")?;
        let purged = ask(pool.front(), method, &path, &[(header, "1")])?;
        ensure!(purged.status == status, "{purged:?}");
        let page = read(&pool, &path)?;
        ensure!(page.status == 200 && page.body == "good", "{page:?}");
    }
    Ok(())
}

#[sandboxed]
fn an_expired_file_outlasts_a_purge_of_other_tags() -> Result<()> {
    let (files, pool) = start(|name, at| {
        let rules = "proxy_cache_valid 200 1s; proxy_cache_use_stale error; \
                     proxy_ignore_headers Cache-Control Expires; proxy_no_cache $cookie_session;";
        nginx_with(
            name,
            at,
            &[ORIGIN, ("location / {", &format!("location / {{ {rules}"))],
        )
    })?;
    read(&pool, "/kept")?;
    std::thread::sleep(Duration::from_millis(2100));
    drop(files);
    for _ in 0..2 {
        ensure!(ask(pool.front(), "GET", "/kept", &[("cookie", "session=1")])?.body == "old");
        ask(pool.front(), "PURGE", "/", &[("surrogate-key", "other")])?;
    }
    Ok(())
}

#[sandboxed]
fn a_prefix_or_a_write_finds_what_is_keyed_on_a_rewritten_uri() -> Result<()> {
    let (files, mut pool) = start(rewriting)?;
    let paths = Vec::from_iter((0..8).map(|n| format!("/blog/{n}")));
    let publish = |text: &str| {
        (paths.iter()).try_for_each(|it| write(&format!("files/v2{it}"), text).map(drop))
    };
    let all_are = |pool: &Pool, text: &str| {
        for path in &paths {
            ensure!(read(pool, path)?.body == text, "{path} is not {text}");
        }
        Ok(())
    };
    publish("first")?;
    all_are(&pool, "first")?;
    read(&pool, "/kept")?;
    publish("second")?;
    all_are(&pool, "first")?;
    // The first purge overtakes the sidecar's notes.
    for (text, pause) in [("second", 0), ("later", 1)] {
        publish(text)?;
        std::thread::sleep(Duration::from_secs(pause));
        ask(pool.front(), "PURGE", "/blog/*", &[])?;
        all_are(&pool, text)?;
    }

    pool.set([0], "drain: true")?;
    pool.await_log("member m0 is drained")?;
    publish("third")?;
    for path in &paths {
        ask(pool.front(), "PUT", path, &[])?;
    }
    all_are(&pool, "third")?;
    read(&pool, "/kept")?;
    ensure!(files.sent("/kept")?.0 == 1, "another object has gone too");
    Ok(())
}

fn rewriting(name: &str, address: &str) -> Result<Process> {
    let rules = "location / { proxy_cache_valid any 1h; if ($request_method = PUT) { return 204; }";
    let edits = [
        ORIGIN,
        ("$host$request_uri", "$host$uri$is_args$args"),
        ("location / {", rules),
        (
            "location.conf;",
            "location.conf; rewrite ^/blog/ /v2$uri break;",
        ),
    ];
    nginx_with(name, address, &edits)
}

#[sandboxed]
fn a_write_clears_it() -> Result<()> {
    let (_files, pool) = start(|name, at| {
        let rules = "proxy_intercept_errors on; error_page 404 /404.html; \
                     if ($request_method = PUT) { return 204; }";
        nginx(name, at, rules, "location = /404.html { return 404 gone; }")
    })?;
    ensure!(read(&pool, "/page")?.status == 404);
    write("files/page", "new")?;
    ensure!(read(&pool, "/page")?.status == 404);
    ask(pool.front(), "PUT", "/page", &[])?;
    ensure!(read(&pool, "/page")?.body == "new");
    Ok(())
}

#[sandboxed]
fn the_502_of_an_origin_that_was_down_is_purged() -> Result<()> {
    let (files, pool) = start(|name, at| nginx(name, at, "", ""))?;
    drop(files);
    ensure!(read(&pool, "/kept")?.status == 502);
    let _files = Files::start()?;
    ensure!(read(&pool, "/kept")?.status == 502);
    ask(pool.front(), "PURGE", "/*", &[])?;
    ensure!(read(&pool, "/kept")?.body == "old");
    Ok(())
}
