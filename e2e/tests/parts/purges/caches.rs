//! Each cache's own way to purge, and purges by tag and by path.

use anyhow::{Result, ensure};
use hitlane_e2e::{command::command, sandboxed};

use super::*;
use crate::{hitlane::Sidecar, pool::Start, site::Object, web::ask};

/// Also an object that it does not hold, and by replay.
fn it_is_purged(member: Start) -> Result<()> {
    let mut pool = Pool::start(member, 2, 1)?;
    outdate(&pool, "/held")?;
    until("it is stored", || ensure_everywhere(&pool, "/held", 0))?;
    purge(pool.front(), "/held")?.is(200, "done done")?;
    ensure_everywhere(&pool, "/held", 1)?;
    let alone = ask(&address(0), "PURGE", "/never-asked-for", &[])?;
    purge(pool.front(), "/never-asked-for")?.is(alone.status.as_u16(), "done done")?;

    outdate(&pool, "/missed")?;
    ensure_everywhere(&pool, "/missed", 0)?;
    pool.remove(1)?;
    pool.await_serving(&[0])?;
    purge(pool.front(), "/missed")?.is(200, "done")?;
    pool.set([1], "")?;
    pool.await_serving(&[0, 1])?;
    ensure_everywhere(&pool, "/missed", 1)
}

#[sandboxed]
fn traffic_server() -> Result<()> {
    it_is_purged(cache::traffic_server_at)
}

#[sandboxed]
fn squid() -> Result<()> {
    it_is_purged(cache::squid_at)
}

#[sandboxed]
fn nginx_with_debians_module() -> Result<()> {
    it_is_purged(nginx)
}

#[sandboxed]
fn caches_that_pass_a_purge_on_give_the_origins_status() -> Result<()> {
    let passing: Start = |name, at| cache::varnish_that(name, at, "");
    let pool = Pool::start(passing, 2, 1)?;
    outdate(&pool, "/a")?;
    let alone = ask(&address(0), "PURGE", "/a", &[])?;
    let purged = purge(pool.front(), "/a")?;
    ensure!(alone.status == 404 && purged.status == 404, "{purged:?}");
    ensure!(purged.body["ok"] == false);
    ensure_everywhere(&pool, "/a", 0)
}

#[sandboxed]
fn an_https_member_gets_its_replay() -> Result<()> {
    let pem = cache::certificate()?;
    let spec = format!("{{tls: {{serverName: cache.test, caPem: {pem}}}}}");
    let mut pool = Pool::new(&spec, "")?;
    let log = path("m0.access").display().to_string();
    let listen = format!("{} access_log {log};", cache::listen_with_tls(&address(0)));
    pool.set([0], "")?;
    let sidecar = Sidecar::start(0, "assets", "")?;
    purge(&sidecar.address, "/a")?.is(502, "queued")?;
    let rule = format!("location / {{ {}", cache::on_purge("return 412;"));
    let edits = [("listen 8080;", &*listen), ("location / {", &rule)];
    let _member = cache::nginx_with("m0", &address(0), &edits)?;
    pool.await_log("member m0 owes no purges")?;
    ensure!(std::fs::read_to_string(&log)?.contains("PURGE /a "));
    purge(&sidecar.address, "/a")?.is(412, "done")
}

#[sandboxed]
fn tags_reach_every_varnish_and_one_that_missed_them() -> Result<()> {
    let spec = "{purge: {methods: [PURGEKEYS], acceptQueued: true}}";
    let pool = Pool::new(spec, "")?.with(varnish, 3, 1)?;
    let ways = [
        ("xkey", "PURGEKEYS", ("xkey-purge", "shoes")),
        (
            "x-magento-tags",
            "PURGE",
            ("x-magento-tags-pattern", "((^|,)shoes(,|$))"),
        ),
        ("x-cache-tags", "BAN", ("x-cache-tags", "(^|,)(shoes)(,|$)")),
    ];
    for (stored, ..) in ways {
        for tag in ["shoes", "hats"] {
            let path = format!("/{stored}/{tag}");
            let headers = vec![(stored, tag.into())];
            pool.site.define(&path, Object::default().headers(headers));
            outdate(&pool, &path)?;
        }
    }
    set_busy(2, true)?;
    for (_, method, header) in ways {
        purge_with(pool.front(), method, "/", &[header])?.is(202, "done done queued")?;
    }
    set_busy(2, false)?;
    pool.await_log("member m2 owes no purges")?;
    ways.iter().try_for_each(|(stored, ..)| {
        ensure_everywhere(&pool, &format!("/{stored}/shoes"), 1)?;
        ensure_everywhere(&pool, &format!("/{stored}/hats"), 0)
    })
}

#[sandboxed]
fn a_path_purges_every_copy_and_a_gateway_guards_each_spelling_that_nginx_takes() -> Result<()> {
    let pool = Pool::new("{purge: {paths: [/purge/]}}", "")?.with(nginx, 3, 1)?;
    let gateway = Sidecar::start(1, "assets", "--gateway")?;
    let starts = [
        "/purge",
        "//purge",
        "/%70urge",
        "/x/../purge",
        "/./purge/",
        "/x/%2e%2e/purge",
        "/x%2f..%2fpurge",
    ];
    for (n, start) in starts.iter().enumerate() {
        let object = format!("/page/{n}");
        let target = format!("{start}/page/{n}");
        outdate(&pool, &object)?;
        for method in ["GET", "HEAD", "POST"] {
            let status = ask(&gateway.address, method, &target, &[])?.status;
            ensure!(status == 403, "{method} {target}: {status}");
        }
        ensure_everywhere(&pool, &object, 0)?;
        purge_with(pool.front(), "GET", &target, &[])?.is(200, "done done done")?;
        ensure_everywhere(&pool, &object, 1)?;
    }
    get(&gateway.address, "/purged/page").map(drop)
}

#[sandboxed]
fn wagtail_purges_through_a_gateway() -> Result<()> {
    let pool = Pool::new(ACCEPTING, "")?.with(varnish, 3, 1)?;
    let open = Sidecar::start(1, "assets", "--gateway --purge-from 127.0.0.0/8")?;
    let closed = Sidecar::start(2, "assets", "--gateway")?;
    let publish = |gateway: &Sidecar| {
        let script = "python3 -B e2e/tests/parts/purges/wagtail_client.py";
        let mut python = command(&format!(
            "{script} http://{} http://{HOST}/blog/",
            gateway.address
        ));
        python.env("PYTHONPATH", std::env::var("HITLANE_E2E_WAGTAIL")?);
        hitlane_e2e::command::run(python.env("no_proxy", "*"), "")
    };
    outdate(&pool, "/blog/")?;
    ensure!(publish(&closed)?.contains("403"));
    ensure_everywhere(&pool, "/blog/", 0)?;
    set_busy(2, true)?;
    let logged = publish(&open)?;
    ensure!(logged.is_empty(), "{logged}");
    set_busy(2, false)?;
    pool.await_log("member m2 owes no purges")?;
    ensure_everywhere(&pool, "/blog/", 1)
}
