//! A cache that stores anything but the pool's stripes is named.

use anyhow::{Result, ensure};
use hitlane_e2e::sandboxed;

use super::files::Files;
use super::{
    FLAGS, NGINX, SPEC, STRIPE, download, nginx, nginx_by_hand, nginx_for, nginx_with, varnish,
    varnish_by_hand, varnish_that_does, varnish_with,
};
use crate::copies::together;
use crate::hitlane::Sidecar;
use crate::pool::{Pool, Start};
use crate::sandbox::written;

#[sandboxed]
fn whole_files_and_slices_of_another_size_are_found_out() -> Result<()> {
    let members: [(Start, Option<&str>); 10] = [
        (
            |name, at| nginx_with(name, at, FLAGS, &NGINX.replace("$hitlane_stripe", "")),
            Some("the whole object"),
        ),
        (
            |name, at| varnish_that_does(name, at, "unset beresp.http.Vary;"),
            Some("one stripe for all"),
        ),
        (
            |name, at| nginx_by_hand(name, at, None),
            Some("the whole object"),
        ),
        (
            |name, at| varnish_with(name, at, ""),
            Some("the whole object"),
        ),
        (
            |name, at| nginx_by_hand(name, at, Some("1m")),
            Some("slices that are larger"),
        ),
        (
            |name, at| nginx_for(name, at, "--stripes 64Ki"),
            Some("slices of 65536 bytes"),
        ),
        (|name, at| nginx_by_hand(name, at, Some("256k")), None),
        (varnish_by_hand, None),
        (nginx, None),
        (varnish, None),
    ];
    let files = Files::start()?;
    let mut pool = Pool::new(SPEC, "")?;
    (0..10).try_for_each(|n| pool.run(n, members[n].0))?;
    pool.set(0..10, "")?;
    // Larger slices show only where a member has two neighbouring stripes, which is rare with
    // a tenth of the keys.
    pool.set([4], "weight: 300")?;
    let sidecars = [
        Sidecar::start(0, "assets", "")?,
        Sidecar::start(1, "assets", "")?,
    ];
    for file in 0..16 {
        let path = &format!("/file{file}");
        let text = files.put(path, 1, 64 * STRIPE)?;
        // Readers of one file have hits that another has paid for.
        let readers = if file == 0 { 6 } else { 1 };
        together(readers, |n| download(&sidecars[n % 2].address, path, &text))?;
    }
    for (n, (_, mismatch)) in members.iter().enumerate() {
        mismatch.map_or(Ok(()), |it| {
            pool.await_log(&format!("member m{n} stores {it}"))
        })?;
    }
    let log = written("local.log")?;
    ensure!(
        (6..10).all(|n| !log.contains(&format!("member m{n} stores"))),
        "{log}"
    );
    Ok(())
}
