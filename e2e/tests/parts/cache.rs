//! Real caches in front of the [`Origin`](crate::web::Origin). Varnish and nginx run the
//! configuration in examples/.

use anyhow::{Context, Result};
use serde::Deserialize;

use crate::sandbox::{Process, command, edit, path, read, write};

/// Where the first member of each example's pool listens.
pub const FIRST: &str = "127.0.0.11:8080";

/// A file in the ConfigMap at the top of a manifest.
fn configuration(manifest: &str, file: &str) -> Result<String> {
    let manifest = read(manifest)?;
    let first = serde_yaml::Deserializer::from_str(&manifest)
        .next()
        .context("a document")?;
    let map = serde_json::Value::deserialize(first)?;
    Ok(map["data"][file]
        .as_str()
        .with_context(|| format!("no {file}"))?
        .to_owned())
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
    nginx(name, address, &format!("listen {address};"))
}

/// As [`member`], with `listen` in place of the example's `listen` line.
pub fn nginx(name: &str, address: &str, listen: &str) -> Result<Process> {
    let folder = format!("{name}-{}", address.replace(['[', ']', ':'], "-"));
    let text = configuration("examples/nginx/2-nginx.yaml", "nginx.conf")?;
    let text = edit(&text, " /cache/", &format!(" {}/", path(&folder).display()))?;
    let text = edit(&text, "listen 8080;", listen)?;
    let text = edit(
        &text,
        "proxy_cache objects;",
        &format!("proxy_cache objects; add_header X-Member {name};"),
    )?;
    let mut nginx = command("nginx -e stderr -c");
    nginx.arg(write(&format!("{folder}/nginx.conf"), &text)?);
    Process::start(
        name,
        nginx.args(["-g", "daemon off; master_process off;"]),
        address,
    )
}

/// Varnish at [`FIRST`]. `options` are added to its command line.
pub fn varnish(options: &str) -> Result<Process> {
    let vcl = configuration("examples/varnish/2-varnish.yaml", "default.vcl")?;
    let mut varnish = command(&format!(
        "varnishd -F -j none -a {FIRST} -s malloc,32m {options}"
    ));
    varnish
        .arg("-f")
        .arg(write("default.vcl", &vcl)?)
        .arg("-n")
        .arg(path("varnish"));
    Process::start("varnish", &mut varnish, FIRST)
}

/// Squid at [`FIRST`].
pub fn squid() -> Result<Process> {
    let file = write("squid.conf", include_str!("caches/squid.conf"))?;
    Process::start("squid", command("squid -N -d 1 -f").arg(file), FIRST)
}

/// Traffic Server at [`FIRST`].
pub fn traffic_server() -> Result<Process> {
    let folder = path("ats");
    write("ats/records.config", include_str!("caches/records.config"))?;
    write("ats/remap.config", "map / http://127.0.0.1:80/\n")?;
    write(
        "ats/storage.config",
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
    Process::start("traffic_server", &mut server, FIRST)
}
