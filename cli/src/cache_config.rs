//! `hitlane cache-config`: what a cache needs in order to fill from other members.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::ValueEnum;
use hitlane_crds::names::FILL_PORT;

use crate::local::address;
use crate::output;

const EXAMPLES: &str = "\
Examples:
  hitlane cache-config varnish > hitlane.vcl
  hitlane cache-config nginx --part location > hitlane-location.conf
  hitlane cache-config nginx --part server --valid 10m > hitlane-server.conf";

/// The command line of `hitlane cache-config`.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The kind of cache
    cache: Cache,
    /// Where the fill listener is. nginx also listens on the port after it
    #[arg(long, value_name = "ADDR", value_parser = address, default_value_t = (Ipv4Addr::LOCALHOST, FILL_PORT).into())]
    fill: SocketAddr,
    /// For nginx, print only the part that goes in this block [default: all three]
    #[arg(long)]
    part: Option<Part>,
    /// For nginx, the shortest proxy_cache_valid for a 200. Without it, an object that states no lifetime is not filled
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    valid: Option<Duration>,
    /// For nginx, say that proxy_ignore_headers leaves all lifetimes to proxy_cache_valid
    #[arg(long, requires = "valid")]
    ignores_headers: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Cache {
    Varnish,
    Nginx,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    Http,
    Server,
    Location,
}

const VARNISH: &str = include_str!("cache_config/varnish.vcl");
const NGINX: [(Part, &str); 3] = [
    (Part::Http, include_str!("cache_config/nginx-http.conf")),
    (Part::Server, include_str!("cache_config/nginx-server.conf")),
    (
        Part::Location,
        include_str!("cache_config/nginx-location.conf"),
    ),
];

/// Prints the configuration.
pub fn run(args: Args) -> anyhow::Result<()> {
    let (ip, port) = (args.fill.ip(), args.fill.port());
    ensure!(
        port != 0 && !ip.is_unspecified(),
        "--fill {}: give the address that the cache connects to, such as 127.0.0.1:{FILL_PORT}",
        args.fill
    );
    let text = match args.cache {
        Cache::Varnish => {
            ensure!(
                args.part.is_none() && args.valid.is_none(),
                "--part and --valid are for nginx"
            );
            VARNISH.replace("@HOST@", &ip.to_string())
        }
        Cache::Nginx => {
            let spare = (port.checked_add(1)).context("--fill: nginx needs the next port too")?;
            let is_wanted = |(part, _): &(Part, &str)| args.part.is_none_or(|only| only == *part);
            let parts: Vec<_> = NGINX
                .into_iter()
                .filter(is_wanted)
                .map(|(_, it)| it)
                .collect();
            let only = if args.ignores_headers { "=" } else { "" };
            let valid = format!("{only}{}", args.valid.unwrap_or_default().as_secs());
            let host = if ip.is_ipv6() {
                format!("[{ip}]")
            } else {
                ip.to_string()
            };
            (parts.join("\n").replace("@HOST@", &host))
                .replace("@SPARE@", &spare.to_string())
                .replace("@VALID@", &valid)
        }
    };
    output::print(text.replace("@PORT@", &port.to_string()))
}
