//! A client's socket, shared between hyper and what hyper cannot do.
//!
//! Interim responses and splicing write past hyper, which is safe only when it has nothing buffered. hyper flushes its
//! transport only after it has written out all that it holds, and that is how this is known.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::task::{Context, Poll, Waker, ready};

use bytes::{Bytes, BytesMut};
use hitlane_upstream::{HeaderCaseMap, MAX_HEAD_BYTES, ResponseHead, Socket, Stream};
use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use tokio::{net::TcpStream, sync::OwnedSemaphorePermit};

use super::scanner::Scanner;
use crate::message::error::LocalReply;
use crate::message::head::{AsSent, Framing};
use crate::message::hop_by_hop::remove_hop_by_hop;

/// What a connection is waiting for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Activity {
    Idle,
    ReadingHead,
    Responding,
    /// The client is not reading.
    Blocked,
}

/// A member's connection that has left HTTP, and waits for the client's to do the same.
pub(crate) struct Upgraded {
    pub(crate) stream: Stream,
    /// What the member has sent so far.
    pub(crate) unread: Bytes,
    pub(crate) is_websocket: bool,
    /// Counts it against the limit on tunnels.
    pub(crate) permit: Option<OwnedSemaphorePermit>,
}

pub(crate) struct Session {
    /// `None` on a Unix socket.
    peer: Option<IpAddr>,
    pub(super) is_http1: bool,
    pub(super) in_flight: AtomicU32,
    /// How many of those are HTTP/2 streams whose client has yet to take what they last gave.
    pub(super) with_client: AtomicU32,
    /// How many frames of bodies the streams have given.
    pub(super) frames: AtomicU32,
    pub(super) reading_head: AtomicBool,
    /// Whether the task that watches the connection has something to tell, and must be polled.
    pub(crate) has_news: AtomicBool,
    /// Whether the request under way is closed upstream if its client leaves.
    is_disposable: AtomicBool,
    pub(super) state: Mutex<SessionState>,
}

pub(super) struct SessionState {
    pub(super) socket: Socket,
    /// Whether hyper has written all that it was given.
    pub(super) flushed: bool,
    pub(super) on_flush: Option<Waker>,
    /// How many of the next bytes from hyper are filler.
    pub(super) filler: u64,
    pub(super) scanner: Scanner,
    /// Read from the socket, and not yet given to hyper.
    pub(super) unread: BytesMut,
    /// Whether hyper had nothing left to write when the present head began.
    pub(super) was_at_rest: bool,
    pub(super) header_case: HeaderCaseMap,
    /// What is left to write of a head that has been respelt, in place of hyper's own.
    pub(super) respelt: Vec<u8>,
    upgraded: Option<Box<Upgraded>>,
    blocked: bool,
    writes: u64,
}

impl Session {
    pub(crate) fn new(
        socket: TcpStream,
        peer: Option<IpAddr>,
        is_http1: bool,
        may_batch: bool,
    ) -> Arc<Self> {
        let mut state = SessionState {
            socket: Socket::new(socket, is_http1 && may_batch),
            flushed: true,
            on_flush: None,
            filler: 0,
            scanner: Scanner::default(),
            unread: BytesMut::new(),
            was_at_rest: true,
            header_case: HeaderCaseMap::default(),
            respelt: Vec::new(),
            upgraded: None,
            blocked: false,
            writes: 0,
        };
        if !is_http1 {
            state.scanner.begin_tunnel();
        }
        Arc::new(Self {
            peer,
            is_http1,
            in_flight: 0.into(),
            with_client: 0.into(),
            frames: 0.into(),
            reading_head: false.into(),
            has_news: false.into(),
            is_disposable: false.into(),
            state: state.into(),
        })
    }

    /// A client on a Unix socket counts as being on loopback.
    pub(crate) fn peer(&self) -> IpAddr {
        self.peer.unwrap_or(Ipv4Addr::LOCALHOST.into())
    }

    /// Whether [`Self::reset_on_close`] has any effect. It has none on a Unix socket.
    pub(crate) fn can_reset(&self) -> bool {
        self.peer.is_some()
    }

    pub(crate) fn is_http1(&self) -> bool {
        self.is_http1
    }

    /// Takes in a request that hyper has parsed. Call it before hyper reads on.
    pub(crate) fn begin_request(&self, framing: Framing) -> Result<AsSent, LocalReply> {
        self.set_disposable(false);
        let disagreement =
            |()| LocalReply::BadRequest("it is not clear where the last request ended");
        match self.is_http1 {
            true => self
                .state
                .lock()
                .scanner
                .begin_body(framing)
                .map_err(disagreement),
            false => Ok(AsSent::default()),
        }
    }

    /// Has the next head that hyper writes spelt so.
    pub(crate) fn spell_next_head(&self, header_case: HeaderCaseMap) {
        if self.is_http1 && !header_case.is_empty() {
            self.state.lock().header_case = header_case;
        }
    }

    pub(crate) fn set_upgraded(&self, upgraded: Box<Upgraded>) {
        self.state.lock().upgraded = Some(upgraded);
    }

    /// Once hyper is done, lets bytes pass both ways as they are. Says whether hyper has refused a
    /// head, so that nothing has been said about that yet, and gives the other end of a tunnel.
    pub(crate) fn leave_http(&self) -> (bool, Option<Box<Upgraded>>) {
        let mut state = self.state.lock();
        let is_muted = state.is_muted();
        state.scanner.begin_tunnel();
        state.socket.stop_batching();
        (is_muted, state.upgraded.take())
    }

    pub(crate) fn set_disposable(&self, is_disposable: bool) {
        self.is_disposable.store(is_disposable, Relaxed);
    }

    pub(crate) fn is_disposable(&self) -> bool {
        self.is_disposable.load(Relaxed)
    }

    /// Passes on a 1xx response. It is only advice, so it is dropped if it cannot go out in order.
    pub(crate) fn send_interim(&self, mut interim: ResponseHead) {
        let status = interim.parts.status;
        let headers = &mut interim.parts.headers;
        remove_hop_by_hop(headers);
        let reason = status.canonical_reason().unwrap_or_default();
        let mut out = format!("HTTP/1.1 {} {reason}\r\n", status.as_str()).into_bytes();
        interim.header_case.write(headers, &mut out);
        let state = self.state.lock();
        if state.flushed {
            state.socket.append(&out, MAX_HEAD_BYTES);
        }
    }

    /// Notes that hyper has been given something to write.
    pub(crate) fn expect_flush(&self) {
        self.state.lock().flushed = false;
    }

    /// Completes when hyper has written all that it was given.
    pub(crate) fn poll_flushed(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.state.lock().poll_flushed(cx)
    }

    /// Writes to the socket directly, once hyper has flushed.
    pub(crate) fn poll_bypass(
        &self,
        cx: &mut Context<'_>,
        write: impl FnMut(&TcpStream) -> io::Result<u64>,
    ) -> Poll<io::Result<u64>> {
        let mut state = self.state.lock();
        ready!(state.poll_flushed(cx));
        let result = state.socket.poll_write_with(cx, write);
        state.note(result)
    }

    /// Drops the next `bytes` that hyper writes.
    pub(crate) fn swallow(&self, bytes: u64) {
        self.state.lock().filler += bytes;
    }

    /// Makes closing a reset. An orderly close would pass for the end of a body that has no length.
    pub(crate) fn reset_on_close(&self) {
        self.state.lock().socket.stream().set_zero_linger().ok();
    }

    /// Whether the client has closed its side. It may only have said that it has no more to send.
    pub(crate) fn has_hung_up(&self) -> bool {
        let peeked = recv(
            &*self.state.lock().socket.stream(),
            &mut [0],
            RecvFlags::PEEK,
        );
        !matches!(peeked, Ok((1.., _)) | Err(Errno::AGAIN | Errno::INTR))
    }

    /// The connection's activity, and a number that changes whenever it gets anywhere.
    pub(crate) fn observe(&self) -> (Activity, u64) {
        let state = self.state.lock();
        let in_flight = self.in_flight.load(Relaxed);
        // An HTTP/2 client stalls by opening no window, and may keep pinging all the while.
        if in_flight > 0 && in_flight == self.with_client.load(Relaxed) {
            return (Activity::Blocked, self.frames.load(Relaxed).into());
        }
        let activity = if state.blocked {
            Activity::Blocked
        } else if in_flight > 0 {
            Activity::Responding
        } else if self.is_http1 && self.reading_head.load(Relaxed) {
            Activity::ReadingHead
        } else {
            Activity::Idle
        };
        (activity, state.writes)
    }
}

impl SessionState {
    /// Whether what hyper writes can only be its refusal of a head, which gives no reason.
    pub(super) fn is_muted(&self) -> bool {
        self.was_at_rest && self.scanner.is_in_head()
    }

    pub(super) fn note<T>(&mut self, result: Poll<T>) -> Poll<T> {
        self.blocked = result.is_pending();
        self.writes += u64::from(result.is_ready());
        result
    }

    fn poll_flushed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.flushed {
            return Poll::Ready(());
        }
        self.on_flush = Some(cx.waker().clone());
        Poll::Pending
    }
}
