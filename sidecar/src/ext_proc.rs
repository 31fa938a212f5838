//! An endpoint picker for Envoy, by the convention of the Gateway API Inference Extension.
//!
//! ```text
//! client ─► Envoy ──────────────────────► member
//!            │ ▲ request headers: the members to try, in order
//!            ▼ │ response headers: who answered, and was it a hit
//!           picker ─ copies, for trials ─► other members
//! ```
//!
//! It shares the proxy's router, so both give a key the same owner and send one report.

use std::sync::Arc;

use envoy_types::pb::envoy::service::ext_proc::v3::external_processor_server::{
    ExternalProcessor, ExternalProcessorServer,
};
use envoy_types::pb::envoy::service::ext_proc::v3::processing_request::Request as Event;
use envoy_types::pb::envoy::service::ext_proc::v3::{ProcessingRequest, ProcessingResponse};
use futures::{StreamExt, stream::BoxStream};
use hitlane_routing::PoolName;
use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::{Status, Streaming};

use crate::follow::Subscriber;
use crate::handlers::envoy;
use crate::handlers::picker::Pick;
use crate::pool::state::Pool;
use crate::proxy::Proxy;

/// The gRPC metadata by which Envoy names a pool, when the sidecar has several.
const POOL: &str = "hitlane-pool";

/// Each of Envoy's workers keeps a connection, with a stream for each request that awaits a response.
const MAX_CONNECTIONS: usize = 1024;
const MAX_STREAMS: u32 = 4096;

/// Room for Envoy's largest headers, with their metadata. Bodies are not needed.
const MAX_MESSAGE_BYTES: usize = 256 << 10;

/// Serves Envoy's external processing API until `stop`, and then until the open streams have ended.
pub async fn serve(listener: TcpListener, proxies: Vec<Proxy>, stop: CancellationToken) {
    let service = ExternalProcessorServer::new(Picker(proxies.into()))
        .max_decoding_message_size(MAX_MESSAGE_BYTES);
    let mut builder = http2::Builder::new(TokioExecutor::new());
    // Envoy resets a stream whenever its client leaves, and a burst of that is no attack.
    builder
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_STREAMS as usize);
    let connections = GracefulShutdown::new();
    hitlane_daemon::accept(listener, None, &stop, |socket, _| {
        let served = (connections.count() < MAX_CONNECTIONS).then(|| {
            let service = TowerToHyperService::new(service.clone());
            connections.watch(builder.serve_connection(TokioIo::new(socket), service))
        });
        futures::future::OptionFuture::from(served)
    })
    .await;
    connections.shutdown().await;
}

struct Picker(Arc<[Proxy]>);

impl Picker {
    fn proxy(&self, named: Option<&str>) -> Option<&Proxy> {
        let Some(named) = named else {
            return self.0.first();
        };
        let pool: PoolName = named.parse().ok()?;
        self.0.iter().find(|proxy| *proxy.pool() == pool)
    }
}

#[tonic::async_trait]
impl ExternalProcessor for Picker {
    type ProcessStream = BoxStream<'static, Result<ProcessingResponse, Status>>;

    async fn process(
        &self,
        request: tonic::Request<Streaming<ProcessingRequest>>,
    ) -> Result<tonic::Response<Self::ProcessStream>, Status> {
        let named = request
            .metadata()
            .get(POOL)
            .map(|value| value.to_str().unwrap_or_default());
        let proxy = self.proxy(named).ok_or_else(|| {
            Status::not_found(format!(
                "this sidecar has no --pool {}",
                named.unwrap_or_default()
            ))
        })?;
        let passage = Passage {
            pool: proxy.0.clone(),
            events: request.into_inner(),
            pick: None,
        };
        let replies = futures::stream::unfold(passage, |mut passage| async {
            let reply = passage.next().await.transpose()?;
            Some((reply, passage))
        });
        Ok(tonic::Response::new(replies.boxed()))
    }
}

/// One request's passage through Envoy.
struct Passage {
    pool: Arc<Pool>,
    events: Streaming<ProcessingRequest>,
    /// Set from the request's headers until the response's.
    pick: Option<Pick>,
}

impl Passage {
    async fn next(&mut self) -> Result<Option<ProcessingResponse>, Status> {
        let message = match &mut self.pick {
            None => self.events.message().await,
            Some(pick) => tokio::select! {
                biased;
                message = self.events.message() => message,
                never = pick.watch_over() => match never {},
            },
        };
        let Some(ProcessingRequest {
            request: Some(event),
            metadata_context,
            attributes,
            ..
        }) = message?
        else {
            return Ok(None);
        };
        Ok(Some(match event {
            Event::RequestHeaders(headers) => {
                let started = std::time::Instant::now();
                let subset = envoy::subset(metadata_context.as_ref());
                match Pick::new(&self.pool, headers, subset.as_ref(), started).await {
                    Ok(pick) => envoy::destination(self.pick.insert(pick).endpoints()),
                    Err(local_reply) => {
                        let (status, reason) = local_reply.kind();
                        self.pool.metrics.count_local_reply(reason);
                        self.pool
                            .metrics
                            .count_response(status, None.into(), started.elapsed());
                        envoy::local_reply(&local_reply)
                    }
                }
            }
            Event::ResponseHeaders(headers) => {
                let (status, headers) = envoy::response(headers);
                let served = envoy::served(metadata_context.as_ref(), &attributes);
                let server = self
                    .pick
                    .take()
                    .and_then(|pick| pick.settle(served, status, &headers));
                envoy::signature(server.as_deref())
            }
            other => envoy::proceed(&other),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn envoy_names_a_pool_or_gets_the_first() {
        let proxy = |pool: &str| Proxy::new(pool.parse().unwrap(), crate::Options::default());
        let picker = Picker([proxy("shop/assets"), proxy("video")].into());
        let chosen = |named| picker.proxy(named).map(|proxy| proxy.pool().to_string());
        assert_eq!(chosen(None).unwrap(), "shop/assets");
        assert_eq!(chosen(Some("default/video")).unwrap(), "default/video");
        assert_eq!((chosen(Some("shop/video")), chosen(Some(""))), (None, None));
    }
}
