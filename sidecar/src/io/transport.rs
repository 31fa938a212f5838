//! hyper's view of a client's socket.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::capped::CappedReads;
use super::scanner::KEPT_BYTES;
use super::session::{Session, SessionState};
use super::turns::Turn;

pub(crate) struct Transport {
    pub(crate) session: Arc<Session>,
    /// Set while it carries HTTP/1.
    pub(crate) turn: Option<Arc<Turn>>,
}

impl AsyncRead for Transport {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let state = &mut *self.session.state.lock();
        let start = buf.filled().len();
        let is_idle = self.session.in_flight.load(Relaxed) == 0;
        if state.scanner.is_between_requests() {
            state.was_at_rest = is_idle && state.flushed;
        }
        if state.unread.is_empty() {
            let in_turn = self.turn.as_ref().filter(|_| is_idle).and_then(Turn::waker);
            let cx = &mut Context::from_waker(in_turn.as_ref().unwrap_or(cx.waker()));
            ready!(Pin::new(&mut CappedReads(&mut state.socket)).poll_read(cx, buf))?;
            let allowed = start + state.scanner.scan(&mut buf.filled_mut()[start..]);
            state.unread.extend_from_slice(&buf.filled()[allowed..]);
            buf.set_filled(allowed);
        } else {
            let room = buf.remaining().min(state.unread.len());
            let allowed = state.scanner.scan(&mut state.unread[..room]);
            buf.put_slice(&state.unread.split_to(allowed));
        }
        self.session.reading_head.store(is_idle, Relaxed);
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
        let mut state = self.session.state.lock();
        if state.is_muted() {
            return Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()));
        }
        state.flushed = false;
        if state.filler > 0 {
            let swallowed = state
                .filler
                .min(slices.iter().map(|slice| slice.len() as u64).sum());
            state.filler -= swallowed;
            return Poll::Ready(Ok(swallowed as usize));
        }
        let result = match state.header_case.is_empty() && state.respelt.is_empty() {
            true => Pin::new(&mut state.socket).poll_write_vectored(cx, slices),
            false => write_respelt(&mut state, cx, slices),
        };
        state.note(result)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.session.state.lock();
        match state.socket.poll_settle(cx) {
            Poll::Ready(Ok(false)) => {}
            result => _ = ready!(state.note(result))?,
        }
        state.flushed = true;
        state.on_flush.take().into_iter().for_each(Waker::wake);
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.session.state.lock();
        match state.is_muted() {
            true => Poll::Ready(Ok(())),
            false => Pin::new(&mut state.socket).poll_shutdown(cx),
        }
    }
}

/// The first slice is a head, or the rest of one. The body's first may go along with it.
fn write_respelt(
    state: &mut SessionState,
    cx: &mut Context<'_>,
    slices: &[IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    let slice = |index: usize| slices.get(index).map_or(&[][..], |slice| slice);
    let SessionState {
        socket,
        header_case,
        respelt,
        ..
    } = state;
    if respelt.is_empty() {
        respelt.extend_from_slice(slice(0));
        std::mem::take(header_case).apply(respelt);
    }
    // hyper may have put a further head behind one that was held up.
    let is_whole_slice = respelt.len() == slice(0).len();
    let next = if is_whole_slice { slice(1) } else { &[] };
    let both = [IoSlice::new(respelt), IoSlice::new(next)];
    let count = ready!(Pin::new(socket).poll_write_vectored(cx, &both))?;
    respelt.drain(..count.min(respelt.len()));
    respelt.shrink_to(KEPT_BYTES);
    Poll::Ready(Ok(count))
}
