//! Fill beside what users' own VCL and nginx configuration do.

use anyhow::{Result, ensure};
use hitlane_e2e::{sandboxed, until, until_true};

use super::{ensure_fetches, move_keys, pair, varnish, zones};
use crate::cache::{self, nginx_with};
use crate::pool::{Pool, Start};
use crate::site::Object;
use crate::web::{HOST, get, get_all, get_with};

#[sandboxed]
fn varnish_applies_its_rules_once_to_the_clients_own_request() -> Result<()> {
    let mut pool = pair(varnish)?;
    let read_all = |pool: &Pool| {
        for group in ["a", "b"] {
            let cookie = format!("_ga=1; group={group}");
            let answer = get_with(pool.front(), "/rewritten/x", &[("cookie", &cookie)])?;
            ensure!(answer.header("x-made-for")? == group);
        }
        get(pool.front(), "/by-member").map(drop)
    };
    read_all(&pool)?;
    move_keys(&mut pool)?;
    read_all(&pool)?;
    ensure!(pool.site.fetches(HOST, "/rewritten/once/x") == 2);
    ensure_fetches(&pool, "/rewritten", 2)?;
    // The source holds this under another hash, so it is not the same object.
    ensure_fetches(&pool, "/by-member", 2)
}

#[sandboxed]
fn varnish_refreshes_a_copy_in_grace_through_its_owner() -> Result<()> {
    let pool = zones(varnish, 1)?;
    let all_have = |version| {
        for sidecar in &pool.sidecars {
            ensure!(get(&sidecar.address, "/grace")?.version()? == version);
        }
        Ok(())
    };
    all_have(0)?;
    pool.site.change(HOST, "/grace");
    until("every zone has the new version", || all_have(1))?;
    let fetches = pool.site.fetches_under("/grace");
    let fills = pool.fills("filled")?;
    ensure!(
        fetches <= 3 && fills >= 3,
        "{fetches} fetches, {fills} fills"
    );
    Ok(())
}

#[sandboxed]
fn nginx_refreshes_in_the_background_while_it_gets_hints() -> Result<()> {
    const MORE: &str = "proxy_cache_use_stale updating; proxy_cache_background_update on;";
    let mut pool = pair(|name, at| cache::nginx_that_purges(name, at, MORE))?;
    move_keys(&mut pool)?;
    pool.site.define("/stale", Object::default().lifetime(1));
    get(pool.front(), "/stale")?;
    pool.site.change(HOST, "/stale");
    until_true("it is refreshed", || {
        Ok(get(pool.front(), "/stale")?.version()? == 1)
    })
}

#[sandboxed]
fn nginx_fills_each_slice() -> Result<()> {
    let mut pool = pair(cache::nginx_with_slices)?;
    pool.site.define("/file", Object::default().bytes(64 << 10));
    get(pool.front(), "/file")?;
    move_keys(&mut pool)?;
    let answer = get(pool.front(), "/file")?;
    ensure!(answer.body.len() == 64 << 10 && answer.version()? == 0);
    ensure_fetches(&pool, "/file", 4)
}

#[sandboxed]
fn varnish_gives_each_client_the_variant_that_its_own_member_chose() -> Result<()> {
    let pool = zones(varnish, 1)?;
    for path in (0..20).map(|n| format!("/split/{n}")) {
        pool.site.define(&path, Object::default().varies(true));
        for sidecar in pool.sidecars.iter().cycle().take(12) {
            let answer = get(&sidecar.address, &path)?;
            ensure!(
                answer.header("x-asked")?.ends_with(answer.record()?.1),
                "{:?}",
                answer.headers
            );
        }
    }
    ensure!(pool.fills("filled")? > 20);
    Ok(())
}

#[sandboxed]
fn varnish_restarts_as_its_vcl_says_whether_or_not_the_fill_finds_anything() -> Result<()> {
    let mut pool = pair(varnish)?;
    get(pool.front(), "/moved/held")?;
    move_keys(&mut pool)?;
    for path in ["/moved/held", "/moved/new"] {
        ensure!(
            get(pool.front(), path)?
                .header("x-asked")?
                .starts_with("/fallback")
        );
    }
    ensure_fetches(&pool, "/moved/", 2)
}

#[sandboxed]
fn varnish_keeps_a_copy_in_grace_while_the_origin_is_down_and_the_owner_is_empty() -> Result<()> {
    let mut pool = zones(varnish, 1)?;
    let paths: Vec<_> = (0..12).map(|n| format!("/grace/{n}")).collect();
    let read_all = |pool: &Pool| get_all(pool.front(), &paths);
    read_all(&pool)?;
    (1..3).try_for_each(|n| pool.run(n, varnish))?;
    pool.await_log("member m2 can fill")?;
    pool.site.set_down(true);
    let asked = || anyhow::Ok(pool.fills("fetched")? + pool.fills("filled")?);
    let before = asked()?;
    until_true("the owners have failed to refresh them", || {
        read_all(&pool).expect("they are in grace");
        Ok(asked()? > before + 24)
    })
}

#[sandboxed]
fn nginx_fills_behind_auth_request_and_over_http_1_0() -> Result<()> {
    let member: Start = |name, at| {
        let auth = "location = /auth { return 204; } location / { auth_request /auth;";
        nginx_with(
            name,
            at,
            &[("location / {", auth), ("proxy_http_version 1.1;", "")],
        )
    };
    let pool = zones(member, 1)?;
    for sidecar in pool.sidecars.iter().cycle().take(6) {
        (0..20).try_for_each(|n| get(&sidecar.address, &format!("/o/{n}")).map(drop))?;
    }
    ensure_fetches(&pool, "/o/", 20)
}

#[sandboxed]
fn nginx_serves_what_it_cannot_fill() -> Result<()> {
    let mut pool = pair(|name, at| {
        let hardened = "large_client_header_buffers 2 1k; proxy_cache objects;";
        let cors = "location.conf; if ($http_origin) { add_header X-Allowed $http_origin; }";
        let deaf = "proxy_ignore_headers X-Accel-Redirect; proxy_cache_lock on;";
        nginx_with(
            name,
            at,
            &[
                ("proxy_cache objects;", hardened),
                ("location.conf;", cors),
                ("proxy_cache_lock on;", deaf),
            ],
        )
    })?;
    move_keys(&mut pool)?;
    get_with(pool.front(), "/cookie", &[("cookie", &"c".repeat(700))])?;
    ensure!(get_with(pool.front(), "/cors", &[("origin", "a")])?.header("x-allowed")? == "a");
    get(pool.front(), "/new").map(drop)
}

#[sandboxed]
fn nginx_refreshes_a_copy_whose_lifetime_it_alone_knows() -> Result<()> {
    const RULES: &str = "proxy_cache_valid 1s; proxy_cache_use_stale updating; \
                             proxy_cache_background_update on; proxy_cache_lock on;";
    let pool = zones(
        |name, at| nginx_with(name, at, &[("proxy_cache_lock on;", RULES)]),
        1,
    )?;
    pool.site
        .define("/unstated", Object::default().is_lifetime_stated(false));
    let all_have = |version| {
        let read = |front: &str| get(front, "/unstated")?.version();
        let versions: Vec<_> = pool
            .sidecars
            .iter()
            .map(|it| read(&it.address))
            .collect::<Result<_>>()?;
        ensure!(versions == [version; 3], "{versions:?}");
        Ok(())
    };
    (0..3).try_for_each(|_| all_have(0))?;
    pool.site.change(HOST, "/unstated");
    until("every zone has the new version", || all_have(1))
}
