//! The configuration of caches that the operator runs.

mod habits;

use std::{thread::sleep, time::Duration};

use anyhow::{Result, ensure};
use hitlane_caches::managed::Engine;
use hitlane_e2e::{sandboxed, until, until_true};

use crate::fill::{on_both_caches, page};
use crate::pool::address;
use crate::sandbox::{edit, written};
use crate::site::Object;
use crate::tier::Tier;
use crate::web::{HOST, ask, get, get_all, get_with};

on_both_caches!(in managed: VARNISH, NGINX:
    nothing_private_is_stored_or_shared,
    only_the_pool_purges_and_by_url_prefix_or_tag,
    an_edit_is_loaded_and_one_that_fails_never_is,
    stale_objects_are_served_only_while_the_origin_is_down,
);

pub const VARNISH: Engine = Engine::Varnish;
pub const NGINX: Engine = Engine::Nginx;

fn with_header(name: &'static str, value: &str) -> Object {
    Object::default().headers(vec![(name, value.into())])
}

fn nothing_private_is_stored_or_shared(engine: Engine) -> Result<()> {
    let Tier {
        pool,
        relays: _relays,
        ..
    } = Tier::start(engine, "", "")?;
    let personal = || page("for VISITOR", 3600);
    let surrogate = vec![("surrogate-control", "max-age=60".into())];
    for (path, object, credential) in [
        ("/cookie", personal(), ("cookie", "session=1")),
        ("/token", personal(), ("authorization", "Bearer 1")),
        ("/private", personal().lifetime(0), ("accept", "*/*")),
        (
            "/surrogate",
            personal().lifetime(0).headers(surrogate),
            ("accept", "*/*"),
        ),
        (
            "/login",
            personal().headers(vec![("set-cookie", "id=VISITOR".into())]),
            ("accept", "*/*"),
        ),
    ] {
        pool.site.define(path, object);
        for (visitor, more) in [
            ("ann", credential),
            ("bob", credential),
            ("guest", ("accept", "*/*")),
            ("ann", credential),
        ] {
            let response = get_with(pool.front(), path, &[("x-visitor", visitor), more])?;
            ensure!(
                response.body == format!("for {visitor}"),
                "{path}: {response:?}"
            );
            let is_own = |name: &http::HeaderName| {
                name.as_str().starts_with("hitlane-") && name != "hitlane-server"
            };
            ensure!(!response.headers.keys().any(is_own), "{response:?}");
        }
    }
    get_all(pool.front(), &["/public"; 3])?;
    ensure!(pool.site.fetches(HOST, "/public") == 1 && pool.site.leaks() == 0);
    Ok(())
}

fn only_the_pool_purges_and_by_url_prefix_or_tag(engine: Engine) -> Result<()> {
    let Tier {
        pool,
        relays: _relays,
        ..
    } = Tier::start(engine, "", "")?;
    let paths = ["/a/1", "/a/2", "/b.c/1", "/bxc/1", "/tagged", "/other"];
    pool.site
        .define("/tagged", with_header("surrogate-key", "one sale two"));
    pool.site
        .define("/other", with_header("surrogate-key", "sales"));
    let refetched = || {
        let before = paths.map(|it| pool.site.fetches(HOST, it));
        get_all(pool.front(), &paths)?;
        let again = paths
            .iter()
            .zip(before)
            .filter(|(it, count)| pool.site.fetches(HOST, it) > *count);
        anyhow::Ok(Vec::from_iter(again.map(|it| *it.0)))
    };
    refetched()?;
    for (method, member) in [("PURGE", 0), ("PURGE", 1), ("BAN", 0)] {
        let forged = [("keep-alive", "hitlane.purge.0"), ("hitlane-purge", "now")];
        ensure!(ask(&address(member), method, "/a/1", &forged)?.status == 403);
    }
    ensure!(refetched()?.is_empty());
    for (target, headers, gone) in [
        ("/a/1", &[][..], &["/a/1"][..]),
        ("/a/*", &[], &["/a/1", "/a/2"]),
        ("/b.c/*", &[], &["/b.c/1"]),
        ("/", &[("surrogate-key", "none sale")], &["/tagged"]),
    ] {
        let purged = ask(pool.front(), "PURGE", target, headers)?;
        ensure!(purged.status == 200, "{purged:?}");
        let again = refetched()?;
        ensure!(again == gone, "{target}: {again:?}");
    }
    Ok(())
}

fn an_edit_is_loaded_and_one_that_fails_never_is(engine: Engine) -> Result<()> {
    let (config, line) = match engine {
        Engine::Varnish => (
            "vcl 4.1;\nsub vcl_deliver {\n  set resp.http.X-Edit = \"N\";\n}",
            "shop.vcl' Line 3",
        ),
        Engine::Nginx => (
            "location / {\n\n  add_header X-Edit \"N\";\n}",
            "shop.conf:3",
        ),
    };
    let mut tier = Tier::start(engine, &edit(config, "\"N\"", "\"1\"")?, "")?;
    let paths = Vec::from_iter((0..20).map(|n| format!("/objects/{n}")));
    let all_run = |tier: &Tier, edit: &str| {
        for path in &paths {
            ensure!(get(tier.pool.front(), path)?.header("x-edit")? == edit);
        }
        Ok(())
    };
    all_run(&tier, "1")?;
    // As Windows saves it.
    tier.configure(&format!(
        "\u{feff}{}",
        edit(config, "\"N\"", "\"2\"")?.replace('\n', "\r\n")
    ))?;
    until("the edit is live", || all_run(&tier, "2"))?;
    tier.configure(&edit(config, "\"N\"", "\"3\" wrong words")?)?;
    until_true("both refuse it", || {
        Ok(written("agents.log")?.matches(line).count() >= 2)
    })?;
    all_run(&tier, "2")?;
    ensure!(tier.pool.site.fetches_under("/objects/") == paths.len());
    tier.restart(0)?;
    ensure!(get(&address(0), "/new")?.header("x-edit")? == "2");
    Ok(())
}

fn stale_objects_are_served_only_while_the_origin_is_down(engine: Engine) -> Result<()> {
    let mut tier = Tier::before("origin:80", engine, "", "", "-p default_grace=0")?;
    let pool = &tier.pool;
    pool.site.define("/news", Object::default().lifetime(1));
    pool.site.define(
        "/price",
        with_header("cache-control", "must-revalidate").lifetime(1),
    );
    for version in 0..2 {
        for path in ["/news", "/price"] {
            ensure!(get(pool.front(), path)?.version()? == version, "{path}");
            pool.site.change(HOST, path);
        }
        sleep(Duration::from_millis(2100));
    }
    tier.relays.clear();
    for _ in 0..2 {
        ensure!(get(pool.front(), "/news")?.version()? == 1);
        // The sidecar would ask the origin itself.
        for member in 0..2 {
            ensure!(
                ask(&address(member), "GET", "/price", &[])?
                    .status
                    .is_server_error()
            );
        }
    }
    Ok(())
}

#[sandboxed]
fn a_large_object_is_whole_in_a_varnish_that_is_full_of_small_ones() -> Result<()> {
    let tier = Tier::start(VARNISH, "", "")?;
    let site = &tier.pool.site;
    let small = Vec::from_iter((0..1100).map(|n| format!("/small/{n}")));
    (small.iter()).for_each(|it| site.define(it, Object::default().bytes(64 << 10)));
    site.define("/large", Object::default().bytes(8 << 20));
    crate::web::get_all(&address(0), &small)?;
    ensure!(get(&address(0), "/large")?.body.len() == 8 << 20);
    Ok(())
}

#[sandboxed]
fn tags_are_purged_beside_a_vcl_that_purges_only_urls() -> Result<()> {
    let vcl = r#"sub vcl_recv { if (req.method == "PURGE") { return (purge); } }"#;
    let Tier {
        pool,
        relays: _relays,
        ..
    } = Tier::start(VARNISH, vcl, "")?;
    let paths = ["/sale", "/other"];
    for path in paths {
        pool.site
            .define(path, with_header("surrogate-key", &path[1..]));
        get(pool.front(), path)?;
        pool.site.change(HOST, path);
    }
    let versions = || paths.map(|it| get(pool.front(), it).and_then(|it| it.version()).ok());
    ensure!(ask(pool.front(), "PURGE", "/", &[("surrogate-key", "sale")])?.status == 200);
    ensure!(versions() == [Some(1), Some(0)]);
    ensure!(ask(pool.front(), "PURGE", "/other", &[])?.status == 200);
    ensure!(versions() == [Some(1), Some(1)]);
    Ok(())
}

#[sandboxed]
fn a_whole_vcl_runs_with_its_own_backend_access_list_and_purges() -> Result<()> {
    let purges = r#"acl purgers { "localhost"; }
        sub vcl_recv {
          if (req.method == "PURGE") {
            if (client.ip !~ purgers) { return (synth(405)); }
            ban("obj.http.xkey ~ " + req.http.X-Pattern);
            return (synth(200));
          }
        }"#;
    let vcl = edit(include_str!("caches/habits.vcl"), "#include", purges)?;
    let Tier {
        mut pool,
        relays: _relays,
        ..
    } = Tier::start(VARNISH, &edit(&vcl, "127.0.0.1", "web.invalid")?, "")?;
    let paths = Vec::from_iter((0..20).map(|n| format!("/hidden/{n}")));
    paths
        .iter()
        .for_each(|it| pool.site.define(it, page("text", 3600)));
    get_all(pool.front(), &paths)?;
    pool.set([0], "drain: true")?;
    pool.await_log("member m0 is drained")?;
    get_all(pool.front(), &paths)?;
    ensure!(pool.site.fetches_under("/hidden/") == 20);
    let pattern = [("x-pattern", "^pag")];
    ensure!(ask(&address(1), "PURGE", "/", &pattern)?.status == 403);
    ensure!(ask(pool.front(), "PURGE", "/", &pattern)?.status == 200);
    get_all(pool.front(), &paths)?;
    ensure!(pool.site.fetches_under("/hidden/") == 40);
    Ok(())
}
