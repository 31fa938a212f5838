//! Accepts clients' connections, serves HTTP/1 or h2c on each, and drains them.

use std::{
    convert::Infallible,
    net::SocketAddr,
    pin::{Pin, pin},
    sync::Arc,
    time::Duration,
};

use futures::{FutureExt, future};
use hyper::{
    server::conn::{http1, http2},
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::{Semaphore, oneshot},
    time::{interval, sleep, timeout},
};
use tokio_util::{
    sync::CancellationToken,
    task::{AbortOnDropHandle, TaskTracker},
};

use crate::{Proxy, error::Refusal, forward};

mod link;
mod watch;

pub(crate) use link::{InFlight, Link};

/// The largest head of a request or an answer, which is also the most that a connection buffers.
pub(crate) const MAX_HEAD_BYTES: usize = 64 << 10;

/// The most header lines in a head. Up to this many, hyper parses without allocating.
pub(crate) const MAX_HEADERS: usize = 100;

/// The most requests at once on one HTTP/2 connection.
const MAX_STREAMS: u32 = 256;

/// How long a new connection may stay silent.
const FIRST_BYTE_WITHIN: Duration = Duration::from_secs(60);

/// The most connections that are being told, at one time, that there are too many.
const MAX_REFUSALS: usize = 256;

const TOO_MANY_CONNECTIONS: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nCache-Control: no-store\r\n\
    Hitlane-Error: too_many_connections\r\nContent-Type: text/plain\r\nContent-Length: 30\r\n\r\nhitlane: too many connections\n";

impl Proxy {
    /// Serves `listener` until `stop`, and then until the requests under way are answered.
    pub fn serve(
        &self,
        listener: TcpListener,
        stop: CancellationToken,
    ) -> impl Future<Output = ()> + Send + use<> {
        let proxy = self.clone();
        async move {
            let connections = TaskTracker::new();
            let refusals = Arc::new(Semaphore::new(MAX_REFUSALS));
            // A request costs a connection to a member, however few the clients' connections are.
            let streams = proxy.options().max_connections.max(MAX_STREAMS);
            let streams = Arc::new(Semaphore::new(streams as usize));
            let mut sweeps = interval(Duration::from_secs(1));
            loop {
                let (socket, peer) = tokio::select! {
                    () = stop.cancelled() => break,
                    accepted = accept(&listener) => accepted,
                    _ = sweeps.tick() => {
                        proxy.routing().inspect(|routing| routing.upstreams.sweep());
                        continue;
                    }
                };
                if connections.len() < proxy.options().max_connections as usize {
                    connections.spawn(serve_client(
                        proxy.clone(),
                        socket,
                        peer,
                        streams.clone(),
                        stop.child_token(),
                    ));
                } else {
                    proxy.metrics().refused_connections.inc();
                    if let Ok(permit) = refusals.clone().try_acquire_owned() {
                        tokio::spawn(refuse(socket).map(|()| drop(permit)));
                    }
                }
            }
            drop(listener);
            connections.close();
            connections.wait().await;
        }
    }
}

/// The next connection. Running out of files is waited out.
pub(crate) async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(500)).await;
            }
        }
    }
}

async fn refuse(mut socket: TcpStream) {
    let say_so = async {
        socket.write_all(TOO_MANY_CONNECTIONS).await?;
        socket.shutdown().await?;
        // Closing with the request unread would reset the connection, and lose the answer.
        tokio::io::copy(
            &mut socket.take(MAX_HEAD_BYTES as u64),
            &mut tokio::io::sink(),
        )
        .await
    };
    drop(timeout(Duration::from_secs(1), say_so).await);
}

async fn serve_client(
    proxy: Proxy,
    socket: TcpStream,
    peer: SocketAddr,
    streams: Arc<Semaphore>,
    stop: CancellationToken,
) {
    let _counted = proxy.metrics().count_connection();
    let mut start = [0; 4];
    let spoke = tokio::select! {
        biased;
        peeked = timeout(FIRST_BYTE_WITHIN, socket.peek(&mut start)) => matches!(peeked, Ok(Ok(1..))),
        // A client that has only just connected is about to ask something.
        () = stop.cancelled().then(|()| sleep(Duration::from_millis(250))) => false,
    };
    if !spoke || socket.set_nodelay(true).is_err() {
        return;
    }
    let is_http1 = start != *b"PRI ";
    let (link, io) = Link::new(socket, peer.ip().to_canonical(), is_http1);
    let answer = |request, place| {
        let in_flight = InFlight::new(link.clone(), place);
        forward::answer(proxy.clone(), in_flight, request).map(Ok::<_, Infallible>)
    };

    if is_http1 {
        let mut builder = http1::Builder::new();
        builder
            .max_buf_size(MAX_HEAD_BYTES)
            .max_header_size(MAX_HEAD_BYTES)
            .title_case_headers(true);
        builder
            .half_close(true)
            .writev(true)
            .header_read_timeout(None);
        let service = service_fn(|request| answer(request, None));
        let connection = pin!(builder.serve_connection(TokioIo::new(io), service));
        oversee(
            connection,
            http1::Connection::graceful_shutdown,
            &proxy,
            &link,
            stop,
        )
        .await;
    } else {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .max_send_buf_size(MAX_HEAD_BYTES);
        let service = service_fn(|request| match streams.clone().try_acquire_owned() {
            Ok(place) => answer(request, Some(place)).left_future(),
            Err(_) => future::ok(forward::refuse(&proxy, &Refusal::TooManyRequests)).right_future(),
        });
        let mut connection = Box::pin(builder.serve_connection(TokioIo::new(io), service));
        oversee(
            connection.as_mut(),
            http2::Connection::graceful_shutdown,
            &proxy,
            &link,
            stop,
        )
        .await;
    }
}

/// Runs a connection until it ends, or has been idle or stalled for too long.
async fn oversee<C: Future<Output = hyper::Result<()>>>(
    mut connection: Pin<&mut C>,
    shut_down: fn(Pin<&mut C>),
    proxy: &Proxy,
    link: &Arc<Link>,
    stop: CancellationToken,
) {
    // The waiting has a task of its own, or every request would pay for polling it.
    let (tell_stop, stopped) = oneshot::channel();
    let (proxy, watched) = (proxy.clone(), link.clone());
    let mut overdue = AbortOnDropHandle::new(tokio::spawn(async move {
        let limit = i64::from(proxy.options().max_connections);
        let is_crowded = || 2 * proxy.metrics().open_connections() > limit;
        let mut overdue = pin!(watch::overdue(&watched, is_crowded));
        if let Some(mid_answer) = stop.run_until_cancelled(&mut overdue).await {
            return mid_answer;
        }
        tell_stop.send(()).ok();
        overdue.await
    }));
    let mut stopped = stopped.fuse();
    let is_cut = loop {
        tokio::select! {
            biased;
            result = connection.as_mut() => break result.is_err_and(|error| error.is_user()),
            mid_answer = &mut overdue => break mid_answer.unwrap_or(true),
            Ok(()) = &mut stopped => shut_down(connection.as_mut()),
        }
    };
    if is_cut {
        link.reset_on_close();
    }
}
