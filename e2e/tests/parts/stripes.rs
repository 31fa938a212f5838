//! Stripes, on real Varnish and nginx with the configuration that `hitlane cache-config` prints.

mod clients;
mod faults;
mod files;
mod filters;
mod layouts;
mod origins;
mod responses;
mod rules;
mod sharing;
mod stalls;

pub use files::Files;

use anyhow::{Result, ensure};
use hitlane_e2e::command::output;

use crate::cache;
use crate::pool::{AGENT, Pool, Start};
use crate::sandbox::{Process, edit};
use crate::web::ask;

/// Large enough to be spliced.
const STRIPE: usize = 256 << 10;
const SPEC: &str = "{stripes: {size: 256Ki}}";
const FLAGS: &str = "--stripes 256Ki --fill 127.0.0.1:15077";

const NGINX: &str = include_str!("caches/stripes.conf");

pub fn nginx(name: &str, address: &str) -> Result<Process> {
    nginx_for(name, address, FLAGS)
}

pub fn nginx_with_no_purge_rule(name: &str, address: &str) -> Result<Process> {
    let text = edit(NGINX, "rewrite ^ /purge last;", "")?;
    nginx_with(name, address, FLAGS, &text)
}

fn nginx_for(name: &str, address: &str, flags: &str) -> Result<Process> {
    nginx_with(name, address, flags, NGINX)
}

fn nginx_with(name: &str, address: &str, flags: &str, text: &str) -> Result<Process> {
    let mut text = edit(text, "8080", address)?;
    let key = cache::nginx_flags(name, address, NGINX)?;
    for part in ["http", "server", "location"] {
        let key = if flags.contains("--fill") { &*key } else { "" };
        let print = format!("hitlane cache-config nginx {flags} {key} --part {part}");
        let printed = output(&print)?;
        text = edit(&text, &format!("#{part}"), &printed)?;
    }
    cache::nginx_from(name, address, &text)
}

/// An nginx as its own manual has it, with slices of this size, or with none.
fn nginx_by_hand(name: &str, address: &str, slice: Option<&str>) -> Result<Process> {
    nginx_by_hand_with(name, address, slice, NGINX)
}

fn nginx_by_hand_with(
    name: &str,
    address: &str,
    slice: Option<&str>,
    text: &str,
) -> Result<Process> {
    let mut text = edit(text, "8080", address)?;
    if let Some(size) = slice {
        text = edit(&text, "#server", &format!("slice {size};"))?;
        text = edit(&text, "#location", "proxy_set_header Range $slice_range;")?;
    }
    let text = edit(
        &text,
        "$hitlane_stripe",
        slice.map_or("", |_| "$slice_range"),
    )?;
    cache::nginx_from(name, address, &text)
}

pub fn varnish(name: &str, address: &str) -> Result<Process> {
    varnish_with(
        name,
        address,
        &output(&format!("hitlane cache-config varnish {FLAGS}"))?,
    )
}

/// With the generated settings, and then this in `vcl_backend_response`.
fn varnish_that_does(name: &str, address: &str, lines: &str) -> Result<Process> {
    let generated = output(&format!("hitlane cache-config varnish {FLAGS}"))?;
    varnish_with(
        name,
        address,
        &format!("{generated}\nsub vcl_backend_response {{ {lines} }}"),
    )
}

/// A Varnish with `Range` in its hash.
fn varnish_by_hand(name: &str, address: &str) -> Result<Process> {
    let vcl = r#"
        sub vcl_recv { set req.http.Stripe = req.http.Range; unset req.http.Range; }
        sub vcl_hash { hash_data(req.http.Stripe); }
        sub vcl_backend_fetch { if (bereq.http.Stripe != "") { set bereq.http.Range = bereq.http.Stripe; } }
        sub vcl_backend_response { set beresp.ttl = 1h; set beresp.http.Part = beresp.http.Content-Range;
            unset beresp.http.Content-Range; }
        sub vcl_deliver { if (resp.status == 206) { set resp.http.Content-Range = resp.http.Part; } }"#;
    varnish_with(name, address, vcl)
}

fn varnish_with(name: &str, address: &str, more: &str) -> Result<Process> {
    let vcl = format!(
        "vcl 4.1;\nbackend default {{ .host = \"127.0.0.2\"; .port = \"8000\"; }}\n{more}\n\
         sub vcl_recv {{ if (req.method == \"PURGE\") {{ return (purge); }} }}\n"
    );
    cache::varnish_with(name, address, &vcl, "-p thread_pool_min=100")
}

/// The origin, and four members with one sidecar.
fn start(member: Start) -> Result<(Files, Pool)> {
    let files = Files::start()?;
    Ok((files, Pool::new(SPEC, AGENT)?.with(member, 4, 1)?))
}

/// A GET that must give `text`.
fn download(front: &str, path: &str, text: &str) -> Result<()> {
    let response = ask(front, "GET", path, &[])?;
    ensure!(response.status == 200, "{path}: {}", response.status);
    ensure!(response.body == text, "{path} has other bytes");
    Ok(())
}
