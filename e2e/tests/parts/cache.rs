//! Real caches in front of the [`Origin`](crate::web::Origin). Varnish and nginx run the
//! configuration in examples/.

use std::path::PathBuf;

use anyhow::{Context, Result};
use hitlane_e2e::command::{command, output};
use serde::Deserialize;

use crate::agent;
use crate::sandbox::{Process, edit, path, read, write, written};

/// Where the first member of each example's pool listens.
pub const FIRST: &str = "127.0.0.11:8080";

/// Where an injected agent writes the configuration for fill.
const INJECTED: &str = "/etc/hitlane/";

/// A file in a ConfigMap of a manifest.
pub fn configuration(manifest: &str, file: &str) -> Result<String> {
    let manifest = read(manifest)?;
    for document in serde_yaml::Deserializer::from_str(&manifest) {
        if let Some(text) = serde_json::Value::deserialize(document)?["data"][file].as_str() {
            return Ok(text.to_owned());
        }
    }
    anyhow::bail!("no {file}")
}

/// `text` with its includes pointed at what `hitlane cache-config` prints for this member.
fn with_fill_files(
    text: &str,
    name: &str,
    address: &str,
    files: &[(&str, String)],
) -> Result<String> {
    if !text.contains(INJECTED) {
        return Ok(text.into());
    }
    for (file, arguments) in files {
        let print = format!(
            "hitlane cache-config {arguments} --fill {}",
            agent::of(address)
        );
        // A cache that restarts keeps its files, and so its secret.
        let command = format!("{name}-fill/{file}.command");
        if written(&command).ok().as_ref() != Some(&print) {
            write(&format!("{name}-fill/{file}"), &output(&print)?)?;
            write(&command, &print)?;
        }
    }
    Ok(text.replace(
        INJECTED,
        &format!("{}/", path(&format!("{name}-fill")).display()),
    ))
}

/// The flags of `hitlane cache-config nginx` for the member with this configuration.
pub fn nginx_flags(name: &str, address: &str, text: &str) -> Result<String> {
    let key = text
        .split("proxy_cache_key ")
        .nth(1)
        .and_then(|it| it.split(';').next());
    let folder = nginx_objects(name, address);
    let zone = (text.split("keys_zone=").nth(1)).and_then(|it| it.split(':').next());
    Ok(format!(
        "--zone {} --key {} --cache-path {}",
        zone.context("no zone")?,
        key.context("no key")?,
        folder.display()
    ))
}

/// The folder of an nginx's `proxy_cache_path`.
pub fn nginx_objects(name: &str, address: &str) -> PathBuf {
    path(&nginx_folder(name, address)).join("objects")
}

/// The members `a`, `b` and `c` of the examples' pools.
pub fn three_members() -> Result<[Process; 3]> {
    Ok([
        member("a", FIRST)?,
        member("b", "127.0.0.12:8080")?,
        member("c", "127.0.0.13:8080")?,
    ])
}

/// An nginx that signs its answers with `X-Member`, which no part of Hitlane can get wrong.
pub fn member(name: &str, address: &str) -> Result<Process> {
    nginx_with(name, address, &[])
}

/// As [`member`], with `listen` in place of the example's `listen` line.
pub fn nginx(name: &str, address: &str, listen: &str) -> Result<Process> {
    nginx_with(name, address, &[("listen 8080;", listen)])
}

/// An nginx that stores slices of 16 KiB.
pub fn nginx_with_slices(name: &str, address: &str) -> Result<Process> {
    let slices = "slice 16k; proxy_set_header Range $slice_range; proxy_cache_lock";
    let edits = [
        ("$host$request_uri;", "$host$request_uri$slice_range;"),
        ("proxy_cache_lock", slices),
    ];
    nginx_with(name, address, &edits)
}

/// An nginx with Debian's purge module, and `more` in its location.
pub fn nginx_that_purges(name: &str, address: &str, more: &str) -> Result<Process> {
    let purge = "location = /purge { internal; proxy_cache_purge objects $host$request_uri; }";
    let module = "load_module /usr/lib/nginx/modules/ngx_http_cache_purge_module.so; events {}";
    let rule = on_purge("rewrite ^ /purge last;");
    let edits = [
        ("events {}", module),
        (
            "location / {",
            &format!("{purge} location / {{ {rule} {more}"),
        ),
    ];
    nginx_with(name, address, &edits)
}

/// A rule for an nginx's location, which deals with purges by itself.
pub fn on_purge(action: &str) -> String {
    format!("if ($request_method ~ ^(PURGE|BAN)$) {{ {action} }}")
}

/// An nginx that passes WebSockets on.
pub fn nginx_for_websockets(name: &str, address: &str) -> Result<Process> {
    let upgrade = "proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection $http_connection; \
                   proxy_cache_bypass $http_upgrade;";
    let edits = [(r#"proxy_set_header Connection "";"#, upgrade)];
    nginx_with(name, address, &edits)
}

/// The example's nginx, with each text replaced by the one beside it.
pub fn nginx_with(name: &str, address: &str, edits: &[(&str, &str)]) -> Result<Process> {
    let text = configuration("examples/nginx/3-nginx.yaml", "nginx.conf")?;
    let text = (edits.iter()).try_fold(text, |text, (from, to)| edit(&text, from, to))?;
    let text = edit(
        &text,
        "add_header X-Cache",
        &format!("add_header X-Member {name} always; add_header X-Cache"),
    )?;
    nginx_filling(name, address, &text)
}

/// An nginx with this configuration, whose includes and port are as in the example's.
pub fn nginx_filling(name: &str, address: &str, text: &str) -> Result<Process> {
    let text = text.replace("listen 8080;", &format!("listen {address};"));
    let flags = nginx_flags(name, address, &text)?;
    let part = |part| format!("nginx {flags} --part {part}");
    let files = [
        ("hitlane-http.conf", part("http")),
        ("hitlane-server.conf", part("server")),
        ("hitlane-location.conf", part("location")),
    ];
    let text = with_fill_files(&text, name, address, &files)?;
    nginx_from(name, address, &text)
}

/// An nginx with this configuration, which keeps its files under /cache.
pub fn nginx_from(name: &str, address: &str, text: &str) -> Result<Process> {
    let folder = nginx_folder(name, address);
    let text = edit(text, " /cache/", &format!(" {}/", path(&folder).display()))?;
    // It starts empty, also where it has run before.
    std::fs::remove_dir_all(path(&folder)).ok();
    write(&format!("{folder}/nginx.conf"), &text)?;
    nginx_again(name, address)
}

fn nginx_folder(name: &str, address: &str) -> String {
    format!("{name}-{}", address.replace(['[', ']', ':'], "-"))
}

/// Starts an nginx that has run before, with what it has on its disk.
pub fn nginx_again(name: &str, address: &str) -> Result<Process> {
    let mut nginx = command("nginx -e stderr -c");
    nginx.arg(path(&nginx_folder(name, address)).join("nginx.conf"));
    Process::start(
        name,
        nginx.args(["-g", "daemon off; master_process off;"]),
        address,
    )
}

/// Varnish at [`FIRST`]. `options` are added to its command line.
pub fn varnish(options: &str) -> Result<Process> {
    let vcl = configuration("examples/varnish/3-varnish.yaml", "default.vcl")?;
    varnish_with("varnish", FIRST, &vcl, options)
}

/// A Varnish that drops a URL when it is written to, and signs its responses with `X-Member`.
pub fn varnish_for_writes(name: &str, address: &str) -> Result<Process> {
    varnish_with(
        name,
        address,
        include_str!("caches/writes.vcl"),
        "-p thread_pool_min=20",
    )
}

pub fn varnish_with(name: &str, address: &str, vcl: &str, options: &str) -> Result<Process> {
    let storage = if options.contains("-s ") {
        ""
    } else {
        "-s malloc,32m"
    };
    let mut varnish = command(&format!(
        "varnishd -F -j none -i {name} -a {address} {storage} {options}"
    ));
    varnish
        .arg("-f")
        .arg(write(
            &format!("{name}.vcl"),
            &with_fill_files(vcl, name, address, &[("hitlane.vcl", "varnish".into())])?,
        )?)
        .arg("-n")
        .arg(path(name));
    Process::start(name, &mut varnish, address)
}

/// Squid at [`FIRST`].
pub fn squid() -> Result<Process> {
    squid_at("squid", FIRST)
}

pub fn squid_at(name: &str, address: &str) -> Result<Process> {
    let text = edit(include_str!("caches/squid.conf"), FIRST, address)?;
    let file = write(&format!("{name}.conf"), &text)?;
    Process::start(
        name,
        command(&format!("squid -N -d 1 -n {name} -f")).arg(file),
        address,
    )
}

/// Traffic Server at [`FIRST`].
pub fn traffic_server() -> Result<Process> {
    traffic_server_at("ats", FIRST)
}

pub fn traffic_server_at(name: &str, address: &str) -> Result<Process> {
    let folder = path(name);
    let ip = address.trim_end_matches(":8080");
    let records = edit(include_str!("caches/records.config"), "127.0.0.11", ip)?;
    write(&format!("{name}/records.config"), &records)?;
    write(
        &format!("{name}/remap.config"),
        "map / http://127.0.0.1:80/\n",
    )?;
    write(
        &format!("{name}/storage.config"),
        &format!("{} 256M\n", folder.display()),
    )?;
    std::fs::copy(
        "/etc/trafficserver/ip_allow.yaml",
        folder.join("ip_allow.yaml"),
    )?;
    let mut server = command("traffic_server");
    for setting in ["CONFIG_DIR", "LOCAL_STATE_DIR", "LOG_LOGFILE_DIR"] {
        server.env(format!("PROXY_CONFIG_{setting}"), &folder);
    }
    Process::start(name, &mut server, address)
}

/// A Varnish with no VCL but its backend and `rules`.
pub fn varnish_that(name: &str, address: &str, rules: &str) -> Result<Process> {
    let vcl = format!(r#"vcl 4.1; backend default {{ .host = "127.0.0.1"; }} {rules}"#);
    varnish_with(name, address, &vcl, "-p thread_pool_min=20")
}

/// Makes a certificate for `cache.test` and for [`FIRST`], and gives it as a quoted string.
pub fn certificate() -> Result<String> {
    let folder = path("").display().to_string();
    output(&format!(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=cache.test \
         -addext subjectAltName=DNS:cache.test,IP:127.0.0.11 -addext basicConstraints=critical,CA:FALSE \
         -keyout {folder}tls.key -out {folder}tls.crt"
    ))?;
    Ok(serde_json::to_string(&written("tls.crt")?)?)
}

/// nginx's directives to serve HTTPS with the [`certificate`].
pub fn listen_with_tls(address: &str) -> String {
    let folder = path("").display().to_string();
    format!(
        "listen {address} ssl; ssl_certificate {folder}tls.crt; ssl_certificate_key {folder}tls.key;"
    )
}
