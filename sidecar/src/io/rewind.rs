//! Lets hyper read the start of a response a second time, with no second request to the member. It
//! also puts a masked target back as hyper writes it.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// A stream that may begin with bytes which were read from it before.
pub(super) struct Rewind<T> {
    pub(super) stream: T,
    again: Bytes,
    /// hyper takes a response only after it has written a request, which it does in one write. That
    /// write goes nowhere.
    awaits_request: bool,
    /// Written in place of as many of the next bytes.
    pub(super) overwrite: Bytes,
}

impl<T> Rewind<T> {
    pub(super) fn new(stream: T, again: Bytes) -> Self {
        Self {
            stream,
            awaits_request: !again.is_empty(),
            again,
            overwrite: Bytes::new(),
        }
    }

    /// Whether all that is left to read is in the stream itself.
    pub(super) fn has_caught_up(&self) -> bool {
        self.again.is_empty()
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Rewind<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.has_caught_up() {
            return Pin::new(&mut self.stream).poll_read(cx, buf);
        }
        if self.awaits_request {
            return Poll::Pending;
        }
        let count = buf.remaining().min(self.again.len());
        buf.put_slice(&self.again.split_to(count));
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Rewind<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if std::mem::take(&mut self.awaits_request) {
            cx.waker().wake_by_ref();
            return Poll::Ready(Ok(bytes.len()));
        }
        let Self {
            stream, overwrite, ..
        } = &mut *self;
        if overwrite.is_empty() {
            return Pin::new(stream).poll_write(cx, bytes);
        }
        let instead = &overwrite[..overwrite.len().min(bytes.len())];
        Pin::new(stream)
            .poll_write(cx, instead)
            .map_ok(|count| overwrite.split_to(count).len())
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
