//! What stock nginx gains from an agent that reads its files.

use std::time::Duration;

use anyhow::{Result, ensure};
use hitlane_e2e::{command::output, sandboxed};

use super::{ensure_fetches, move_keys, pair, zones};
use crate::cache::{self, nginx_with};
use crate::pool::{AGENT, Pool, Start, address};
use crate::sandbox::{edit, write};
use crate::site::Object;
use crate::web::{HOST, ask, get, get_with};

const INCLUDE: &str = "include /etc/hitlane/hitlane-location.conf;";

#[sandboxed]
fn it_purges_by_url_prefix_and_tag_with_every_variant() -> Result<()> {
    let pool = Pool::filling(cache::member, 3, 1)?;
    let paths = [
        "/one",
        "/one?more",
        "/shoes/a",
        "/shoes/b?c",
        "/shoestring",
        "/red",
        "/reddish",
    ];
    for (path, tags) in [("/red", "sale red"), ("/reddish", "reddish")] {
        let object = Object::default().varies(true);
        (pool.site).define(path, object.headers(vec![("surrogate-key", tags.into())]));
    }
    pool.site.define("/one", Object::default().varies(true));
    let versions = || {
        let mut versions = String::new();
        for (path, language) in paths.iter().flat_map(|it| [(it, "de"), (it, "en")]) {
            let response = get_with(pool.front(), path, &[("accept-language", language)])?;
            versions += &response.version()?.to_string();
        }
        anyhow::Ok(versions)
    };
    versions()?;
    for path in [
        "/one",
        "/shoes/a",
        "/shoes/b",
        "/shoestring",
        "/red",
        "/reddish",
    ] {
        pool.site.change(HOST, path);
    }
    for (target, headers, wanted) in [
        ("/one", &[][..], "11000000000000"),
        ("/shoes/*", &[], "11001111000000"),
        ("/", &[("surrogate-key", "red")], "11001111001100"),
    ] {
        let purged = ask(pool.front(), "PURGE", target, headers)?;
        let found = versions()?;
        ensure!(
            purged.status == 200 && found == wanted,
            "{target}: {found}, {purged:?}"
        );
    }
    Ok(())
}

#[sandboxed]
fn it_purges_every_stripe() -> Result<()> {
    let files = crate::stripes::Files::start()?;
    let spec = "{fill: {}, stripes: {size: 256Ki}}";
    let pool = Pool::new(spec, AGENT)?.with(crate::stripes::nginx_with_no_purge_rule, 3, 1)?;
    pool.await_filling(0..3)?;
    let download = || anyhow::Ok(get(pool.front(), "/models/large")?.body);
    let mut text = files.put("/models/large", 1, 3_000_000)?;
    for (version, target) in [(2, "/models/large"), (3, "/models/*")] {
        ensure!(download()? == text && download()? == text);
        text = files.put("/models/large", version, 3_000_000)?;
        ensure!(ask(pool.front(), "PURGE", target, &[])?.status == 200);
        for member in 0..3 {
            let folder = cache::nginx_objects(&format!("m{member}"), &address(member));
            let large = output(&format!("find {} -type f -size +100k", folder.display()))?;
            ensure!(large.is_empty(), "{target} has left {large}");
        }
    }
    ensure!(download()? == text);
    Ok(())
}

#[sandboxed]
fn a_location_with_no_include_is_named() -> Result<()> {
    let member: Start = |name, at| nginx_with(name, at, &[(INCLUDE, "")]);
    let pool = Pool::new("{fill: {}}", AGENT)?.with(member, 1, 1)?;
    pool.await_checks([0])?;
    ensure!(pool.has_logged("cannot fill")? && pool.has_logged("location")?);
    get(pool.front(), "/page").map(drop)
}

#[sandboxed]
fn it_fills_behind_try_files() -> Result<()> {
    let mut pool = pair(|name, at| {
        let locations = "location / { try_files /none @app; } location @app {";
        nginx_with(name, at, &[("location / {", locations)])
    })?;
    get(pool.front(), "/page")?;
    move_keys(&mut pool)?;
    get(pool.front(), "/page")?.version()?;
    ensure_fetches(&pool, "/page", 1)
}

#[sandboxed]
fn it_fills_an_object_with_an_old_date() -> Result<()> {
    let mut pool = pair(cache::member)?;
    let date = ("date", "Wed, 01 Jan 2025 00:00:00 GMT".into());
    pool.site
        .define("/page", Object::default().headers(vec![date]));
    get(pool.front(), "/page")?;
    move_keys(&mut pool)?;
    get(pool.front(), "/page")?.version()?;
    ensure_fetches(&pool, "/page", 1)
}

#[sandboxed]
fn it_fills_an_object_that_a_304_has_renewed() -> Result<()> {
    let _origin = crate::stripes::Files::start()?;
    let mut pool = pair(|name, at| {
        let rules = "proxy_cache_revalidate on; proxy_cache_valid 12s; \
                     proxy_ignore_headers Cache-Control Expires; proxy_cache_lock on;";
        let edits = [
            ("server origin;", "server 127.0.0.2:8000;"),
            ("proxy_cache_lock on;", rules),
        ];
        nginx_with(name, at, &edits)
    })?;
    (0..16).try_for_each(|n| write(&format!("files/probe/{n}"), "").map(drop))?;
    write("files/page", "text")?;
    get(pool.front(), "/page")?;
    std::thread::sleep(Duration::from_millis(13_100));
    ensure!(get(pool.front(), "/page")?.header("x-cache")? == "REVALIDATED");
    write("files/page", "other text")?;
    move_keys(&mut pool)?;
    ensure!(get(pool.front(), "/page")?.body == "text");
    Ok(())
}

#[sandboxed]
fn a_header_that_its_server_replaces_is_on_every_response() -> Result<()> {
    let member: Start = |name, at| {
        let replaced = "proxy_hide_header X-Frame-Options; add_header X-Frame-Options DENY; proxy_cache objects;";
        let line = format!(
            "add_header X-Member {name} always; add_header X-Cache $upstream_cache_status always;"
        );
        let text = cache::configuration("examples/nginx/3-nginx.yaml", "nginx.conf")?;
        let text = edit(
            &text,
            "add_header X-Cache $upstream_cache_status always;",
            "",
        )?;
        let text = edit(&text, "proxy_cache objects;", &(line + replaced))?;
        cache::nginx_filling(name, at, &text)
    };
    let pool = zones(member, 1)?;
    for path in (0..20).map(|n| format!("/o/{n}")) {
        let object = Object::default().headers(vec![("x-frame-options", "ALLOWALL".into())]);
        pool.site.define(&path, object);
        for sidecar in &pool.sidecars {
            let response = get(&sidecar.address, &path)?;
            let values = response.headers.get_all("x-frame-options");
            ensure!(values.iter().eq(["DENY"]), "{:?}", response.headers);
        }
    }
    ensure_fetches(&pool, "/o/", 20)
}
