//! Connections to a member between requests, and while a body comes over one.

use std::{
    future::poll_fn,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

use bytes::{Bytes, BytesMut};
use http_body::{Body, Frame};
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::either::Either;

use super::{
    connection::{Connection, Stream},
    socket::Socket,
};

/// The most idle connections kept to one member, and for how long.
const MAX_IDLE: usize = 256;
const IDLE_FOR: Duration = Duration::from_secs(30);

/// A request that cannot be sent twice gets only a connection that was used this recently, which
/// no cache is about to close for being idle.
const JUST_USED: Duration = Duration::from_secs(1);

/// The longest body that is gathered before its head is passed on, and the longest wait for it.
const MAX_GATHERED: u64 = 32 << 10;
const GATHER_FOR: Duration = Duration::from_millis(50);

/// With the time since when each is idle. The newest is last, and is used first.
#[derive(Default)]
pub(crate) struct IdleConnections(Mutex<Vec<(Connection, Instant)>>);

impl IdleConnections {
    /// One that its member has closed is found out before anything is written to it.
    pub(crate) fn take(&self, is_replayable: bool) -> Option<Connection> {
        let is_fit = |(_, since): &mut (_, Instant)| is_replayable || since.elapsed() < JUST_USED;
        Some(self.0.lock().pop_if(is_fit)?.0)
    }

    /// Closes those that are too old, or that their member has closed.
    pub(crate) fn sweep(&self) {
        (self.0.lock()).retain_mut(|(idle, since)| since.elapsed() < IDLE_FOR && idle.is_open());
    }

    pub(crate) fn close(&self) {
        self.0.lock().clear();
    }

    fn put(&self, connection: Connection, now: Instant) {
        let mut idle = self.0.lock();
        if idle.len() >= MAX_IDLE {
            idle.remove(0);
        }
        idle.push((connection, now));
    }
}

/// The part of a body that was read before its head was passed on.
pub(crate) struct Gathered {
    pub(crate) bytes: Bytes,
    pub(crate) is_whole: bool,
}

/// A connection that a response's body is coming over. Unless it is given back, it is closed.
pub(crate) struct PooledConnection {
    connection: Connection,
    home: Arc<IdleConnections>,
    may_detach: bool,
    may_reuse: bool,
}

impl PooledConnection {
    pub(crate) fn new(connection: Connection, home: Arc<IdleConnections>) -> Self {
        Self {
            may_detach: true,
            may_reuse: true,
            connection,
            home,
        }
    }

    /// Forbids [`Self::detach`], for an exchange after which only hyper can tell whether the
    /// connection is fit to use again.
    pub(crate) fn pin_to_hyper(&mut self) {
        self.may_detach = false;
    }

    /// Has it closed after this response.
    pub(crate) fn forbid_reuse(&mut self) {
        (self.may_detach, self.may_reuse) = (false, false);
    }

    /// After a 101, the stream and what has come over it since.
    pub(crate) fn into_tunnel(mut self) -> Option<(Stream, Bytes)> {
        self.connection.take_stream()
    }

    pub(crate) fn may_detach(&self) -> bool {
        self.may_detach && self.connection.may_detach()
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
        if self.may_reuse
            && self.connection.is_reusable()
            && let Some(connection) = self.connection.without_room()
        {
            self.home.put(connection, now);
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
    pub(crate) fn detach(mut self) -> Option<(Detached, Bytes)> {
        let (Either::Left(socket), unread) = self.connection.take_stream()? else {
            return None;
        };
        Some((
            Detached {
                socket,
                home: self.home,
            },
            unread,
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
    home: Arc<IdleConnections>,
}

impl Detached {
    /// Keeps the connection for the next request. Call it when exactly the body has been read.
    pub(crate) fn give_back(self, now: Instant) {
        if let Ok(connection) = Connection::over(Either::Left(self.socket)) {
            self.home.put(connection, now);
        }
    }
}
