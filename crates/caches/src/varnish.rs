//! The VCL that a member includes.

pub mod raw;

use std::{net::SocketAddr, time::Duration};

/// Varnish's own `default_ttl`.
const DEFAULT_TTL: Duration = Duration::from_secs(120);

/// What a Varnish is to do.
#[derive(Clone, Debug)]
pub struct Config {
    /// Where its agent is, if it fills.
    pub agent: Option<SocketAddr>,
    /// Letters and digits, by which it and its agent know each other.
    pub secret: String,
    /// Whether it stores stripes, which may be of any size.
    pub has_stripes: bool,
    /// Its `default_ttl`, if that has been changed. Stripes need it.
    pub default_ttl: Option<Duration>,
}

impl Config {
    /// The file to include.
    pub fn render(&self) -> String {
        let fill = self.agent.map(|agent| {
            include_str!("varnish/fill.vcl")
                .replace("@HOST@", &agent.ip().to_string())
                .replace("@PORT@", &agent.port().to_string())
                .replace("@SECRET@", &self.secret)
        });
        let seconds = self.default_ttl.unwrap_or(DEFAULT_TTL).as_secs();
        let stripes = (self.has_stripes)
            .then(|| include_str!("varnish/stripes.vcl").replace("@VALID@", &seconds.to_string()));
        Vec::from_iter(fill.into_iter().chain(stripes)).join("\n")
    }
}
