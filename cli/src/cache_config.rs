//! `hitlane cache-config`: what a cache needs in order to fill from other members, and to store stripes.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::ValueEnum;
use hitlane_crds::names::FILL_PORT;
use hitlane_crds::pool::Size;
use hitlane_routing::settings::Stripes;

use crate::local::address;
use crate::output;

mod key;

use key::Key;

const EXAMPLES: &str = "\
Examples:
  hitlane cache-config varnish > hitlane.vcl
  hitlane cache-config nginx --key '$host$request_uri' --part http > hitlane-http.conf
  hitlane cache-config nginx --key '$host$request_uri' --part server --valid 10m > hitlane-server.conf
  hitlane cache-config varnish --stripes 8Mi --fill 127.0.0.1:15077 > hitlane.vcl";

/// The command line of `hitlane cache-config`.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The kind of cache
    cache: Cache,
    /// Where the fill listener is. nginx also listens on the port after it [default: 127.0.0.1:15077, or no fill with --stripes]
    #[arg(long, value_name = "ADDR", value_parser = address)]
    fill: Option<SocketAddr>,
    /// Store stripes of this size, the pool's spec.stripes.size
    #[arg(long, value_name = "SIZE", value_parser = stripe_size)]
    stripes: Option<u64>,
    /// For nginx, your proxy_cache_key, exactly and in single quotes. Without it, nginx does not fill
    #[arg(long, value_name = "EXPR")]
    key: Option<Key>,
    /// For nginx, print only the part that goes in this block [default: all three]
    #[arg(long)]
    part: Option<Part>,
    /// For nginx, the shortest proxy_cache_valid for a 200. Without it, an object that states no lifetime is not filled.
    /// For Varnish with --stripes, your default_ttl if it is not 2m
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

/// One feature's configuration: Varnish's, and nginx's in the order of [`Part`].
struct Texts(&'static str, [&'static str; 3]);

const FILL: Texts = Texts(
    include_str!("cache_config/varnish.vcl"),
    [
        include_str!("cache_config/nginx-http.conf"),
        include_str!("cache_config/nginx-server.conf"),
        include_str!("cache_config/nginx-location.conf"),
    ],
);

const STRIPES: Texts = Texts(
    include_str!("cache_config/stripes.vcl"),
    [
        include_str!("cache_config/stripes-http.conf"),
        include_str!("cache_config/stripes-server.conf"),
        include_str!("cache_config/stripes-location.conf"),
    ],
);

/// Varnish's own `default_ttl`.
const DEFAULT_TTL: Duration = Duration::from_secs(120);

fn stripe_size(text: &str) -> Result<u64, String> {
    let size = Some(Size(text.into()).bytes()?).filter(|size| Stripes::SIZES.contains(size));
    size.ok_or_else(|| "a stripe is from 4Ki to 1Gi".into())
}

/// Prints the configuration.
pub fn run(args: Args) -> anyhow::Result<()> {
    let usual = (Ipv4Addr::LOCALHOST, FILL_PORT).into();
    let fill = args.fill.or(args.stripes.is_none().then_some(usual));
    let listener = fill.unwrap_or(usual);
    let (ip, port) = (listener.ip(), listener.port());
    ensure!(
        port != 0 && !ip.is_unspecified(),
        "--fill {listener}: give the address that the cache connects to, such as {usual}"
    );
    let features = [fill.map(|_| FILL), args.stripes.map(|_| STRIPES)];
    let features = features.iter().flatten();
    let text = match args.cache {
        Cache::Varnish => {
            let has_use = args.valid.is_none() || (args.stripes.is_some() && !args.ignores_headers);
            ensure!(
                args.part.is_none() && args.key.is_none() && has_use,
                "--key, --part, --ignores-headers and, without --stripes, --valid are for nginx"
            );
            let valid = args.valid.unwrap_or(DEFAULT_TTL).as_secs();
            let texts: Vec<_> = features.map(|texts| texts.0).collect();
            (texts.join("\n").replace("@HOST@", &ip.to_string()))
                .replace("@VALID@", &valid.to_string())
        }
        Cache::Nginx => {
            ensure!(
                fill.is_some() || args.valid.is_none(),
                "--valid is for fill: add --fill {usual}"
            );
            if fill.is_some() && args.key.is_none() {
                eprintln!("warning: nginx will not fill: add --key with your proxy_cache_key");
            }
            let spare = (port.checked_add(1)).context("--fill: nginx needs the next port too")?;
            let parts = (0..3).filter(|&part| args.part.is_none_or(|only| only as usize == part));
            let texts = parts.flat_map(|part| features.clone().map(move |texts| texts.1[part]));
            let only = if args.ignores_headers { "=" } else { "" };
            let valid = format!("{only}{}", args.valid.unwrap_or_default().as_secs());
            let host = if ip.is_ipv6() {
                format!("[{ip}]")
            } else {
                ip.to_string()
            };
            let size = format!("{}k", args.stripes.unwrap_or(0) >> 10);
            (texts
                .collect::<Vec<_>>()
                .join("\n")
                .replace("@HOST@", &host))
            .replace("@SPARE@", &spare.to_string())
            .replace("@VALID@", &valid)
            .replace("@SIZE@", &size)
        }
    };
    let text = text.replace("@PORT@", &port.to_string());
    // The user's text goes in last, so that nothing in it is taken for a placeholder.
    output::print(key::insert(
        &text,
        args.key.as_ref(),
        args.stripes.is_some(),
    ))
}
