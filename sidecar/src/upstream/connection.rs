//! One HTTP/1.1 connection to a member, driven by whoever has borrowed it.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

use bytes::{Bytes, BytesMut};
use futures::FutureExt;
use http::{Request, Response};
use http_body::{Body, Frame};
use hyper::{body::Incoming, client::conn::http1};
use hyper_util::rt::TokioIo;
use tokio::{task::unconstrained, time::sleep};
use tokio_util::either::Either;

use super::{Upstream, dial::Stream};
use crate::{body::Outgoing, listener::MAX_HEAD_BYTES, sips::Sips, socket::Socket};

/// The longest body that is gathered before its head is passed on, and the longest wait for it.
const MAX_GATHERED: u64 = 32 << 10;
const GATHER_FOR: Duration = Duration::from_millis(50);

/// The most header lines in a response: as many of the shortest as fit in Varnish's 32 KiB.
const MAX_HEADERS: usize = 8192;

pub(super) struct Connection(Box<Halves>);

struct Halves {
    sender: http1::SendRequest<Outgoing>,
    /// `None` once the connection has ended.
    driver: Option<http1::Connection<TokioIo<Sips<Stream>>, Outgoing>>,
    is_plain: bool,
}

pub(super) struct SendError {
    pub(super) cause: hyper::Error,
    pub(super) was_sent: bool,
}

impl Connection {
    pub(super) fn over(stream: Stream) -> io::Result<Self> {
        let is_plain = matches!(stream, Either::Left(_));
        let mut builder = http1::Builder::new();
        builder
            .max_buf_size(MAX_HEAD_BYTES)
            .max_headers(MAX_HEADERS)
            .title_case_headers(true)
            .writev(false);
        builder
            .allow_obsolete_multiline_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true);
        // HTTP/1.1 has no handshake, so this never waits.
        let halves = builder.handshake(TokioIo::new(Sips(stream))).now_or_never();
        let (sender, driver) = halves
            .ok_or(io::ErrorKind::WouldBlock)?
            .map_err(io::Error::other)?;
        Ok(Self(Box::new(Halves {
            sender,
            driver: Some(driver),
            is_plain,
        })))
    }

    /// Reads and writes as far as possible. hyper passes any error on to the request or its body.
    fn drive(&mut self, cx: &mut Context<'_>) {
        if self
            .0
            .driver
            .as_mut()
            .is_some_and(|driver| Pin::new(driver).poll(cx).is_ready())
        {
            self.0.driver = None;
        }
    }

    /// Drives the connection until `output`, which it feeds, is ready. Channels inside hyper wake
    /// whoever polled them last, which would have this task run again for nothing. So when output
    /// is `expected`, the first try is with a waker that does nothing.
    fn advance<T>(
        &mut self,
        cx: &mut Context<'_>,
        expected: bool,
        mut output: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        let quiet = &mut Context::from_waker(Waker::noop());
        if expected {
            self.drive(quiet);
            if let ready @ Poll::Ready(_) = output(quiet) {
                return ready;
            }
        }
        self.drive(cx);
        output(quiet)
    }

    /// Whether it can take a request. This notices a close by the member without a system call.
    pub(super) fn is_open(&mut self) -> bool {
        self.drive(&mut Context::from_waker(Waker::noop()));
        self.0.driver.is_some() && self.0.sender.is_ready()
    }

    pub(super) async fn send(
        &mut self,
        request: Request<Outgoing>,
    ) -> Result<Response<Incoming>, SendError> {
        // Only the driver can complete this, so it needs no waker. It must not be put off for
        // fairness either, as nothing would then wake the task.
        let mut response = pin!(unconstrained(self.0.sender.try_send_request(request)));
        let mut was_woken = false;
        let result = poll_fn(|cx| {
            let expected = std::mem::replace(&mut was_woken, true);
            self.advance(cx, expected, |cx| response.as_mut().poll(cx))
        });
        result.await.map_err(|mut error| SendError {
            was_sent: error.take_message().is_none(),
            cause: error.into_error(),
        })
    }
}

/// The part of a body that was read before its head was passed on.
pub(crate) struct Gathered {
    pub(crate) bytes: Bytes,
    pub(crate) is_whole: bool,
}

/// A connection that an answer's body is coming over. Unless it is given back, it is closed.
pub(crate) struct Lease {
    connection: Connection,
    upstream: Arc<Upstream>,
    may_detach: bool,
}

impl Lease {
    pub(super) fn new(connection: Connection, upstream: Arc<Upstream>) -> Self {
        Self {
            may_detach: connection.0.is_plain,
            connection,
            upstream,
        }
    }

    /// Forbids [`Self::detach`], for an exchange after which only hyper can tell whether the
    /// connection is fit to use again.
    pub(crate) fn pin_to_hyper(&mut self) {
        self.may_detach = false;
    }

    pub(crate) fn may_detach(&self) -> bool {
        self.may_detach && self.connection.0.driver.is_some()
    }

    /// The next frame of `body`, which must be the body that this connection carries.
    pub(crate) fn poll_frame(
        &mut self,
        body: &mut Incoming,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let mut next = |cx: &mut Context<'_>| Pin::new(&mut *body).poll_frame(cx);
        match next(&mut Context::from_waker(Waker::noop())) {
            Poll::Pending => self.connection.advance(cx, true, next),
            ready => ready,
        }
    }

    /// Reads a short body, as far as it arrives within `GATHER_FOR`. Until the client has been sent
    /// anything, a member that dies between its head and its body can still be replaced. One of
    /// unknown length is read only if it `may_be_short`.
    pub(crate) async fn gather(
        &mut self,
        body: &mut Incoming,
        may_be_short: bool,
    ) -> hyper::Result<Gathered> {
        let mut bytes = Bytes::new();
        let mut limit = None;
        let is_whole = poll_fn(|cx| {
            loop {
                match body.size_hint().exact() {
                    Some(0) => return Poll::Ready(Ok(true)),
                    Some(..=MAX_GATHERED) => {}
                    None if may_be_short && bytes.len() as u64 <= MAX_GATHERED => {}
                    _ => return Poll::Ready(Ok(false)),
                }
                let Poll::Ready(frame) = self.poll_frame(body, cx) else {
                    let limit = limit.get_or_insert_with(|| Box::pin(sleep(GATHER_FOR)));
                    return limit
                        .as_mut()
                        .poll(cx)
                        .map(|()| Ok::<_, hyper::Error>(false));
                };
                let Some(data) = frame.transpose()?.and_then(|frame| frame.into_data().ok()) else {
                    return Poll::Ready(Ok(true));
                };
                bytes = if bytes.is_empty() {
                    data
                } else {
                    append(std::mem::take(&mut bytes), &data)
                };
            }
        })
        .await?;
        Ok(Gathered { bytes, is_whole })
    }

    /// Keeps the connection for the next request. Call it when the body has been read.
    pub(crate) fn give_back(mut self, now: Instant) {
        if self.connection.0.sender.is_ready() || self.connection.is_open() {
            self.upstream.put_idle(self.connection, now);
        }
    }

    /// Keeps the connection if all of an unwanted body has already arrived.
    pub(crate) fn salvage(mut self, mut body: Incoming) {
        const MAX_FRAMES: usize = 4;
        let mut cx = Context::from_waker(Waker::noop());
        if (0..MAX_FRAMES).any(|_| matches!(self.poll_frame(&mut body, &mut cx), Poll::Ready(None)))
        {
            self.give_back(Instant::now());
        }
    }

    /// Takes the socket away from hyper, with the bytes that it has read but not passed on.
    pub(crate) fn detach(self) -> Option<(Detached, Bytes)> {
        let parts = self.connection.0.driver?.into_parts();
        let Either::Left(socket) = parts.io.into_inner().0 else {
            return None;
        };
        Some((
            Detached {
                socket,
                upstream: self.upstream,
            },
            parts.read_buf,
        ))
    }
}

fn append(start: Bytes, more: &[u8]) -> Bytes {
    let mut whole = BytesMut::from(start);
    whole.extend_from_slice(more);
    whole.freeze()
}

/// A member's bare socket, in the middle of a body.
pub(crate) struct Detached {
    pub(crate) socket: Socket,
    upstream: Arc<Upstream>,
}

impl Detached {
    /// Keeps the connection for the next request. Call it when exactly the body has been read.
    pub(crate) fn give_back(self, now: Instant) {
        if let Ok(connection) = Connection::over(Either::Left(self.socket)) {
            self.upstream.put_idle(connection, now);
        }
    }
}
