//! nginx fills an object only from the same key, and its regular expressions keep their captures.

use anyhow::{Result, ensure};
use hitlane_e2e::sandboxed;

use super::ensure_fetches;
use super::oracle::{Caches, Compared, Include, NGINX, PAGES, pages};
use crate::pool::Start;
use crate::site::Object;
use crate::web::{HOST, send};

const SUBSCRIBER: &[(&str, &str)] = &[("x-visitor", "subscriber")];
const GUEST: &[(&str, &str)] = &[("x-visitor", "guest")];

fn text(text: &str) -> Object {
    Object::default().text(Some(text.into()))
}

/// Subscribers have read every article, and somebody every file.
fn warm(caches: Caches) -> Result<Compared> {
    // Every spelling of a page's URL has the same owner.
    let both = Compared::start(caches, r"key: {group: {regex: '^/\w+/\d+'}}")?;
    let role = Object::default().headers(vec![("x-role", "VISITOR".into())]);
    both.pool.site.define("/role", role);
    pages("articles").for_each(|path| both.pool.site.define(&path, text("for the VISITOR")));
    pages("bucket").for_each(|path| both.pool.site.define(&path, text(&path)));
    both.read_all("articles", SUBSCRIBER)?;
    both.read_all("files", &[])?;
    Ok(both)
}

fn read_everything(both: &Compared) -> Result<()> {
    for visitor in [GUEST, SUBSCRIBER, GUEST] {
        both.read_all("articles", visitor)?;
    }
    both.read_all("files", &[("origin", "https://shop.example")])?;
    both.read_all("files", &[])
}

#[sandboxed]
fn guests_never_get_the_subscribers_page() -> Result<()> {
    let mut both = warm(NGINX)?;
    both.scale_out()?;
    read_everything(&both)?;
    ensure_fetches(&both.pool, "/articles/", 4 * PAGES)
}

#[sandboxed]
fn each_key_is_filled_and_captures_stay_as_they_were() -> Result<()> {
    let mut both = warm(NGINX)?;
    both.read_all("articles", GUEST)?;
    both.scale_out()?;
    both.read_all("files", &[])?;
    read_everything(&both)?;
    ensure!(both.pool.fills("filled")? > 45 && both.pool.site.leaks() == 0);
    ensure_fetches(&both.pool, "/articles/", 4 * PAGES)?;
    ensure_fetches(&both.pool, "/bucket/", 2 * PAGES)
}

#[sandboxed]
fn a_location_is_rewritten_once() -> Result<()> {
    let mut both = Compared::start(NGINX, "")?;
    let moved = Object::default().headers(vec![("location", "/new".into())]);
    pages("shared").for_each(|path| both.pool.site.define(&path, moved.clone()));
    both.read_all("shared", &[])?;
    both.scale_out()?;
    both.read_all("shared", &[])?;
    ensure_fetches(&both.pool, "/shared/", 2 * PAGES)
}

#[sandboxed]
fn a_line_break_in_a_url_cannot_cut_the_key_short() -> Result<()> {
    let mut both = warm(NGINX)?;
    both.scale_out()?;
    for ending in [
        "%0d%0aX:",
        "%0aX:",
        "%0d%0a%0d%0aGET%20/miss%20HTTP/1.1%0d%0aX:",
    ] {
        for path in pages("articles").map(|path| path + ending) {
            let headers = [("host", HOST), GUEST[0]];
            let page = send(both.pool.front(), "GET", &path, &headers)?;
            ensure!(page.version()? == 0, "{path}: {page:?}");
        }
    }
    both.read_all("articles", GUEST)
}

fn does_not_fill(member: Start, problem: &str) -> Result<()> {
    let mut both = warm(Caches { member, ..NGINX })?;
    // Members that are known not to fill get no hints, so they join with no keys.
    both.pool.set(2..4, "drain: true")?;
    for n in 0..4 {
        both.pool
            .await_log(&format!("member m{n} cannot fill: {problem}"))?;
    }
    // The agent reports once a second.
    std::thread::sleep(std::time::Duration::from_secs(3));
    both.scale_out()?;
    read_everything(&both)?;
    ensure!(both.pool.fills("filled")? == 0);
    Ok(())
}

#[sandboxed]
fn the_released_configuration_serves_and_does_not_fill() -> Result<()> {
    does_not_fill(|name, at| Include::Released.nginx(name, at), "it lacks")
}

#[sandboxed]
fn a_configuration_with_no_key_serves_and_does_not_fill() -> Result<()> {
    does_not_fill(
        |name, at| Include::PrintedWithNoKey.nginx(name, at),
        "nginx's key or cache path is not known",
    )
}

#[sandboxed]
fn a_member_with_the_released_configuration_is_not_filled_from() -> Result<()> {
    let member: Start = |name, at| match name {
        "m0" | "m1" => Include::Released.nginx(name, at),
        _ => (NGINX.member)(name, at),
    };
    let mut both = warm(Caches { member, ..NGINX })?;
    both.scale_out()?;
    both.read_all("articles", GUEST)?;
    both.read_all("articles", SUBSCRIBER)
}
