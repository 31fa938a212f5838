//! Purges that last, on real caches.

mod away;
mod caches;
mod history;
mod journal;
mod races;

use anyhow::{Context, Result, ensure};
use hitlane_e2e::until;
use serde_json::Value;

use crate::cache;
use crate::pool::{Pool, address};
use crate::sandbox::{Process, path, write};
use crate::web::{HOST, ask, get};

const ACCEPTING: &str = "{purge: {acceptQueued: true}}";

/// While this file is there, the member serves reads and says 503 to purges.
fn busy_file(name: &str) -> String {
    path(&format!("{name}.busy")).display().to_string()
}

fn set_busy(member: usize, is_busy: bool) -> Result<()> {
    match is_busy {
        true => write(&format!("m{member}.busy"), "").map(drop),
        false => Ok(std::fs::remove_file(busy_file(&format!("m{member}")))?),
    }
}

fn varnish(name: &str, address: &str) -> Result<Process> {
    let vcl = include_str!("caches/tags.vcl").replace("@BUSY@", &busy_file(name));
    cache::varnish_with(name, address, &vcl, "-p thread_pool_min=30")
}

/// It purges by `PURGE /PATH` and by `GET /purge/PATH`.
fn nginx(name: &str, address: &str) -> Result<Process> {
    let locations = format!(
        "location = /by-method {{ internal; if (-f {}) {{ return 503; }} proxy_cache_purge objects $host$request_uri; }}
         location ~ ^/purge(/.*) {{ proxy_cache_purge objects $host$1; }}
         location / {{ {}",
        busy_file(name),
        cache::on_purge("rewrite ^ /by-method last;")
    );
    let module = "load_module /usr/lib/nginx/modules/ngx_http_cache_purge_module.so; events {}";
    let edits = [("events {}", module), ("location / {", &locations)];
    cache::nginx_with(name, address, &edits)
}

/// The response to a purge.
#[derive(Debug)]
struct Purged {
    status: u16,
    body: Value,
}

impl Purged {
    /// Fails unless it has this status, and the members in order have these results.
    fn is(&self, status: u16, results: &str) -> Result<()> {
        let members = self.body["members"].as_array().context("no members")?;
        let found = members
            .iter()
            .filter_map(|member| member["result"].as_str());
        ensure!(
            self.status == status && found.eq(results.split(' ')),
            "{self:?}"
        );
        Ok(())
    }
}

fn purge_with(front: &str, method: &str, path: &str, more: &[(&str, &str)]) -> Result<Purged> {
    let answer = ask(front, method, path, more)?;
    Ok(Purged {
        status: answer.status.as_u16(),
        body: serde_json::from_str(&answer.body).with_context(|| format!("{answer:?}"))?,
    })
}

fn purge(front: &str, path: &str) -> Result<Purged> {
    purge_with(front, "PURGE", path, &[])
}

/// Puts an object on every member that runs, and then changes it at the origin.
fn outdate(pool: &Pool, path: &str) -> Result<()> {
    (pool.processes.keys()).try_for_each(|&n| get(&address(n), path).map(drop))?;
    pool.site.change(HOST, path);
    Ok(())
}

/// Fails unless every member that runs gives this version.
fn ensure_everywhere(pool: &Pool, path: &str, version: usize) -> Result<()> {
    for &n in pool.processes.keys() {
        let found = get(&address(n), path)?.version()?;
        ensure!(found == version, "m{n} has version {found} of {path}");
    }
    Ok(())
}

/// A path that this member owns.
fn path_of(pool: &Pool, member: usize) -> Result<String> {
    let mut paths = (0..200).map(|n| format!("/objects/{n}"));
    let is_own =
        |path: &String| server(pool.front(), path).is_ok_and(|it| it == format!("m{member}"));
    paths.find(is_own).context("it owns none")
}

fn server(front: &str, path: &str) -> Result<String> {
    get(front, path)?.header("hitlane-server")
}

/// Reads through every sidecar until `member` serves the path again. No read may be of the first version.
fn await_fresh_from(pool: &Pool, member: usize, path: &str) -> Result<()> {
    until("the member serves it again", || {
        let answers = pool.sidecars.iter().map(|it| get(&it.address, path));
        for answer in answers.collect::<Result<Vec<_>>>()? {
            assert_eq!(answer.version()?, 1, "{:?}", answer.headers);
            ensure!(answer.header("hitlane-server")? == format!("m{member}"));
        }
        Ok(())
    })
}
