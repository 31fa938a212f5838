//! nginx's copies, where the first `Cache-Control` does not give the lifetime.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hitlane_e2e::sandboxed;

use super::{ensure_fetches, move_keys, pair};
use crate::cache;
use crate::pool::Start;
use crate::sandbox::Process;
use crate::site::Object;
use crate::web::{HOST, get};

const VALID: Duration = Duration::from_secs(12);

fn nginx(name: &str, address: &str, rules: &str) -> Result<Process> {
    let rules = format!("proxy_cache_valid {VALID:?}; {rules} proxy_cache_lock on;");
    cache::nginx_with(name, address, &[("proxy_cache_lock on;", &rules)])
}

fn a_copy_expires_with_its_source(member: Start, object: Object) -> Result<()> {
    let mut pool = pair(member)?;
    pool.site.define("/page", object);
    get(pool.front(), "/page")?;
    let stored = Instant::now();
    let sleep_until = |age: Duration| std::thread::sleep(age.saturating_sub(stored.elapsed()));
    pool.site.change(HOST, "/page");
    move_keys(&mut pool)?;
    sleep_until(VALID / 3);
    ensure!(get(pool.front(), "/page")?.version()? == 0);
    ensure_fetches(&pool, "/page", 1)?;
    // nginx counts in whole seconds.
    sleep_until(VALID + Duration::from_millis(1100));
    ensure!(get(pool.front(), "/page")?.version()? == 1);
    Ok(())
}

#[sandboxed]
fn with_an_object_that_states_no_lifetime() -> Result<()> {
    let unstated = Object::default().is_lifetime_stated(false);
    a_copy_expires_with_its_source(|name, at| nginx(name, at, ""), unstated)
}

#[sandboxed]
fn with_one_whose_longer_lifetime_is_ignored() -> Result<()> {
    const RULES: &str = "proxy_ignore_headers Cache-Control Expires;";
    let member: Start = |name, at| nginx(name, at, RULES);
    a_copy_expires_with_its_source(member, Object::default())
}

#[sandboxed]
fn with_two_lifetimes_of_which_nginx_takes_the_last() -> Result<()> {
    let last = ("cache-control", format!("max-age={}", VALID.as_secs()));
    a_copy_expires_with_its_source(cache::member, Object::default().headers(vec![last]))
}
