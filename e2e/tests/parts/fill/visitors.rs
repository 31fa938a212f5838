//! Nobody gets what a cache stores of another visitor's, and gives only on a miss.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use hitlane_e2e::{sandboxed, until_true};

use super::oracle::{Caches, Compared, Include, NGINX, PAGES, VARNISH, pages};
use super::{ensure_fetches, zones};
use crate::{
    pool::{Pool, Start},
    site::Object,
};

fn with_session(varies: bool) -> Object {
    Object::default()
        .headers(vec![
            ("set-cookie", "session=VISITOR".into()),
            ("x-token", "VISITOR".into()),
        ])
        .varies(varies)
}

/// Each folder is one habit in the cache's configuration.
fn through_a_scale_out(caches: Caches, folders: &[&str]) -> Result<()> {
    let mut both = Compared::start(caches, "")?;
    for folder in folders {
        pages(folder).for_each(|path| both.pool.site.define(&path, with_session(false)));
        both.read_all(folder, &[("x-visitor", "first")])?;
    }
    both.scale_out()?;
    for folder in folders {
        both.read_all(folder, &[("x-visitor", "second")])?;
        both.read_all(folder, &[("x-visitor", "third")])?;
        // Once for the pool, and once for the plain cache.
        ensure_fetches(&both.pool, &format!("/{folder}/"), 2 * PAGES)?;
    }
    let fills = both.pool.metric("requests_total", "fill")?;
    ensure!(fills > 15 * folders.len() as u64 && fills == both.pool.fills("filled")?);
    Ok(())
}

#[sandboxed]
fn varnish_gives_a_filled_page_as_it_gives_a_hit() -> Result<()> {
    through_a_scale_out(VARNISH, &["removed", "stashed", "token", "shared"])
}

#[sandboxed]
fn varnish_with_the_released_vcl_serves_and_does_not_fill() -> Result<()> {
    let member: Start = |name, at| Include::Released.varnish(name, at);
    let mut both = Compared::start(Caches { member, ..VARNISH }, "")?;
    both.read_all("removed", &[])?;
    both.scale_out()?;
    both.pool.await_log("member m3 cannot fill: it lacks")?;
    both.read_all("removed", &[])?;
    ensure!(both.pool.fills("filled")? == 0);
    Ok(())
}

#[sandboxed]
fn nginx_gives_away_no_cookie() -> Result<()> {
    through_a_scale_out(NGINX, &["removed", "shared"])
}

fn a_hot_page(caches: Caches) -> Result<()> {
    let both = Compared::beside(Pool::filling(caches.member, 4, 1)?, caches)?;
    both.pool.site.define("/removed/hot", with_session(false));
    let mut visitors = 0..;
    let mut servers = BTreeSet::new();
    until_true("all but its stand-in serve it", || {
        for visitor in visitors.by_ref().take(200).map(|n: u32| n.to_string()) {
            let page = both.get_from(
                both.pool.front(),
                "/removed/hot",
                &[("x-visitor", &visitor)],
            );
            servers.insert(page.expect("it is the same").header("hitlane-server")?);
        }
        Ok(servers.len() == 3)
    })?;
    ensure_fetches(&both.pool, "/removed/", 2)
}

#[sandboxed]
fn a_hot_page_is_spread_without_its_session() -> Result<()> {
    a_hot_page(VARNISH)
}

/// Two of three first visitors reach the page's owner by way of a member in their own zone.
fn across_zones(caches: Caches) -> Result<()> {
    let both = Compared::beside(zones(caches.member, 1)?, caches)?;
    for (n, path) in pages("removed").enumerate() {
        both.pool.site.define(&path, with_session(n % 2 == 0));
        for (zone, sidecar) in both.pool.sidecars.iter().enumerate().cycle().take(6) {
            both.get_from(&sidecar.address, &path, &[("x-visitor", &zone.to_string())])?;
        }
    }
    ensure!(both.pool.fills("fetched")? > 20);
    ensure_fetches(&both.pool, "/removed/", 2 * PAGES)
}

#[sandboxed]
fn varnish_gives_the_first_visitor_a_session_through_the_owner() -> Result<()> {
    across_zones(VARNISH)
}

#[sandboxed]
fn nginx_gives_the_first_visitor_a_session_through_the_owner() -> Result<()> {
    across_zones(NGINX)
}
