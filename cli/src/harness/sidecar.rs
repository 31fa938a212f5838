//! The real proxy, fed over real xDS.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use hitlane_routing::{Key, PoolName};
use hitlane_sidecar::{Follower, Options, Proxy};
use hitlane_xds::ClientConfig;
use tokio::net::TcpListener;
use tokio::time::{sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

/// A sidecar for one pool, in this process.
pub struct Sidecar {
    proxy: Proxy,
    address: SocketAddr,
    _follower: Follower,
    _stop: DropGuard,
}

impl Sidecar {
    /// Listens on a free loopback port, once the operator in `config` has sent the pool's table.
    /// The client's name seeds its router, so each sidecar draws its own numbers, the same in every run.
    pub async fn start(config: ClientConfig, pool: PoolName) -> anyhow::Result<Self> {
        let proxy = Proxy::new(
            pool,
            Options {
                zone: config.zone.clone(),
                seed: Some(Key::of_name(config.client_id.as_bytes()).content),
                ..Options::default()
            },
        );
        let follower = proxy.follow(config, Default::default());
        let first_table = async {
            while proxy.table().is_none() {
                sleep(Duration::from_millis(5)).await;
            }
        };
        timeout(Duration::from_secs(30), first_table)
            .await
            .context("the sidecar got no table")?;
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let address = listener.local_addr()?;
        let stop = CancellationToken::new();
        let serving = proxy.clone();
        let stopped = stop.clone();
        tokio::spawn(async move { serving.serve(listener, stopped).await });
        Ok(Self {
            proxy,
            address,
            _follower: follower,
            _stop: stop.drop_guard(),
        })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The proxy itself.
    pub fn proxy(&self) -> &Proxy {
        &self.proxy
    }
}
