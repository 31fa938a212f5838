//! Serves one client's connection, with HTTP/1 or h2c, until it ends or is given up.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::task::Poll;
use std::time::Duration;

use futures::{FutureExt, future};
use hitlane_upstream::MAX_HEAD_BYTES;
use http::Response;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{sleep, timeout};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::{timeouts, unix};
use crate::exchange::body::Body;
use crate::handlers::{local_replies, request, tunnel};
use crate::io::in_flight::InFlight;
use crate::io::session::Session;
use crate::io::transport::Transport;
use crate::io::turns::{Turn, Turns};
use crate::message::error::LocalReply;
use crate::pool::state::Pool;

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
    turns: Arc<Turns>,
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
        (peer != unix::PEER).then(|| peer.ip().to_canonical()),
        is_http1,
        !pool.options.plain_io,
    );
    let io = || Transport {
        session: session.clone(),
        turn: None,
    };
    let respond = |request, place| {
        let in_flight = InFlight::new(session.clone(), place);
        request::handle(pool.clone(), in_flight, request)
    };

    if !is_http1 {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .max_send_buf_size(MAX_HEAD_BYTES);
        let service = service_fn(|request| match streams.clone().try_acquire_owned() {
            Ok(place) => respond(request, Some(place)).left_future(),
            Err(_) => {
                let response =
                    local_replies::turn_away(&pool, session.peer(), &LocalReply::TooManyRequests);
                future::ok(response.map(Body::text)).right_future()
            }
        });
        let mut connection = Box::pin(builder.serve_connection(TokioIo::new(io()), service));
        let shut_down = http2::Connection::graceful_shutdown;
        oversee(connection.as_mut(), shut_down, &pool, &session, stop).await;
        return;
    }

    let mut builder = http1::Builder::new();
    builder
        .max_buf_size(MAX_HEAD_BYTES)
        .max_header_size(MAX_HEAD_BYTES)
        .title_case_headers(true)
        .half_close(true)
        .writev(true)
        .header_read_timeout(None);
    let result = {
        let service = service_fn(|request| respond(request, None));
        let task = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        let turn = Some(Turn::new(turns, task));
        let io = TokioIo::new(Transport { turn, ..io() });
        let connection = pin!(builder.serve_connection(io, service));
        let shut_down = http1::Connection::graceful_shutdown;
        oversee(connection, shut_down, &pool, &session, stop.clone()).await
    };
    match (result, session.leave_http()) {
        (Some(Ok(())), (_, Some(member))) => {
            Box::pin(tunnel::run(&pool, io(), *member, &stop)).await
        }
        (Some(Err(error)), (true, _)) if error.is_parse() => {
            let local_reply = match error.is_parse_too_large() {
                true => LocalReply::HeadTooLarge,
                false => LocalReply::Malformed(error),
            };
            say_and_close(
                io(),
                local_replies::turn_away(&pool, session.peer(), &local_reply),
            )
            .await;
        }
        _ => {}
    }
}

/// Gives a client the proxy's own response, without hyper.
pub(super) async fn say_and_close(
    mut socket: impl AsyncRead + AsyncWrite + Unpin,
    response: Response<String>,
) {
    let mut text = format!("HTTP/1.1 {}\r\nconnection: close\r\n", response.status());
    for (name, value) in response.headers() {
        text += &format!("{name}: {}\r\n", value.to_str().unwrap_or_default());
    }
    text += &format!(
        "content-length: {}\r\n\r\n{}",
        response.body().len(),
        response.body()
    );
    let say_so = async {
        socket.write_all(text.as_bytes()).await?;
        socket.shutdown().await?;
        // Closing with the request unread would reset the connection, and lose the response.
        tokio::io::copy(
            &mut socket.take(4 * MAX_HEAD_BYTES as u64),
            &mut tokio::io::sink(),
        )
        .await
    };
    drop(timeout(Duration::from_secs(1), say_so).await);
}

/// Runs a connection until it ends, or with `None` has been idle or stalled for too long.
async fn oversee<C: Future<Output = hyper::Result<()>>>(
    mut connection: Pin<&mut C>,
    shut_down: fn(Pin<&mut C>),
    pool: &Arc<Pool>,
    session: &Arc<Session>,
    stop: CancellationToken,
) -> Option<hyper::Result<()>> {
    // The waiting has a task of its own, or every request would pay for polling it.
    let (tell_stop, stopped) = oneshot::channel();
    let pool = pool.clone();
    let watched = session.clone();
    let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
    let mut overdue = AbortOnDropHandle::new(tokio::spawn(async move {
        let is_crowded = || pool.has_connections_over(0.5);
        let mut overdue = pin!(timeouts::overdue(&watched, is_crowded));
        let early = stop.run_until_cancelled(&mut overdue).await;
        watched.has_news.store(true, Release);
        waker.wake();
        if let Some(mid_response) = early {
            return mid_response;
        }
        tell_stop.send(()).ok();
        overdue.await
    }));
    let mut stopped = stopped.fuse();
    let (is_cut, result) = poll_fn(|cx| {
        loop {
            if let Poll::Ready(result) = connection.as_mut().poll(cx) {
                let is_cut = result.as_ref().is_err_and(|error| error.is_user());
                return Poll::Ready((is_cut, Some(result)));
            } else if !session.has_news.load(Acquire) {
                return Poll::Pending;
            } else if let Poll::Ready(mid_response) = overdue.poll_unpin(cx) {
                return Poll::Ready((mid_response.unwrap_or(true), None));
            }
            match stopped.poll_unpin(cx) {
                Poll::Ready(Ok(())) => shut_down(connection.as_mut()),
                _ => return Poll::Pending,
            }
        }
    })
    .await;
    if is_cut {
        session.reset_on_close();
    }
    result
}
