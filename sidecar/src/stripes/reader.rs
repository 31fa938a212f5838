//! Reads bytes from the body of one response.

use std::io;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};

use super::source::Opened;
use crate::{exchange::driver::Delivery, io::session::Session};

/// The size of a read of bytes that no client gets.
pub(super) const SKIP_BYTES: u64 = 64 << 10;

pub(super) struct Reader {
    pub(super) delivery: Delivery,
    skip: u64,
    /// The rest of a frame.
    unread: Bytes,
}

impl Reader {
    pub(super) fn new(Opened { delivery, skip }: Opened) -> Self {
        Self {
            delivery,
            skip,
            unread: Bytes::new(),
        }
    }

    /// Up to `left` bytes. No more than that is ever read for the client.
    pub(super) fn poll_frame(
        &mut self,
        session: Option<&Session>,
        cx: &mut Context<'_>,
        left: u64,
    ) -> Poll<io::Result<Bytes>> {
        ready!(self.poll_skip(cx))?;
        if self.unread.is_empty() {
            if let Some(relay) = self.delivery.response.body_mut().as_relay() {
                relay.truncate(left);
            }
            ready!(self.poll_unread(session, cx))?;
        }
        let count = left.min(self.unread.len() as u64);
        Poll::Ready(Ok(self.unread.split_to(count as usize)))
    }

    /// Appends up to `most` bytes to `buffer`.
    pub(super) fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        buffer: &mut Vec<u8>,
        most: usize,
    ) -> Poll<io::Result<()>> {
        ready!(self.poll_skip(cx))?;
        self.poll_append(cx, buffer, most)
    }

    fn poll_skip(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut scrap = Vec::with_capacity(self.skip.min(SKIP_BYTES) as usize);
        while self.skip > 0 {
            ready!(self.poll_append(cx, &mut scrap, self.skip.min(SKIP_BYTES) as usize))?;
            self.skip -= scrap.len() as u64;
            scrap.clear();
        }
        Poll::Ready(Ok(()))
    }

    fn poll_append(
        &mut self,
        cx: &mut Context<'_>,
        buffer: &mut Vec<u8>,
        most: usize,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            let relay = self.delivery.response.body_mut().as_relay();
            if let Some(read) = relay.and_then(|relay| relay.poll_read(cx, buffer, most)) {
                return read;
            }
            ready!(self.poll_unread(None, cx))?;
        }
        let count = most.min(self.unread.len());
        buffer.extend_from_slice(&self.unread[..count]);
        self.unread.advance(count);
        Poll::Ready(Ok(()))
    }

    /// More bytes are due, so the body's end is an error.
    fn poll_unread(
        &mut self,
        session: Option<&Session>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        let frame = ready!(self.delivery.response.body_mut().poll_for(session, cx)).transpose()?;
        let data = frame.and_then(|frame| frame.into_data().ok());
        self.unread = data.ok_or(io::ErrorKind::UnexpectedEof)?;
        Poll::Ready(Ok(()))
    }
}
