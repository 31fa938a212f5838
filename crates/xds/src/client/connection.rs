//! One HTTP/2 connection to the operator, the calls on it, and the pause between two of them.

use std::{convert::Infallible, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, stream::BoxStream};
use hitlane_daemon::{Backoff, causes};
use http::header::{AUTHORIZATION, CONTENT_TYPE, TE};
use http::{HeaderValue, Request};
use http_body::Frame;
use http_body_util::StreamBody;
use hyper::{body::Incoming, client::conn::http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use prost::Message;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;

use super::{ClientConfig, ConfigError, OperatorUrl};
use crate::grpc::{self, Inbox};
use crate::{HEARTBEAT, STALL, wire};

/// Short, because a Service may still send a connection to a replica that is gone, and the next
/// attempt will likely reach another.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

type Outbound = StreamBody<BoxStream<'static, Result<Frame<Bytes>, Infallible>>>;

/// Why a connection ended, worded for the person on call.
#[derive(Debug, thiserror::Error)]
pub enum Broken {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("cannot connect: {0}")]
    Connect(#[from] std::io::Error),
    #[error("{}", causes(.0))]
    Http(#[from] hyper::Error),
    #[error("not an xDS server: it answered with HTTP status {0}")]
    NotGrpc(http::StatusCode),
    #[error("{} ({:?})", .0.message(), .0.code())]
    Status(#[from] tonic::Status),
    #[error("the stream stalled")]
    Stalled(#[from] tokio::time::error::Elapsed),
    #[error("the stream was closed")]
    Closed,
}

impl Broken {
    /// Waits before a reconnect, at random, so that the clients of a replica that has gone do not all arrive
    /// at the next one together. A server that accepts a connection and then says nothing may be overloaded,
    /// so stalls in a row back off much further.
    pub async fn pause(&self, backoff: &mut Backoff) {
        let ceiling = match self {
            Self::Stalled(_) => backoff.grow(8, STALL),
            _ => backoff.failed(),
        };
        tokio::time::sleep(ceiling.mul_f64(rand::random_range(0.25..1.0))).await;
    }
}

pub struct Connection {
    sender: http2::SendRequest<Outbound>,
    url: OperatorUrl,
    authorization: Option<HeaderValue>,
}

impl Connection {
    /// It breaks once the server's process has shown no sign of life for about `patience`.
    pub async fn open(config: &ClientConfig, patience: Duration) -> Result<Self, Broken> {
        config.check()?;
        let authorization = config.authorization()?;
        let tls = config.tls()?;
        let url = config.operator.clone();
        let tcp = timeout(
            CONNECT_TIMEOUT.min(patience),
            TcpStream::connect((url.host(), url.port())),
        )
        .await
        .map_err(std::io::Error::from)??;
        tcp.set_nodelay(true)?;
        let sender = match tls {
            Some((tls, name)) => {
                let stream = timeout(patience, tls.connect(name, tcp)).await??;
                handshake(stream, patience).await?
            }
            None => handshake(tcp, patience).await?,
        };
        Ok(Self {
            sender,
            url,
            authorization,
        })
    }

    /// Waits until the token's file holds another token than this connection's. A client that
    /// reconnects then is not cut off when the old one expires.
    pub async fn token_renewed(&self, config: &ClientConfig) {
        loop {
            tokio::time::sleep(HEARTBEAT).await;
            if config
                .authorization()
                .is_ok_and(|token| token != self.authorization)
            {
                return;
            }
        }
    }

    /// Starts a streaming call. `first` leaves with the headers, which saves a round trip.
    pub async fn call(&self, method: &str, first: &impl Message) -> Result<RpcStream, Broken> {
        let (outbox, queued) = mpsc::channel(1);
        let messages =
            futures::stream::iter([grpc::frame(first)]).chain(ReceiverStream::new(queued));
        let mut request = Request::post(format!("{}{method}", self.url))
            .header(CONTENT_TYPE, grpc::CONTENT_TYPE)
            .header(TE, "trailers");
        if let Some(token) = &self.authorization {
            request = request.header(AUTHORIZATION, token);
        }
        let request = request
            .body(StreamBody::new(messages.map(Frame::data).map(Ok).boxed()))
            .map_err(std::io::Error::other)?;
        let response = timeout(STALL, self.sender.clone().send_request(request)).await??;
        grpc::check_status(response.headers())?;
        if !response.status().is_success() {
            return Err(Broken::NotGrpc(response.status()));
        }
        Ok(RpcStream {
            outbox,
            inbox: Inbox::new(response.into_body(), wire::MAX_TABLE_BYTES),
        })
    }
}

async fn handshake(
    io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    patience: Duration,
) -> Result<http2::SendRequest<Outbound>, Broken> {
    let mut builder = http2::Builder::new(TokioExecutor::new());
    // Pings tell a frozen server from a busy one. They also free a socket that can no longer be
    // written to, after its calls have been dropped.
    builder
        .timer(TokioTimer::new())
        .keep_alive_interval(patience * 2 / 5)
        .keep_alive_timeout(patience)
        .keep_alive_while_idle(true);
    let (sender, connection) = timeout(STALL, builder.handshake(TokioIo::new(io))).await??;
    tokio::spawn(connection);
    Ok(sender)
}

/// A call that streams both ways. Neither direction waits longer than [`STALL`].
pub struct RpcStream {
    outbox: mpsc::Sender<Bytes>,
    inbox: Inbox<Incoming>,
}

impl RpcStream {
    pub async fn send(&mut self, framed: Bytes) -> Result<(), Broken> {
        // If the call is over, `receive` has the reason.
        let _ = timeout(STALL, self.outbox.send(framed)).await?;
        Ok(())
    }

    pub async fn receive<M: Message + Default>(&mut self) -> Result<M, Broken> {
        timeout(STALL, self.wait()).await?
    }

    /// As [`Self::receive`], for a caller that keeps the deadline. Safe to cancel.
    pub async fn wait<M: Message + Default>(&mut self) -> Result<M, Broken> {
        self.inbox.next().await?.ok_or(Broken::Closed)
    }
}
