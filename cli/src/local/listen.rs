//! Addresses on the command line.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::Context;
use hitlane_routing::PoolName;
use tokio::net::TcpListener;

/// A `--listen`.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Listen {
    /// `None` is the first pool in the manifests.
    pub pool: Option<PoolName>,
    pub address: SocketAddr,
}

impl Listen {
    /// Where an injected sidecar serves its first pool.
    pub const DEFAULT: Self = Self {
        pool: None,
        address: SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 15080),
    };

    /// `ADDR` or `POOL=ADDR`.
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        Ok(match text.split_once('=') {
            Some((pool, rest)) => Self {
                pool: Some(pool.parse()?),
                address: address(rest)?,
            },
            None => Self {
                pool: None,
                address: address(text)?,
            },
        })
    }
}

/// `IP:PORT`, or `localhost:PORT`.
pub(crate) fn address(text: &str) -> anyhow::Result<SocketAddr> {
    let text = text
        .strip_prefix("localhost:")
        .map_or(text.to_owned(), |port| format!("127.0.0.1:{port}"));
    text.parse()
        .context("expected IP:PORT, such as 127.0.0.1:15080 or [::1]:15080")
}

/// Binds, and logs the port: with port 0 that is the only way to learn it.
pub(super) fn bind(flag: &str, what: &str, address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listener = hitlane_sidecar::run::bind(address, flag)?;
    tracing::info!("serving {what} on {}", listener.local_addr()?);
    Ok(listener)
}
