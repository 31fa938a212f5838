//! `hitlane cache-config`: what a cache needs in order to fill from other members, and to store stripes.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::ValueEnum;
use hitlane_caches::nginx::{self, Block, Key};
use hitlane_caches::varnish;
use hitlane_crds::names::FILL_PORT;
use hitlane_crds::pool::Size;
use hitlane_routing::settings::Stripes;

use crate::local::address;
use crate::output;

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

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    Http,
    Server,
    Location,
}

fn stripe_size(text: &str) -> Result<u64, String> {
    let size = Some(Size(text.into()).bytes()?).filter(|size| Stripes::SIZES.contains(size));
    size.ok_or_else(|| "a stripe is from 4Ki to 1Gi".into())
}

/// Prints the configuration.
pub fn run(args: Args) -> anyhow::Result<()> {
    let usual = (Ipv4Addr::LOCALHOST, FILL_PORT).into();
    let fill = args.fill.or(args.stripes.is_none().then_some(usual));
    let listener = fill.unwrap_or(usual);
    ensure!(
        listener.port() != 0 && !listener.ip().is_unspecified(),
        "--fill {listener}: give the address that the cache connects to, such as {usual}"
    );
    output::print(match args.cache {
        Cache::Varnish => {
            let has_use = args.valid.is_none() || (args.stripes.is_some() && !args.ignores_headers);
            ensure!(
                args.part.is_none() && args.key.is_none() && has_use,
                "--key, --part, --ignores-headers and, without --stripes, --valid are for nginx"
            );
            let config = varnish::Config {
                listener: fill,
                has_stripes: args.stripes.is_some(),
                default_ttl: args.valid,
            };
            config.render()
        }
        Cache::Nginx => {
            ensure!(
                fill.is_some() || args.valid.is_none(),
                "--valid is for fill: add --fill {usual}"
            );
            if fill.is_some() && args.key.is_none() {
                eprintln!("warning: nginx will not fill: add --key with your proxy_cache_key");
            }
            let config = nginx::Config {
                fill: fill.map(|listener| nginx::Fill {
                    listener,
                    key: args.key,
                    valid: args.valid.unwrap_or_default(),
                    ignores_headers: args.ignores_headers,
                }),
                stripe_size: args.stripes,
            };
            let blocks: &[Block] = match args.part {
                None => &Block::ALL,
                Some(Part::Http) => &[Block::Http],
                Some(Part::Server) => &[Block::Server],
                Some(Part::Location) => &[Block::Location],
            };
            config.render(blocks).context("--fill")?
        }
    })
}
