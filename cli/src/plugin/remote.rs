//! Gives a [`Command`] to a pool's proxies: through a port-forward, or at an `--admin` address.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use hitlane_routing::PoolName;
use hitlane_sidecar::commands::{Call, Command, HOST};
use http::{Request, StatusCode, header};
use http_body_util::{BodyExt, Limited};
use hyper_util::rt::TokioIo;
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, Client, ResourceExt, api::ListParams};
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::{Backend, View, explain, sidecars::Proxy};

const MAX_BYTES: usize = 8 << 20;

/// Longer than a purge or a round of `top` may take.
const WITHIN: Duration = Duration::from_secs(150);

/// One proxy, and the pool to ask it about.
pub(super) struct Remote {
    way: Way,
    pool: Option<String>,
}

enum Way {
    Admin(SocketAddr),
    Pod(Box<Api<Pod>>, String, u16),
}

/// The pool's running proxies in its own namespace, or else in any.
pub(super) async fn all(view: &View, pool: &PoolName) -> anyhow::Result<Vec<Remote>> {
    let client = match &view.backend {
        Backend::Local(address) => return Ok(vec![Remote::at(*address, Some(pool.to_string()))]),
        Backend::Cluster(client) => client,
    };
    let running = ListParams::default().fields("status.phase=Running");
    let own = Api::namespaced(client.clone(), &pool.namespace)
        .list(&running)
        .await;
    let mut all = of_pods(client, &own.map_err(explain)?.items, pool);
    if all.is_empty()
        && let Ok(others) = Api::all(client.clone()).list(&running).await
    {
        all = of_pods(client, &others.items, pool);
    }
    ensure!(
        !all.is_empty(),
        "no sidecar or gateway of {pool} is running in a namespace that you may list"
    );
    Ok(all)
}

pub(super) async fn one(view: &View, pool: &PoolName) -> anyhow::Result<Remote> {
    Ok(all(view, pool).await?.swap_remove(0))
}

/// The newest first, as a pod from before an upgrade takes no commands.
fn of_pods(client: &Client, pods: &[Pod], pool: &PoolName) -> Vec<Remote> {
    let mut proxies = Vec::from_iter(
        pods.iter()
            .filter_map(Proxy::of)
            .filter(|it| it.serves(pool)),
    );
    proxies.sort_by_key(|it| std::cmp::Reverse((it.is_ready, it.pod.creation_timestamp())));
    let remote = |it: &Proxy<'_>| {
        let pods = Api::namespaced(client.clone(), &it.pod.namespace().unwrap_or_default());
        Remote {
            way: Way::Pod(Box::new(pods), it.pod.name_any(), it.port as u16),
            pool: Some(pool.to_string()),
        }
    };
    proxies.iter().map(remote).collect()
}

impl Remote {
    pub(super) fn at(admin: SocketAddr, pool: Option<String>) -> Self {
        let way = Way::Admin(admin);
        Self { way, pool }
    }

    /// What the proxy responds, whatever a purge's status.
    pub(super) async fn call<T: DeserializeOwned>(&self, command: Command) -> anyhow::Result<T> {
        let pool = self.pool.clone();
        let body = serde_json::to_string(&Call { pool, command })?;
        let exchange = async {
            let (status, body) = match &self.way {
                Way::Admin(address) => post(TcpStream::connect(address).await?, body).await?,
                Way::Pod(pods, name, port) => {
                    let forward = pods.portforward(name, &[*port]).await;
                    let mut forward =
                        forward.context("you need get and create on pods/portforward")?;
                    post(
                        forward.take_stream(*port).context("it has no such port")?,
                        body,
                    )
                    .await?
                }
            };
            serde_json::from_slice(&body).map_err(|_| match status {
                StatusCode::NOT_FOUND => anyhow!("it is of an earlier release, so restart it"),
                _ => anyhow!("{}", String::from_utf8_lossy(&body).trim_end()),
            })
        };
        let result = tokio::time::timeout(WITHIN, exchange).await;
        (result.unwrap_or_else(|_| Err(anyhow!("it does not respond")))).with_context(
            || match &self.way {
                Way::Admin(address) => format!("the process with --admin {address}"),
                Way::Pod(_, name, _) => format!("pod {name}"),
            },
        )
    }
}

async fn post(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    body: String,
) -> anyhow::Result<(StatusCode, Bytes)> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let request = Request::post("/command")
        .header(header::HOST, HOST)
        .body(body)?;
    let (head, body) = sender.send_request(request).await?.into_parts();
    let body = Limited::new(body, MAX_BYTES).collect().await;
    Ok((
        head.status,
        body.map_err(|error| anyhow!(error))?.to_bytes(),
    ))
}
