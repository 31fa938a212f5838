//! Peer fill, on real Varnish and nginx with the configuration that `hitlane cache-config` prints.

mod configurations;
mod errors;
mod faults;
mod figures;
mod files;
mod habits;
mod hints;
mod history;
mod keys;
mod lifetimes;
mod objects;
mod oracle;
mod privileges;
mod purges;
mod transfer;
mod versions;
mod visitors;

use anyhow::{Result, ensure};

use crate::cache;
use crate::hitlane::Sidecar;
use crate::pool::{AGENT, Pool, Start};
use crate::sandbox::Process;
use crate::site::Object;

/// A test of each cache, from a function that takes its [`Start`].
macro_rules! on_both_caches {
    ($($test:ident),+ $(,)?) => { crate::fill::on_both_caches!(in fill: $($test),+); };
    (in $caches:ident: $($test:ident),+ $(,)?) => {
        crate::fill::on_both_caches!(in $caches: varnish, nginx: $($test),+);
    };
    (in $caches:ident: $varnish:ident, $nginx:ident: $($test:ident),+ $(,)?) => {$(
        mod $test {
            #[hitlane_e2e::sandboxed]
            fn varnish() -> anyhow::Result<()> {
                super::$test(crate::$caches::$varnish)
            }

            #[hitlane_e2e::sandboxed]
            fn nginx() -> anyhow::Result<()> {
                super::$test(crate::$caches::$nginx)
            }
        }
    )+};
}
pub(crate) use on_both_caches;

pub fn varnish(name: &str, address: &str) -> Result<Process> {
    let vcl = include_str!("caches/shop.vcl");
    cache::varnish_with(name, address, vcl, "-p thread_pool_min=30")
}

/// An nginx that does what `shop.vcl` does, as far as it can.
pub fn nginx(name: &str, address: &str) -> Result<Process> {
    let more = "ssi on; proxy_hide_header xkey; proxy_cache_bypass $http_cache_control; \
                location = /personal { proxy_cache off; proxy_pass http://origin; }";
    cache::nginx_that_purges(name, address, more)
}

/// A pool that switches at once whether or not its members can fill, with `m0` in service and `m1` ready.
fn pair(member: Start) -> Result<Pool> {
    let mut pool = Pool::new("{fill: {}, handoff: {duration: 0s}}", AGENT)?.with(member, 1, 1)?;
    pool.run(1, member)?;
    Ok(pool)
}

/// Moves every key from `m0` to `m1`. As `m0` does not drain, an object moves only when it is asked for.
fn move_keys(pool: &mut Pool) -> Result<()> {
    pool.set([1], "weight: 1000000")?;
    pool.set([0], "weight: 1")?;
    pool.await_serving(&[1])?;
    pool.await_checks(0..2)
}

/// Three zones that serve themselves, with so many members and one sidecar in each.
fn zones(member: Start, each: usize) -> Result<Pool> {
    let mut pool = Pool::new("{fill: {}, locality: {mode: Always}}", AGENT)?;
    (0..3 * each).try_for_each(|n| pool.run(n, member))?;
    for zone in 0..3 {
        pool.set(zone * each..(zone + 1) * each, &format!("zone: z{zone}"))?;
    }
    pool.await_log(&format!("member m{} is active", 3 * each - 1))?;
    for zone in 0..3 {
        let sidecar = Sidecar::start(zone, "assets", &format!("--zone z{zone}"))?;
        pool.sidecars.push(sidecar);
    }
    pool.await_checks(0..3 * each)?;
    Ok(pool)
}

/// A page of HTML. `COOKIE` in it stands for the request's.
pub fn page(text: &str, lifetime: u64) -> Object {
    Object::default()
        .text(Some(text.into()))
        .headers(vec![
            ("content-type", "text/html".into()),
            ("xkey", "pages".into()),
        ])
        .lifetime(lifetime)
}

fn ensure_fetches(pool: &Pool, start: &str, wanted: usize) -> Result<()> {
    let fetches = pool.site.fetches_under(start);
    ensure!(
        fetches == wanted,
        "{start} was fetched {fetches} times, not {wanted}"
    );
    Ok(())
}
