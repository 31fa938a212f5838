//! A cache's own rules are written for whole objects, and must give the same results with stripes.

use anyhow::{Result, ensure};
use hitlane_e2e::{command::output, sandboxed};

use super::files::Files;
use super::{FLAGS, NGINX, STRIPE, nginx_by_hand_with, nginx_with, start, varnish_with};
use crate::pool::{Pool, Start, address};
use crate::sandbox::{Process, edit, write};
use crate::web::ask;

const VCL: &str = r#"
    sub vcl_backend_response {
      if (beresp.status == 200) {
        unset beresp.http.Last-Modified;
        set beresp.do_esi = bereq.url ~ "^/page";
      }
      if (bereq.url ~ "^/closed") { set beresp.status = 503; }
    }
    sub vcl_deliver {
      if (resp.status == 200 && req.url ~ "^/paid" && !req.http.X-Subscriber) { return (synth(403)); }
      if (resp.status == 200 && req.url ~ "^/own") { set resp.http.Cache-Control = "private"; }
      if (req.url ~ "^/gone") { set resp.status = 404; }
    }
    sub vcl_synth { set resp.body = "no"; return (deliver); }"#;

const LOCATIONS: &str = "
    location /account { proxy_pass http://127.0.0.2:8000; proxy_cache off; sub_filter '1 0' 'one and 0'; }
    location /missing { proxy_pass http://127.0.0.2:8000; proxy_intercept_errors on; error_page 404 /error; }
    location /routed { proxy_pass http://127.0.0.2:8000; proxy_intercept_errors on; error_page 404 =200 /error; }
    location /spa { proxy_pass http://127.0.0.2:8000; proxy_intercept_errors on; error_page 404 =200 /shell; }
    location = /error { proxy_pass http://127.0.0.2:8000; proxy_cache off; }
    location / {";

const LENGTHS: [usize; 2] = [1000, 3 * STRIPE];

/// A pool beside one plain cache.
struct Both {
    files: Files,
    pool: Pool,
    _plain: Process,
}

impl Both {
    fn start(member: Start, plain: Start) -> Result<Self> {
        let (files, pool) = start(member)?;
        let _plain = plain("plain", &address(9))?;
        Ok(Self {
            files,
            pool,
            _plain,
        })
    }

    fn varnish() -> Result<Self> {
        let member = |name: &str, at: &str| {
            let include = output(&format!("hitlane cache-config varnish {FLAGS}"))?;
            varnish_with(name, at, &(include + VCL))
        };
        Self::start(member, |name, at| varnish_with(name, at, VCL))
    }

    fn compare(&self, path: &str, more: &[(&str, &str)]) -> Result<()> {
        let essence = |front: &str| {
            let response = ask(front, "GET", path, more)?;
            let names = ["cache-control", "content-range", "last-modified"];
            let headers = names.map(|name| response.header(name).ok());
            anyhow::Ok((
                (response.status, headers, response.body.len()),
                response.body,
            ))
        };
        let ours = essence(self.pool.front())?;
        let theirs = essence(&address(9))?;
        ensure!(ours == theirs, "{path}: {:?}, not {:?}", ours.0, theirs.0);
        Ok(())
    }
}

#[sandboxed]
fn a_vcl_sees_the_status_of_the_whole_object() -> Result<()> {
    let both = Both::varnish()?;
    write("files/page.html", r#"<p><esi:include src="/mark"/>"#)?;
    both.compare("/page.html", &[("cookie", "session=1")])?;
    for name in ["paid", "own", "gone", "closed"] {
        for length in LENGTHS {
            let path = format!("/{name}{length}");
            both.files.put(&path, 1, length)?;
            for visitor in ["x-subscriber", "x-guest", "cookie"] {
                both.compare(&path, &[(visitor, "1")])?;
            }
        }
    }
    Ok(())
}

#[sandboxed]
fn varnish_stores_a_stripe_only_if_it_would_have_stored_the_object() -> Result<()> {
    let both = Both::varnish()?;
    let controls = [
        "max-age=-1",
        "max-age=60s",
        "max-age=60,max-age=0",
        "max-age=0,max-age=60",
        "public,s-maxage=-1,max-age=60",
        "max-age=0,S-MaxAge=60",
        "x-max-age=0",
    ];
    for (control, length) in controls.iter().flat_map(|it| LENGTHS.map(|n| (it, n))) {
        for version in [1, 2] {
            both.files.put(&format!("/ages{length}"), version, length)?;
            both.compare(&format!("/ages{length}?control={control}"), &[])?;
        }
    }
    Ok(())
}

#[sandboxed]
fn nginx_gives_the_whole_body_from_a_location_that_does_not_cache() -> Result<()> {
    fn text() -> Result<String> {
        edit(NGINX, "location / {", LOCATIONS)
    }
    let both = Both::start(
        |name, at| nginx_with(name, at, FLAGS, &text()?),
        |name, at| nginx_by_hand_with(name, at, None, &text()?),
    )?;
    for length in LENGTHS {
        both.files.put("/error", 1, length)?;
        both.files
            .put(&format!("/account{length}.html"), 1, length)?;
        for name in ["account", "missing", "routed"] {
            both.compare(&format!("/{name}{length}.html"), &[])?;
        }
    }
    both.files.put("/shell", 1, 3 * STRIPE)?;
    (0..3).try_for_each(|n| both.compare(&format!("/spa/{}", n / 2), &[]))?;
    ensure!(
        both.files.sent("/account1000.html")?.0 == 2,
        "once for each"
    );
    Ok(())
}
