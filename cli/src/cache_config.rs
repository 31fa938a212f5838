//! `hitlane cache-config`: what a cache needs in order to fill from other members, and to store stripes.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::ValueEnum;
use hitlane_caches::nginx::{self, Block, Key};
use hitlane_caches::varnish;
use hitlane_crds::pool::Size;
use hitlane_routing::settings::Stripes;
use hitlane_upstream::agent::AGENT_PORT;

use crate::local::address;
use crate::output;

const EXAMPLES: &str = "\
Examples:
  hitlane cache-config varnish > hitlane.vcl
  hitlane cache-config nginx --key '$host$request_uri' --cache-path /var/cache/nginx --part http > hitlane-http.conf
  hitlane cache-config varnish --stripes 8Mi --fill 127.0.0.1:15077 > hitlane.vcl";

/// The command line of `hitlane cache-config`.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The kind of cache
    cache: Cache,
    /// Where the agent is. nginx also listens on the port after it [default: 127.0.0.1:15077, or no fill with --stripes]
    #[arg(long, value_name = "ADDR", value_parser = address)]
    fill: Option<SocketAddr>,
    /// Store stripes of this size, the pool's spec.stripes.size
    #[arg(long, value_name = "SIZE", value_parser = stripe_size)]
    stripes: Option<u64>,
    /// For nginx, your proxy_cache_key, exactly and in single quotes. Without it, nginx does not fill
    #[arg(long, value_name = "EXPR")]
    key: Option<Key>,
    /// For nginx, the folder of your proxy_cache_path. Without it, nginx does not fill
    #[arg(long, value_name = "DIR", value_parser = absolute)]
    cache_path: Option<PathBuf>,
    /// For nginx, the name of your keys_zone. Give it if proxy_cache stands in a location, so that errors can be purged
    #[arg(long, value_name = "NAME", requires = "cache_path", value_parser = nginx::Setup::zone)]
    zone: Option<String>,
    /// For nginx, print only the part that goes in this block [default: all three]
    #[arg(long)]
    part: Option<Part>,
    /// For Varnish with --stripes, your default_ttl if it is not 2m
    #[arg(long, value_name = "DURATION", requires = "stripes", value_parser = humantime::parse_duration)]
    valid: Option<Duration>,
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

fn absolute(text: &str) -> Result<PathBuf, &'static str> {
    (Some(PathBuf::from(text)).filter(|it| it.is_absolute())).ok_or("give the whole path, from /")
}

fn stripe_size(text: &str) -> Result<u64, String> {
    let size = Some(Size(text.into()).bytes()?).filter(|size| Stripes::SIZES.contains(size));
    size.ok_or_else(|| "a stripe is from 4Ki to 1Gi".into())
}

/// Prints the configuration.
pub fn run(args: Args) -> anyhow::Result<()> {
    let usual = (Ipv4Addr::LOCALHOST, AGENT_PORT).into();
    let fill = args.fill.or(args.stripes.is_none().then_some(usual));
    let agent = fill.unwrap_or(usual);
    ensure!(
        agent.port() != 0 && !agent.ip().is_unspecified(),
        "--fill {agent}: give the address that the cache connects to, such as {usual}"
    );
    let secret = format!("{:032x}", rand::random::<u128>());
    output::print(match args.cache {
        Cache::Varnish => {
            ensure!(
                args.part.is_none() && args.key.is_none() && args.cache_path.is_none(),
                "--key, --cache-path and --part are for nginx"
            );
            let config = varnish::Config {
                agent: fill,
                secret,
                has_stripes: args.stripes.is_some(),
                default_ttl: args.valid,
            };
            config.render()
        }
        Cache::Nginx => {
            ensure!(args.valid.is_none(), "--valid is for Varnish");
            let setup = (args.key.zip(args.cache_path)).map(|(key, folder)| nginx::Setup {
                key,
                folder,
                zone: args.zone,
            });
            if fill.is_some() && setup.is_none() {
                eprintln!(
                    "warning: nginx will not fill: give --key with your proxy_cache_key, and --cache-path"
                );
            }
            let config = nginx::Config {
                fill: fill.map(|agent| nginx::Fill {
                    agent,
                    secret,
                    setup,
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
