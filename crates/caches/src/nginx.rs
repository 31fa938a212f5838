//! The files that a member includes, one for each block of its configuration.

pub mod file;
mod key;
mod setup;
pub(crate) mod syntax;

use std::net::SocketAddr;

pub use key::Key;
pub use setup::Setup;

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

    /// Its name in nginx.conf.
    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Server => "server",
            Self::Location => "location",
        }
    }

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
    /// Where its agent is. nginx itself listens on the port after it.
    pub agent: SocketAddr,
    /// Letters and digits, by which its agent knows it.
    pub secret: String,
    /// Without it, nginx serves and does not fill.
    pub setup: Option<Setup>,
}

/// The agent has the last port that there is.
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
        let port = self.agent.port();
        let spare = port.checked_add(1).ok_or(NoSparePort)?;
        let host = match self.agent {
            SocketAddr::V4(address) => address.ip().to_string(),
            SocketAddr::V6(address) => format!("[{}]", address.ip()),
        };
        let mut setup = self.setup.clone();
        if let Some(setup) = setup.as_mut().filter(|_| has_stripes) {
            setup.key = setup.key.clone().for_stripes();
        }
        let setup = setup.as_ref();
        let zone = setup.and_then(|it| it.zone.as_deref());
        Ok((block.fill())
            .replace("@HOST@", &host)
            .replace("@PORT@", &port.to_string())
            .replace("@SPARE@", &spare.to_string())
            .replace("@SECRET@", &self.secret)
            .replace("@FILLING@", setup.map_or("# With no key: ", |_| ""))
            .replace("@SETUP@", &setup.map(Setup::encode).unwrap_or_default())
            .replace("@ZONED@", zone.map_or("# As in the server: ", |_| ""))
            .replace("@ZONE@", zone.unwrap_or_default())
            // The user's text goes in last, so that nothing in it is taken for a placeholder.
            .replace("@KEY@", setup.map_or("", |it| it.key.text())))
    }
}
