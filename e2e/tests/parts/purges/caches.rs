//! Each cache's own way to purge, and purges by tag and by path.

use anyhow::{Result, ensure};

use super::*;
use crate::hitlane::Sidecar;
use crate::pool::Start;
use crate::sandbox::{command, output, sandbox};
use crate::site::Object;

/// Also an object that it does not hold, and by replay.
fn it_is_purged(member: Start) -> Result<()> {
    let mut pool = Pool::start(member, 2, 1)?;
    outdate(&pool, "/held")?;
    until("it is stored", || ensure_everywhere(&pool, "/held", 0))?;
    purge(pool.front(), "/held")?.is(200, "done done")?;
    ensure_everywhere(&pool, "/held", 1)?;
    let alone = send(&address(0), "PURGE", "/never-asked-for", &[("host", HOST)])?;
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

#[test]
#[ignore = "run by e2e/run"]
fn traffic_server() -> Result<()> {
    sandbox(|| it_is_purged(cache::traffic_server_at))
}

#[test]
#[ignore = "run by e2e/run"]
fn squid() -> Result<()> {
    sandbox(|| it_is_purged(cache::squid_at))
}

#[test]
#[ignore = "run by e2e/run"]
fn nginx_with_debians_module() -> Result<()> {
    sandbox(|| it_is_purged(nginx))
}

#[test]
#[ignore = "run by e2e/run"]
fn caches_that_pass_a_purge_on_give_the_origins_status() -> Result<()> {
    sandbox(|| {
        let passing: Start = |name, at| {
            let vcl = r#"vcl 4.1; backend default { .host = "127.0.0.1"; }"#;
            cache::varnish_with(name, at, vcl, "-p thread_pool_min=20")
        };
        let pool = Pool::start(passing, 2, 1)?;
        outdate(&pool, "/a")?;
        let alone = send(&address(0), "PURGE", "/a", &[("host", HOST)])?;
        let purged = purge(pool.front(), "/a")?;
        ensure!(alone.status == 404 && purged.status == 404, "{purged:?}");
        ensure!(purged.body["ok"] == false);
        ensure_everywhere(&pool, "/a", 0)
    })
}

#[test]
#[ignore = "run by e2e/run"]
fn an_https_member_gets_its_replay() -> Result<()> {
    sandbox(|| {
        let [key, certificate] =
            ["key.pem", "certificate.pem"].map(|it| path(it).display().to_string());
        output(&format!(
            "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=cache.test -addext subjectAltName=DNS:cache.test \
             -addext basicConstraints=CA:FALSE -keyout {key} -out {certificate}"
        ))?;
        let pem = serde_json::to_string(&std::fs::read_to_string(&certificate)?)?;
        let spec = format!("{{tls: {{serverName: cache.test, caPem: {pem}}}}}");
        let mut pool = Pool::new(&spec, "")?;
        let log = path("m0.access").display().to_string();
        let listen = format!(
            "listen {} ssl; ssl_certificate {certificate}; ssl_certificate_key {key}; access_log {log};",
            address(0)
        );
        pool.set([0], "")?;
        let sidecar = Sidecar::start(0, "assets", "")?;
        purge(&sidecar.address, "/a")?.is(502, "queued")?;
        let edits = [("listen 8080;", &*listen), ("return 501;", "return 412;")];
        let _member = cache::nginx_with("m0", &address(0), &edits)?;
        pool.await_log("member m0 owes no purges")?;
        ensure!(std::fs::read_to_string(&log)?.contains("PURGE /a "));
        purge(&sidecar.address, "/a")?.is(412, "done")
    })
}

#[test]
#[ignore = "run by e2e/run"]
fn tags_reach_every_varnish_and_one_that_missed_them() -> Result<()> {
    sandbox(|| {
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
                pool.site.define(
                    &path,
                    Object {
                        headers,
                        ..Object::default()
                    },
                );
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
    })
}

#[test]
#[ignore = "run by e2e/run"]
fn a_path_purges_every_copy_and_a_gateway_guards_each_spelling_that_nginx_takes() -> Result<()> {
    sandbox(|| {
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
                let status = send(&gateway.address, method, &target, &[("host", HOST)])?.status;
                ensure!(status == 403, "{method} {target}: {status}");
            }
            ensure_everywhere(&pool, &object, 0)?;
            purge_with(pool.front(), "GET", &target, &[])?.is(200, "done done done")?;
            ensure_everywhere(&pool, &object, 1)?;
        }
        get(&gateway.address, "/purged/page").map(drop)
    })
}

#[test]
#[ignore = "run by e2e/run"]
fn wagtail_purges_through_a_gateway() -> Result<()> {
    sandbox(|| {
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
    })
}
