//! One client's HTTP/2 connection, and the calls on it.

use std::{convert::Infallible, future::ready, sync::Arc};

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Request, Response};
use http_body::Frame;
use http_body_util::StreamBody;
use hyper::{body::Incoming, server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tonic::Status;

use super::{access::Access, ads, lrs, rpc::Rpc, shared::Shared};
use crate::{STALL, grpc, purge::server::Purges};

/// Two are needed. The rest is room for Envoy, which may open a new one before the old has closed.
const STREAMS_PER_CONNECTION: u32 = 8;

/// Bounds what is buffered in each direction for a peer that is slow, or that is sending too much.
const WINDOW: u32 = 64 << 10;

type Frames = BoxStream<'static, Result<Frame<Bytes>, Infallible>>;

pub async fn serve(shared: &Arc<Shared>, io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
    let admitted = Arc::new(());
    let service = service_fn(|request: Request<Incoming>| {
        let access = Access::new(
            shared.clone(),
            token(request.headers()),
            Arc::downgrade(&admitted),
        );
        ready(Ok::<_, Infallible>(respond(request, access)))
    });
    let connection = http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .keep_alive_interval(STALL)
        .keep_alive_timeout(STALL)
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(2 * WINDOW)
        .max_send_buf_size(WINDOW as usize)
        .auto_date_header(false)
        .serve_connection(TokioIo::new(io), service);
    // Only an authorised stream earns a connection its place.
    let unused = async {
        loop {
            tokio::time::sleep(STALL).await;
            if Arc::strong_count(&admitted) == 1 {
                break;
            }
        }
    };
    tokio::select! {
        biased;
        () = shared.closed.cancelled() => {}
        end = connection => tracing::debug!(?end, "an xDS connection ended"),
        () = unused => {}
    }
}

fn token(headers: &HeaderMap) -> Option<String> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme
        .eq_ignore_ascii_case("bearer")
        .then(|| token.trim().to_owned())
}

fn respond(request: Request<Incoming>, access: Access) -> Response<StreamBody<Frames>> {
    let (head, body) = request.into_parts();
    let frames = match head.uri.path() {
        grpc::ADS => frames(ads::Discovery::new(access, body)),
        grpc::LRS => frames(lrs::Reports::new(access, body)),
        grpc::PURGES => frames(Purges::new(access, body)),
        _ => stream::iter([Ok(trailers(&Status::unimplemented(
            "this server has state-of-the-world ADS (api_type: GRPC) and LRS only",
        )))])
        .boxed(),
    };
    let mut response = Response::new(StreamBody::new(frames));
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static(grpc::CONTENT_TYPE));
    response
}

fn frames(call: impl Rpc) -> Frames {
    let replies = stream::unfold(Some(Box::new(call)), |call| async {
        let mut call = call?;
        Some(match call.next().await {
            Ok(pieces) => (pieces.into_iter().map(Frame::data).collect(), Some(call)),
            Err(status) => (vec![trailers(&status)], None),
        })
    });
    replies.flat_map(stream::iter).map(Ok).boxed()
}

fn trailers(status: &Status) -> Frame<Bytes> {
    let mut trailers = HeaderMap::new();
    // The message is percent-encoded, so it is always a valid header value.
    let _ = status.add_header(&mut trailers);
    Frame::trailers(trailers)
}
