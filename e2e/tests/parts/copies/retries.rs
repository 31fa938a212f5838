//! Slow responses, errors and odd objects: what is sent again, and who is ejected.

use std::time::Duration;

use anyhow::{Result, ensure};
use hitlane_e2e::{sandboxed, until_true};

use super::together;
use crate::cache;
use crate::pool::{NGINX, Pool, Start};
use crate::site::Object;
use crate::web::{HOST, ask, get, owners};

/// Longer than it takes to find a stuck member.
const LONG: Duration = Duration::from_secs(14);

#[sandboxed]
fn a_long_poll_with_a_cookie_is_sent_once() -> Result<()> {
    let pool = Pool::start(NGINX, 3, 1)?;
    pool.site
        .define("/poll", Object::default().lifetime(0).delay(LONG));
    let answer = ask(pool.front(), "GET", "/poll", &[("cookie", "id=1")])?;
    assert_eq!(answer.status.as_u16(), 200);
    assert_eq!(pool.site.fetches(HOST, "/poll"), 1);
    assert_eq!(pool.metric("ejections_total", "")?, 0);
    Ok(())
}

#[sandboxed]
fn two_clients_that_wait_for_one_download_share_its_fetch() -> Result<()> {
    // By default nginx itself lets a waiting request through after 5 s.
    const PATIENT: Start = |name, address| {
        let lock = "proxy_cache_lock_timeout 1m; proxy_cache_lock_age 1m;";
        cache::nginx(name, address, &format!("listen {address}; {lock}"))
    };
    let pool = Pool::start(PATIENT, 3, 1)?;
    pool.site.define("/slow", Object::default().delay(LONG));
    together(2, |_| get(pool.front(), "/slow"))?;
    assert_eq!(pool.site.fetches(HOST, "/slow"), 1);
    Ok(())
}

const ONE_FAILS: Start = |name, address| {
    let fault = if name == "m0" { "return 503;" } else { "" };
    cache::nginx(name, address, &format!("listen {address}; {fault}"))
};

#[sandboxed]
fn a_member_that_gives_only_503_fails_no_spread_request_and_is_ejected() -> Result<()> {
    let pool = Pool::start(ONE_FAILS, 4, 2)?;
    let pages = || (0..40).map(|n| format!("/{n}"));
    let page = pages().find(|page| get(&pool.sidecars[1].address, page).is_ok());
    let page = page.expect("a page of another member");
    for _ in 0..400 {
        get(pool.front(), &page)?;
    }
    until_true("its own pages are served by others", || {
        Ok(pages()
            .filter(|page| get(pool.front(), page).is_err())
            .count()
            == 0)
    })?;
    assert_eq!(pool.sidecars[0].metric("members", "ejected")?, 1);
    Ok(())
}

#[sandboxed]
fn an_outage_of_the_origin_ejects_nobody() -> Result<()> {
    let pool = Pool::start(NGINX, 4, 1)?;
    let before = owners(pool.front(), 40)?;
    pool.site.set_down(true);
    // Only one member has misses, and all others go on serving hits.
    let cold = |page: &str| ask(pool.front(), "GET", page, &[]);
    for n in 0..300 {
        ensure!(cold(if n < 200 { "/cold" } else { "/colder" })?.status == 503);
        ensure!(get(pool.front(), &format!("/objects/{}", n % 40))?.member()? == before[n % 40]);
    }
    assert_eq!(pool.metric("ejections_total", "")?, 0);
    Ok(())
}

#[sandboxed]
fn a_page_with_110_links_is_served_and_moves_nothing() -> Result<()> {
    let pool = Pool::start(NGINX, 4, 1)?;
    let headers = (0..110)
        .map(|n| ("link", format!("</{n}>; rel=preload")))
        .collect();
    pool.site
        .define("/links", Object::default().headers(headers));
    let before = owners(pool.front(), 20)?;
    for _ in 0..3 {
        assert_eq!(
            get(pool.front(), "/links")?
                .headers
                .get_all("link")
                .iter()
                .count(),
            110
        );
    }
    assert_eq!(owners(pool.front(), 20)?, before);
    Ok(())
}
