//! The steps of docs/own-caches/migrating.md, from a real nginx and a real HAProxy, and back.

use anyhow::{Context, Result, ensure};
use hitlane_e2e::{command::command, sandboxed};

use crate::cache;
use crate::hitlane::SIDECAR;
use crate::pool::{Pool, address};
use crate::sandbox::{Process, read, write};
use crate::web::{HOST, ask, get, get_from};

const FRONT: &str = "127.0.0.1:8000";
const MEMBERS: usize = 4;
const OBJECTS: usize = 200;

/// Starts the old load balancer, which sends the paths under this prefix to Hitlane.
type Front = fn(&str) -> Result<Process>;

fn servers(line: impl Fn(usize, String) -> String) -> String {
    (0..MEMBERS).map(|n| line(n, address(n))).collect()
}

fn nginx(moved: &str) -> Result<Process> {
    let servers = servers(|_, address| format!("server {address};"));
    let text = format!(
        "pid /cache/nginx.pid; events {{}}
         http {{
           access_log off;
           upstream caches {{ hash $request_uri consistent; {servers} }}
           server {{
             listen {FRONT};
             proxy_set_header Host $host;
             location / {{ proxy_pass http://caches; }}
             location {moved} {{ proxy_pass http://{SIDECAR}; }}
           }}
         }}"
    );
    cache::nginx_from("front", FRONT, &text)
}

fn haproxy(moved: &str) -> Result<Process> {
    let servers = servers(|n, address| format!("server m{n} {address}\n"));
    let text = format!(
        "defaults\n mode http\n timeout connect 5s\n timeout client 30s\n timeout server 30s
         frontend front\n bind {FRONT}\n use_backend hitlane if {{ path_beg {moved} }}
           default_backend caches
         backend hitlane\n server sidecar {SIDECAR}
         backend caches\n balance uri\n hash-type consistent\n{servers}"
    );
    let mut haproxy = command("haproxy -db -f");
    Process::start("front", haproxy.arg(write("haproxy.cfg", &text)?), FRONT)
}

/// The `spec` that the page gives under this heading.
fn spec_under(heading: &str) -> Result<String> {
    let page = read("docs/own-caches/migrating.md")?;
    let section = page.split_once(heading).context("no such heading")?.1;
    let block = section.split_once("```yaml\nspec:").context("no spec")?.1;
    Ok(block.split_once("```").context("no end")?.0.to_owned())
}

fn paths(prefix: &str) -> impl Iterator<Item = String> {
    (0..OBJECTS).map(move |n| format!("{prefix}{n}"))
}

/// Reads every object under both prefixes in this version. Gives the origin's fetches for each.
fn read_all(pool: &Pool, version: usize) -> Result<[usize; 2]> {
    let mut fetches = [0; 2];
    for (count, prefix) in fetches.iter_mut().zip(["/images/", "/pages/"]) {
        let before = pool.site.fetches_under(prefix);
        for path in paths(prefix) {
            let response = get(FRONT, &path)?;
            ensure!(response.version()? == version, "{path}: {response:?}");
        }
        *count = pool.site.fetches_under(prefix) - before;
    }
    Ok(fetches)
}

fn change_and_purge_all(pool: &Pool) -> Result<()> {
    for path in paths("/images/").chain(paths("/pages/")) {
        pool.site.change(HOST, &path);
        let response = ask(SIDECAR, "PURGE", &path, &[])?;
        ensure!(response.status == 200, "{path}: {response:?}");
    }
    Ok(())
}

/// `alias` is a host and a query that the old load balancer's hash leaves out.
fn migrate(heading: &str, front: Front, alias: (&str, &str)) -> Result<()> {
    let member = |name: &str, address: &str| cache::nginx_that_purges(name, address, "");
    let pool = Pool::new(&spec_under(heading)?, "")?.with(member, MEMBERS, 1)?;
    let mut old = front("/nothing/")?;
    ensure!(read_all(&pool, 0)? == [OBJECTS; 2]);
    ensure!(read_all(&pool, 0)? == [0; 2]);

    // Purges go first, and reach what the old route has stored.
    change_and_purge_all(&pool)?;
    ensure!(read_all(&pool, 1)? == [OBJECTS; 2]);

    // One prefix moves. All but a member's share of it misses, once.
    old.terminate()?;
    let mut mixed = front("/images/")?;
    let [moved, stayed] = read_all(&pool, 1)?;
    println!("  {moved} of {OBJECTS} moved objects were fetched again");
    ensure!(moved.abs_diff(OBJECTS - OBJECTS / MEMBERS) < 25 && stayed == 0);
    ensure!(read_all(&pool, 1)? == [0; 2]);
    for path in paths("/images/").take(20).chain(paths("/pages/").take(20)) {
        let other = get_from(FRONT, alias.0, &format!("{path}{}", alias.1))?;
        ensure!(other.member()? == get(FRONT, &path)?.member()?, "{path}");
    }

    // The copies that the old route left behind are purged too, so going back is safe.
    change_and_purge_all(&pool)?;
    ensure!(read_all(&pool, 2)? == [OBJECTS; 2]);
    mixed.terminate()?;
    let _old = front("/nothing/")?;
    ensure!(read_all(&pool, 2)? == [moved, 0]);
    Ok(())
}

#[sandboxed]
fn from_nginx_hash_one_prefix_at_a_time_and_back() -> Result<()> {
    migrate("## From nginx `hash`", nginx, ("other.example", ""))
}

#[sandboxed]
fn from_haproxy_one_prefix_at_a_time_and_back() -> Result<()> {
    migrate("## From HAProxy", haproxy, ("other.example", "?a=1"))
}
