//! Serves a handler on the pod's port.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use anyhow::Result;
use bytes::Bytes;
use hitlane_e2e::testbed::PORT;
use http::{Request, Response};
use http_body_util::Full;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

pub type Reply = Result<Response<Full<Bytes>>>;

/// Serves until SIGTERM, which a container's first process must handle itself.
pub async fn serve<S, F>(handle: fn(Arc<S>, Request<Incoming>) -> F) -> Result<()>
where
    S: Default + Send + Sync + 'static,
    F: Future<Output = Reply> + Send + 'static,
{
    let listener = match TcpListener::bind((Ipv6Addr::UNSPECIFIED, PORT)).await {
        Ok(both_families) => both_families,
        Err(_) => TcpListener::bind((Ipv4Addr::UNSPECIFIED, PORT)).await?,
    };
    let state = Arc::<S>::default();
    let mut terminate = signal(SignalKind::terminate())?;
    loop {
        let (stream, _) = tokio::select! {
            accepted = listener.accept() => accepted?,
            _ = terminate.recv() => return Ok(()),
        };
        stream.set_nodelay(true)?;
        let state = state.clone();
        let service = service_fn(move |request| handle(state.clone(), request));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

pub fn json(value: impl serde::Serialize) -> Reply {
    Ok(Response::new(serde_json::to_vec(&value)?.into()))
}
