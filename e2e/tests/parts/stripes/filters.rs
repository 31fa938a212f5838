//! A cache that changes a body as it delivers it must have the whole body.

use anyhow::{Result, ensure};
use hitlane_e2e::{command::output, sandboxed};

use super::{
    FLAGS, NGINX, STRIPE, download, nginx_by_hand_with, nginx_with, start, varnish_that_does,
    varnish_with,
};
use crate::fill::on_both_caches;
use crate::pool::{Start, address};
use crate::sandbox::{Process, edit, write};

on_both_caches!(in stripes: a_page_that_nobody_may_store_is_fetched_once);

/// Each is for the paths that start with its name.
const FILTERS: [(&str, &str); 4] = [
    ("replaced", "sub_filter '1 0' one; sub_filter_once off;"),
    ("included", "ssi on;"),
    ("zipped", "gzip on;"),
    (
        "added",
        "add_after_body /added.txt; location = /added.txt { return 200 end; }",
    ),
];

/// The stripes' configuration, with its caching location repeated for each filter.
fn with_filters() -> Result<String> {
    let start = NGINX.find("location / {").unwrap_or_default();
    let location = NGINX[start..].trim_end_matches("  }\n}\n");
    let filtered = FILTERS.map(|(name, filter)| {
        location.replace("location / {", &format!("location /{name} {{ {filter}"))
    });
    edit(NGINX, location, &(filtered.concat() + location))
}

/// Reads pages of each length through the pool and from `plain`, cold and then warm.
fn compare(
    member: Start,
    plain: Start,
    pages: &[&str],
    page: impl Fn(&str) -> String,
) -> Result<()> {
    let (files, pool) = start(member)?;
    let _plain = plain("plain", &address(9))?;
    for name in pages {
        for length in [1000, STRIPE, STRIPE + 16, 5 * STRIPE] {
            let path = format!("/{name}{length}.html");
            write(
                &format!("files{path}"),
                &page(&files.put(&path, 1, length)?),
            )?;
            let read =
                |front: &str| output(&format!("curl -sSf --compressed http://{front}{path}"));
            let expected = read(&address(9))?;
            ensure!(expected.len() > length / 2);
            for _ in 0..2 {
                let got = read(pool.front())?;
                let lengths = (got.len(), expected.len());
                ensure!(got == expected, "{path}: {lengths:?}");
            }
        }
    }
    Ok(())
}

fn compare_nginx(member: Start, plain: Start) -> Result<()> {
    compare(member, plain, &FILTERS.map(|(name, _)| name), str::to_owned)
}

#[sandboxed]
fn nginx_filters_the_whole_page() -> Result<()> {
    compare_nginx(
        |name, at| nginx_with(name, at, FLAGS, &with_filters()?),
        |name, at| nginx_by_hand_with(name, at, None, &with_filters()?),
    )
}

#[sandboxed]
fn nginx_with_its_own_slices_filters_the_whole_page() -> Result<()> {
    fn sliced(name: &str, address: &str) -> Result<Process> {
        nginx_by_hand_with(name, address, Some("256k"), &with_filters()?)
    }
    compare_nginx(sliced, sliced)
}

#[sandboxed]
fn varnish_includes_a_fragment_that_lies_beyond_the_first_stripe() -> Result<()> {
    const ESI: &str = "set beresp.do_esi = true;";
    compare(
        |name, at| varnish_that_does(name, at, ESI),
        |name, at| varnish_with(name, at, &format!("sub vcl_backend_response {{ {ESI} }}")),
        &["page"],
        |text| format!(r#"<p>{text}<esi:include src="/mark"/>"#),
    )
}

fn a_page_that_nobody_may_store_is_fetched_once(member: Start) -> Result<()> {
    let (files, pool) = start(member)?;
    let text = files.put("/dynamic.html", 1, 2 * STRIPE)?;
    download(pool.front(), "/dynamic.html", &text)?;
    ensure!(files.sent("/dynamic.html")?.0 == 1);
    Ok(())
}
