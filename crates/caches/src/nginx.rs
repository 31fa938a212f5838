//! The files that a member includes, one for each block of its configuration.

mod key;

use std::{net::SocketAddr, time::Duration};

pub use key::Key;

/// A block of nginx's configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Block {
    /// `http`.
    Http,
    /// Each `server` that caches.
    Server,
    /// Each `location` that proxies.
    Location,
}

impl Block {
    /// The outermost first.
    pub const ALL: [Self; 3] = [Self::Http, Self::Server, Self::Location];

    fn fill(self) -> &'static str {
        match self {
            Self::Http => include_str!("nginx/fill-http.conf"),
            Self::Server => include_str!("nginx/fill-server.conf"),
            Self::Location => include_str!("nginx/fill-location.conf"),
        }
    }

    fn stripes(self) -> &'static str {
        match self {
            Self::Http => include_str!("nginx/stripes-http.conf"),
            Self::Server => include_str!("nginx/stripes-server.conf"),
            Self::Location => include_str!("nginx/stripes-location.conf"),
        }
    }
}

/// What an nginx is to do.
#[derive(Clone)]
pub struct Config {
    /// Set if it fills.
    pub fill: Option<Fill>,
    /// The bytes of a stripe, if it stores stripes.
    pub stripe_size: Option<u64>,
}

/// What fill must know of an nginx.
#[derive(Clone)]
pub struct Fill {
    /// Where its fill listener is. nginx itself listens on the port after it.
    pub listener: SocketAddr,
    /// Without it, nginx serves and does not fill.
    pub key: Option<Key>,
    /// Its shortest `proxy_cache_valid` for a 200, or zero.
    pub valid: Duration,
    /// Whether `proxy_ignore_headers` leaves all lifetimes to `proxy_cache_valid`.
    pub ignores_headers: bool,
}

/// The listener has the last port that there is.
#[derive(Debug, thiserror::Error)]
#[error("nginx needs the next port too")]
pub struct NoSparePort;

impl Config {
    /// The text for these blocks, in their order.
    pub fn render(&self, blocks: &[Block]) -> Result<String, NoSparePort> {
        let mut texts = Vec::new();
        for block in blocks {
            if let Some(fill) = &self.fill {
                texts.push(fill.render(*block, self.stripe_size.is_some())?);
            }
            if let Some(size) = self.stripe_size {
                texts.push(
                    block
                        .stripes()
                        .replace("@SIZE@", &format!("{}k", size >> 10)),
                );
            }
        }
        Ok(texts.join("\n"))
    }
}

impl Fill {
    fn render(&self, block: Block, has_stripes: bool) -> Result<String, NoSparePort> {
        let port = self.listener.port();
        let spare = port.checked_add(1).ok_or(NoSparePort)?;
        let host = match self.listener {
            SocketAddr::V4(address) => address.ip().to_string(),
            SocketAddr::V6(address) => format!("[{}]", address.ip()),
        };
        let only = if self.ignores_headers { "=" } else { "" };
        let text = (block.fill())
            .replace("@HOST@", &host)
            .replace("@PORT@", &port.to_string())
            .replace("@SPARE@", &spare.to_string())
            .replace("@VALID@", &format!("{only}{}", self.valid.as_secs()));
        // The user's text goes in last, so that nothing in it is taken for a placeholder.
        Ok(key::insert(&text, self.key.as_ref(), has_stripes))
    }
}
