//! Serves one client's connection, with HTTP/1 or h2c, until it ends or is given up.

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
    net::TcpStream,
    sync::{Semaphore, oneshot},
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::timeouts;
use crate::{
    exchange::body::Body,
    handlers::request,
    io::{in_flight::InFlight, session::Session, transport::Transport},
    message::{MAX_HEAD_BYTES, error::Refusal},
    pool::state::Pool,
};

/// The most requests at once on one HTTP/2 connection.
pub(super) const MAX_STREAMS: u32 = 256;

/// How long a new connection may stay silent.
const FIRST_BYTE_WITHIN: Duration = Duration::from_secs(60);

/// Each HTTP/2 request takes one of `streams`, which all connections share.
pub(super) async fn serve(
    pool: Arc<Pool>,
    socket: TcpStream,
    peer: SocketAddr,
    streams: Arc<Semaphore>,
    stop: CancellationToken,
) {
    let _counted = pool.metrics.count_connection();
    let mut start = [0; 4];
    let spoke = tokio::select! {
        biased;
        peeked = timeout(FIRST_BYTE_WITHIN, socket.peek(&mut start)) => matches!(peeked, Ok(Ok(1..))),
        // A client that has only just connected is about to ask something.
        () = stop.cancelled().then(|()| sleep(Duration::from_millis(250))) => false,
    };
    if !spoke {
        return;
    }
    let is_http1 = start != *b"PRI ";
    let session = Session::new(
        socket,
        peer.ip().to_canonical(),
        is_http1,
        !pool.options.plain_io,
    );
    let io = Transport {
        session: session.clone(),
    };
    let respond = |request, place| {
        let in_flight = InFlight::new(session.clone(), place);
        request::handle(pool.clone(), in_flight, request).map(Ok::<_, Infallible>)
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
        let service = service_fn(|request| respond(request, None));
        let connection = pin!(builder.serve_connection(TokioIo::new(io), service));
        oversee(
            connection,
            http1::Connection::graceful_shutdown,
            &pool,
            &session,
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
            Ok(place) => respond(request, Some(place)).left_future(),
            Err(_) => future::ok(request::refuse(&pool, &Refusal::TooManyRequests).map(Body::text))
                .right_future(),
        });
        let mut connection = Box::pin(builder.serve_connection(TokioIo::new(io), service));
        oversee(
            connection.as_mut(),
            http2::Connection::graceful_shutdown,
            &pool,
            &session,
            stop,
        )
        .await;
    }
}

/// Runs a connection until it ends, or has been idle or stalled for too long.
async fn oversee<C: Future<Output = hyper::Result<()>>>(
    mut connection: Pin<&mut C>,
    shut_down: fn(Pin<&mut C>),
    pool: &Arc<Pool>,
    session: &Arc<Session>,
    stop: CancellationToken,
) {
    // The waiting has a task of its own, or every request would pay for polling it.
    let (tell_stop, stopped) = oneshot::channel();
    let (pool, watched) = (pool.clone(), session.clone());
    let mut overdue = AbortOnDropHandle::new(tokio::spawn(async move {
        let limit = i64::from(pool.options.max_connections);
        let is_crowded = || 2 * pool.metrics.open_connections() > limit;
        let mut overdue = pin!(timeouts::overdue(&watched, is_crowded));
        if let Some(mid_response) = stop.run_until_cancelled(&mut overdue).await {
            return mid_response;
        }
        tell_stop.send(()).ok();
        overdue.await
    }));
    let mut stopped = stopped.fuse();
    let is_cut = loop {
        tokio::select! {
            biased;
            result = connection.as_mut() => break result.is_err_and(|error| error.is_user()),
            mid_response = &mut overdue => break mid_response.unwrap_or(true),
            Ok(()) = &mut stopped => shut_down(connection.as_mut()),
        }
    };
    if is_cut {
        session.reset_on_close();
    }
}
