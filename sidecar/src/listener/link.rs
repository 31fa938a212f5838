//! A client's socket, shared between hyper and what hyper cannot do: interim answers and splicing.
//!
//! Both write past hyper, which is safe only when it has nothing buffered. hyper flushes its
//! transport only after it has written out all that it holds, and that is how this is known.

use std::{
    io::{self, IoSlice},
    net::IpAddr,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    task::{Context, Poll, Waker, ready},
};

use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use rustix::{
    io::Errno,
    net::{RecvFlags, SendFlags, recv, sendmsg},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf},
    net::TcpStream,
    sync::OwnedSemaphorePermit,
};

use super::MAX_HEAD_BYTES;
use crate::sips::Sips;

/// What a connection is waiting for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Posture {
    Idle,
    ReadingHead,
    Answering,
    /// The client is not reading.
    Blocked,
}

pub(crate) struct Link {
    peer: IpAddr,
    is_http1: bool,
    in_flight: AtomicU32,
    /// How many of those are HTTP/2 streams whose client has yet to take what they last gave.
    with_client: AtomicU32,
    /// How many frames of bodies the streams have given.
    frames: AtomicU32,
    reading_head: AtomicBool,
    state: Mutex<State>,
}

struct State {
    socket: TcpStream,
    /// Whether hyper has written all that it was given.
    flushed: bool,
    on_flush: Option<Waker>,
    /// Interim answers, to go out ahead of whatever hyper writes next.
    interims: Vec<u8>,
    /// How many of the next bytes from hyper are filler.
    filler: u64,
    blocked: bool,
    writes: u64,
}

impl Link {
    pub(super) fn new(socket: TcpStream, peer: IpAddr, is_http1: bool) -> (Arc<Self>, Transport) {
        let state = State {
            socket,
            flushed: true,
            on_flush: None,
            interims: Vec::new(),
            filler: 0,
            blocked: false,
            writes: 0,
        };
        let link = Arc::new(Self {
            peer,
            is_http1,
            in_flight: 0.into(),
            with_client: 0.into(),
            frames: 0.into(),
            reading_head: false.into(),
            state: state.into(),
        });
        (link.clone(), Transport { link })
    }

    pub(crate) fn peer(&self) -> IpAddr {
        self.peer
    }

    pub(crate) fn is_http1(&self) -> bool {
        self.is_http1
    }

    /// Passes on a 1xx answer. It is only advice, so it is dropped if it cannot go out in order.
    pub(crate) fn send_interim(&self, status: StatusCode, headers: &HeaderMap) {
        let mut headers = headers.clone();
        crate::headers::remove_hop_by_hop(&mut headers);
        let mut state = self.state.lock();
        if !state.flushed || state.interims.len() > MAX_HEAD_BYTES {
            return;
        }
        let out = &mut state.interims;
        out.extend(
            format!(
                "HTTP/1.1 {} {}\r\n",
                status.as_str(),
                status.canonical_reason().unwrap_or_default()
            )
            .bytes(),
        );
        for (name, value) in &headers {
            out.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
        }
        out.extend(b"\r\n");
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
        let result = poll_write_with(&state.socket, cx, write);
        state.note(result)
    }

    /// Drops the next `bytes` that hyper writes.
    pub(crate) fn swallow(&self, bytes: u64) {
        self.state.lock().filler += bytes;
    }

    /// Makes closing a reset. An orderly close would pass for the end of a body that has no length.
    pub(super) fn reset_on_close(&self) {
        self.state.lock().socket.set_zero_linger().ok();
    }

    /// Whether the client has closed its side. It may only have said that it has no more to send.
    pub(super) fn has_hung_up(&self) -> bool {
        let peeked = recv(&self.state.lock().socket, &mut [0], RecvFlags::PEEK);
        !matches!(peeked, Ok((1.., _)) | Err(Errno::AGAIN | Errno::INTR))
    }

    /// The connection's posture, and a number that changes whenever it gets anywhere.
    pub(super) fn observe(&self) -> (Posture, u64) {
        let state = self.state.lock();
        let in_flight = self.in_flight.load(Relaxed);
        // An HTTP/2 client stalls by opening no window, and may keep pinging all the while.
        if in_flight > 0 && in_flight == self.with_client.load(Relaxed) {
            return (Posture::Blocked, self.frames.load(Relaxed).into());
        }
        let posture = if state.blocked {
            Posture::Blocked
        } else if in_flight > 0 {
            Posture::Answering
        } else if self.is_http1 && self.reading_head.load(Relaxed) {
            Posture::ReadingHead
        } else {
            Posture::Idle
        };
        (posture, state.writes)
    }
}

fn poll_write_with<T>(
    socket: &TcpStream,
    cx: &mut Context<'_>,
    mut write: impl FnMut(&TcpStream) -> io::Result<T>,
) -> Poll<io::Result<T>> {
    loop {
        ready!(socket.poll_write_ready(cx))?;
        match socket.try_io(Interest::WRITABLE, || write(socket)) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            result => return Poll::Ready(result),
        }
    }
}

impl State {
    fn note<T>(&mut self, result: Poll<T>) -> Poll<T> {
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

    fn poll_interims(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.interims.is_empty() {
            let result = Pin::new(&mut self.socket).poll_write(cx, &self.interims);
            let written = ready!(self.note(result))?;
            self.interims.drain(..written);
        }
        Poll::Ready(Ok(()))
    }
}

/// Counts a request as under way on its connection.
pub(crate) struct InFlight {
    link: Arc<Link>,
    /// Its place among the pool's HTTP/2 requests.
    _place: Option<OwnedSemaphorePermit>,
    with_client: bool,
}

impl InFlight {
    pub(crate) fn new(link: Arc<Link>, place: Option<OwnedSemaphorePermit>) -> Self {
        link.in_flight.fetch_add(1, Relaxed);
        link.reading_head.store(false, Relaxed);
        Self {
            link,
            _place: place,
            with_client: false,
        }
    }

    pub(crate) fn link(&self) -> &Arc<Link> {
        &self.link
    }

    /// Notes whether the answer waits for the client, having given it something, or for the member.
    pub(crate) fn set_with_client(&mut self, with_client: bool) {
        if self.link.is_http1 {
            return;
        }
        self.link.frames.fetch_add(with_client.into(), Relaxed);
        match (
            std::mem::replace(&mut self.with_client, with_client),
            with_client,
        ) {
            (false, true) => _ = self.link.with_client.fetch_add(1, Relaxed),
            (true, false) => _ = self.link.with_client.fetch_sub(1, Relaxed),
            _ => {}
        }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.set_with_client(false);
        self.link.in_flight.fetch_sub(1, Relaxed);
    }
}

/// hyper's view of the socket.
pub(super) struct Transport {
    link: Arc<Link>,
}

impl AsyncRead for Transport {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut Sips(&mut self.link.state.lock().socket)).poll_read(cx, buf))?;
        self.link
            .reading_head
            .store(self.link.in_flight.load(Relaxed) == 0, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Transport {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.link.state.lock();
        state.flushed = false;
        if state.filler > 0 {
            let swallowed = state
                .filler
                .min(slices.iter().map(|slice| slice.len() as u64).sum());
            state.filler -= swallowed;
            return Poll::Ready(Ok(swallowed as usize));
        }
        ready!(state.poll_interims(cx))?;
        // The same as writev, without its trip through the file layer.
        let send = |socket: &TcpStream| {
            Ok(sendmsg(
                socket,
                slices,
                &mut Default::default(),
                SendFlags::empty(),
            )?)
        };
        let result = poll_write_with(&state.socket, cx, send);
        state.note(result)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.link.state.lock();
        ready!(state.poll_interims(cx))?;
        state.flushed = true;
        state.on_flush.take().into_iter().for_each(Waker::wake);
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.link.state.lock().socket).poll_shutdown(cx)
    }
}
