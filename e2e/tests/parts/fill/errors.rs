//! The errors that nginx caches with no file.

use anyhow::{Result, ensure};
use hitlane_e2e::sandboxed;

use crate::cache::nginx_with;
use crate::pool::{Pool, Start};
use crate::sandbox::{Process, write};
use crate::stripes::Files;
use crate::web::{Answer, ask};

/// Its `proxy_cache` stands in the location, so the agent's own location inherits none.
fn nginx(name: &str, address: &str, rules: &str, more: &str) -> Result<Process> {
    let location = format!(
        "{more} location / {{ proxy_cache objects; proxy_cache_valid any 1h; {rules} \
         proxy_cache_bypass $cookie_session;"
    );
    let edits = [
        ("server origin;", "server 127.0.0.2:8000;"),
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
