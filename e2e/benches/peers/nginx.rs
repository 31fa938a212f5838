//! Real nginx, set up for fill.

use std::{fs, net::SocketAddr};

use anyhow::Result;
use hitlane_e2e::command::output;
use tempfile::TempDir;

use crate::process::{self, LOAD_CORE, Process};
use crate::proxy::AGENT;

pub fn start(files: &TempDir, address: SocketAddr, origin: SocketAddr) -> Result<Process> {
    let work = files.path().join(address.port().to_string());
    fs::create_dir(&work)?;
    let work = work.display();
    let flags = format!("--fill {AGENT} --key $host$request_uri --cache-path {work}/objects");
    let part = |part: &str| output(&format!("hitlane cache-config nginx {flags} --part {part}"));
    let text = format!(
        "daemon off; user root; pid {work}/pid; events {{}}
        http {{
          access_log off;
          proxy_cache_path {work}/objects levels=1:2 keys_zone=objects:160m inactive=1h use_temp_path=off;
          upstream origin {{ server {origin}; keepalive 16; }}
          {}
          server {{
            listen {address};
            proxy_cache objects;
            proxy_cache_key $host$request_uri;
            proxy_cache_valid 1h;
            {}
            location / {{
              proxy_pass http://origin;
              proxy_http_version 1.1;
              proxy_set_header Connection '';
              add_header X-Cache $upstream_cache_status;
              {}
            }}
          }}
        }}",
        part("http")?,
        part("server")?,
        part("location")?
    );
    fs::write(format!("{work}/nginx.conf"), text)?;
    let process = Process::start(LOAD_CORE, &format!("nginx -e stderr -c {work}/nginx.conf"))?;
    process::wait("nginx", || process::serves(address))?;
    Ok(process)
}
