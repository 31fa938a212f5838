//! Why real caches miss, and the commands for every day.

mod curve;

use anyhow::{Result, ensure};
use hitlane_e2e::{command, sandboxed, until, until_true};
use serde_json::Value;

use crate::cache;
use crate::copies::together;
use crate::hitlane::Sidecar;
use crate::pool::{NGINX, Pool, Start};
use crate::sandbox::{Process, path};
use crate::site::Object;
use crate::web::{HOST, get, get_from, get_with, send};

const ADMIN: &str = "127.0.0.1:15076";

/// What the command prints on both streams, and whether it succeeds.
fn hitlane(words: &str) -> Result<(String, bool)> {
    let output = command::command(&format!("hitlane {words} --admin {ADMIN}")).output()?;
    let text = String::from_utf8([output.stdout, output.stderr].concat())?;
    Ok((text, output.status.success()))
}

fn status() -> Result<Value> {
    let mut list: Value = serde_json::from_str(&get(ADMIN, "/status")?.body)?;
    Ok(list["items"][0]["status"].take())
}

fn plain_varnish(name: &str, address: &str) -> Result<Process> {
    cache::varnish_that(name, address, "")
}

#[sandboxed]
fn check_and_top_name_the_culprits_and_no_value() -> Result<()> {
    let pool = Pool::new("{}", "--admin 127.0.0.1:15076")?.with(plain_varnish, 2, 2)?;
    let with = |name, value: &str| Object::default().headers(vec![(name, value.into())]);
    pool.site.define("/wide", with("vary", "User-Agent"));
    pool.site
        .define("/sets", with("set-cookie", "visit=SECRET"));
    pool.site.define("/search", Object::default().is_live(true));
    let visit = |n: usize| {
        let front = &pool.sidecars[n % 2].address;
        get(front, &format!("/sale/{}?utm_source=SECRET{n}", n % 3))?;
        get(front, &format!("/logo?sid=SECRET{n}"))?;
        get(front, &format!("/search?q=SECRET{n}"))?;
        get_with(front, "/home", &[("cookie", &format!("_ga=SECRET{n}"))])?;
        get_with(front, "/wide", &[("user-agent", &format!("SECRET{n}"))])?;
        get_from(front, &format!("www{n}.example"), "/style")?;
        get(front, "/sets")?;
        get(front, "/popular").map(drop)
    };
    let mut visits = 0..;
    let report = until("check names them all", || {
        visits.by_ref().take(20).try_for_each(visit)?;
        let (report, is_well) = hitlane("check")?;
        for words in [
            "parameters (sid, utm_source)",
            "cookies (_ga)",
            "Vary (User-Agent)",
            "Set-Cookie (visit)",
            "SplitByHost",
        ] {
            ensure!(is_well && report.contains(words), "{words}: {report}");
        }
        let status = status()?;
        let uncacheable = status["misses"]["uncacheable"].as_f64();
        ensure!((Some(0.23)..Some(0.26)).contains(&uncacheable), "{status}");
        Ok(report)
    })?;
    let status = status()?;
    let gain = status["culprits"][0]["gain"].as_f64();
    ensure!((Some(0.2)..=Some(0.25)).contains(&gain), "{report}");
    ensure!(!status.to_string().contains("SECRET") && !status.to_string().contains("/sale"));

    let top = until("top lists them", || {
        let mut both = together(2, |side| match side {
            0 => command::output("hitlane top --seconds 2 --rows 20 --admin 127.0.0.1:15079"),
            _ => (10_000..10_200).try_for_each(visit).map(|()| String::new()),
        })?;
        let top = both.swap_remove(0);
        for (cause, name) in [
            ("split by a parameter", "/sale/0?utm_source=*"),
            ("passed for a cookie", "/home"),
            ("new or evicted", "/search?q=*"),
        ] {
            let name = format!("{HOST}{name}");
            ensure!(
                top.lines()
                    .any(|it| it.contains(cause) && it.ends_with(&name)),
                "{top}"
            );
        }
        Ok(top)
    })?;
    ensure!(
        !top.contains("SECRET") && !top.contains("/popular"),
        "{top}"
    );
    ensure!(
        send(
            "127.0.0.1:15079",
            "POST",
            "/command",
            &[("host", "localhost")]
        )?
        .status
            == 403
    );
    Ok(())
}

fn shows_and_purges(member: Start) -> Result<()> {
    let flags = "--fill 127.0.0.1:15077 --admin 127.0.0.1:15076 --listen 127.0.0.1:15070";
    let pool = Pool::new("{fill: {}}", flags)?.with(member, 3, 1)?;
    pool.await_checks(0..3)?;
    pool.site.define("/a/1", Object::default().lifetime(600));
    let url = format!("http://{HOST}/a/1?x=1");
    let route = || Ok::<_, anyhow::Error>(hitlane(&format!("route assets {url}"))?.0);
    ensure!(route()?.contains("No member holds it"), "{}", route()?);
    ensure!(pool.site.fetches_under("/a/") == 0);
    let owner = get(pool.front(), "/a/1?x=1")?.header("hitlane-server")?;
    until("route shows the holder", || {
        let text = route()?;
        let is_row = |it: &str| {
            it.starts_with(&owner) && ["599 s", "600 s"].iter().any(|end| it.ends_with(end))
        };
        ensure!(text.lines().any(is_row), "{text}");
        Ok(())
    })?;

    let (text, is_done) = hitlane(&format!("purge assets {url} http://{HOST}/a/2"))?;
    ensure!(
        is_done && text.contains("x=1: done on 3 of 3 members; 1 held it"),
        "{text}"
    );
    ensure!(
        text.contains("/a/2: done on 3 of 3 members; 0 held it"),
        "{text}"
    );
    get(pool.front(), "/a/1?x=1")?;
    ensure!(pool.site.fetches_under("/a/") == 2);
    let (text, is_done) = hitlane("purge assets /a/1")?;
    ensure!(!is_done && text.contains("--host"), "{text}");
    Ok(())
}

#[sandboxed]
fn route_shows_what_nginx_holds_and_purge_removes_it() -> Result<()> {
    shows_and_purges(NGINX)
}

#[sandboxed]
fn route_shows_what_varnish_holds_and_purge_removes_it() -> Result<()> {
    shows_and_purges(|name, address| {
        let vcl = cache::configuration("examples/varnish/3-varnish.yaml", "default.vcl")?;
        let vcl = crate::sandbox::edit(&vcl, "10.0.0.0", "127.0.0.0")?;
        cache::varnish_with(name, address, &vcl, "-p thread_pool_min=20")
    })
}

#[sandboxed]
fn replay_reads_a_sidecars_log_in_both_formats() -> Result<()> {
    let mut pool = Pool::start(NGINX, 2, 0)?;
    for format in ["text", "json"] {
        let big = format!("/big/{format}");
        pool.site.define(&big, Object::default().bytes(1 << 20));
        let flags = format!("--access-log --log-format {format}");
        pool.sidecars = vec![Sidecar::start(0, "assets", &flags)?];
        for n in 0..40 {
            get(pool.front(), &format!("/{format}/{}?a=%22b", n % 10))?;
        }
        get_with(pool.front(), &big, &[("range", "bytes=0-99")])?;
        until_true("the log is whole", || {
            Ok(crate::sandbox::written("sidecar.log")?.contains("/big"))
        })?;
        pool.sidecars.clear();
        let log = path("sidecar.log");
        let replay = format!("hitlane replay {} --cache-size 64Ki --json", log.display());
        let result: Value = serde_json::from_str(&command::output(&replay)?)?;
        std::fs::remove_file(log)?;
        ensure!(
            result["input"]["requests"] == 41 && result["caveats"][0]["largest"] == 1 << 20,
            "{result}"
        );
        let [logged, replayed] = ["/model/loggedHitRatio", "/policies/hitlane/hitRatio"]
            .map(|it| result.pointer(it).cloned());
        ensure!(
            logged == replayed && logged == Some((30.0 / 41.0).into()),
            "{result}"
        );
    }
    Ok(())
}
