//! What the published VCL of Magento, Shopware, Drupal and FOSHttpCache does, through a scale-out.

use std::time::Duration;

use anyhow::{Result, ensure};
use hitlane_e2e::sandboxed;

use super::oracle::{Caches, Compared, Include, PAGES, pages};
use super::{ensure_fetches, page};
use crate::{site::Object, web::ask};

const VCL: &str = include_str!("../caches/habits.vcl");

/// It says `vcl 4.0`, and has a `probe default` that only the origin passes.
const VARNISH: Caches = Caches {
    member: |name, at| Include::Printed.varnish_with(VCL, name, at),
    plain: |name, at| Include::Nothing.varnish_with(VCL, name, at),
};

fn define(both: &Compared, folder: &str, object: &Object) {
    pages(folder).for_each(|path| both.pool.site.define(&path, object.clone()));
}

#[sandboxed]
fn two_visitors_get_what_one_cache_gives_and_cost_the_origin_as_much() -> Result<()> {
    const GUEST: [(&str, &str); 2] = [("x-visitor", "guest"), ("cookie", "_ga=1")];
    const CUSTOMER: [(&str, &str); 3] = [
        ("x-visitor", "customer"),
        ("cookie", "SESS1=a; basket=full"),
        ("accept-encoding", "gzip"),
    ];
    // Each with the fetches that one cache makes for a page.
    let folders = [
        ("hidden", 1),
        ("mute", 1),
        ("groups", 2),
        ("sessions", 3),
        ("baskets", 3),
    ];
    let mut both = Compared::start(VARNISH, "")?;
    for is_scaled in [false, true] {
        if is_scaled {
            both.scale_out()?;
        }
        for (folder, _) in folders {
            define(&both, folder, &page("for VISITOR with COOKIE", 3600));
            both.read_all(folder, &GUEST)?;
            both.read_all(folder, &CUSTOMER)?;
        }
    }
    ensure!(both.pool.fills("filled")? > 100);
    (folders.iter()).try_for_each(|(folder, fetches)| {
        ensure_fetches(&both.pool, &format!("/{folder}/"), 2 * fetches * PAGES)
    })
}

#[sandboxed]
fn a_role_that_is_looked_up_before_a_restart_gets_its_own_pages() -> Result<()> {
    let mut both = Compared::start(VARNISH, "")?;
    let mut role = Object::default();
    let mut varying = page("for VISITOR", 3600);
    role.headers.push(("x-role", "VISITOR".into()));
    varying.headers.push(("vary", "X-Role".into()));
    both.pool.site.define("/role", role);
    define(&both, "roles", &varying);
    let read_all = |both: &Compared, visitors: [&str; 2]| {
        (visitors.iter()).try_for_each(|it| both.read_all("roles", &[("x-visitor", it)]))
    };
    read_all(&both, ["guest", "editor"])?;
    both.scale_out()?;
    read_all(&both, ["editor", "guest"])?;
    ensure!(both.pool.fills("filled")? > 30);
    ensure_fetches(&both.pool, "/roles/", 4 * PAGES)
}

#[sandboxed]
fn pages_in_grace_move_while_the_origin_is_down() -> Result<()> {
    let mut both = Compared::start(VARNISH, "")?;
    define(&both, "brief", &page("text", 1));
    both.read_all("brief", &[])?;
    std::thread::sleep(Duration::from_secs(2));
    both.scale_out()?;
    both.pool.site.set_down(true);
    (0..2).try_for_each(|_| both.read_all("brief", &[]))?;
    ensure!(both.pool.fills("filled")? > 15);
    Ok(())
}

#[sandboxed]
fn a_browsers_options_request_is_no_write() -> Result<()> {
    let mut both = Compared::start(VARNISH, "")?;
    both.read_all("api", &[])?;
    both.scale_out()?;
    for path in pages("api") {
        ensure!(ask(both.pool.front(), "OPTIONS", &path, &[])?.status == 204);
        both.get_from(both.pool.front(), &path, &[])?;
    }
    ensure_fetches(&both.pool, "/api/", 2 * PAGES)
}
