//! One HTTP/1.1 connection to a member, driven by whoever has borrowed it.
//!
//! This is not hyper's client, which cannot write every target, takes only so many header lines
//! cheaply, and would have to be got out of the way to splice.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker, ready};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use http::StatusCode;
use http_body::Frame;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use crate::{Failure, Outgoing, ResponseHead, Socket, Upload, decoder::Decoder};

/// The size of a read for a head, and for the rest of a body. A client that stalls holds that much.
const HEAD_READ: usize = 8 << 10;
const BODY_READ: usize = 16 << 10;

thread_local! {
    /// The buffer that a connection last had no more use for. One that waits holds none, so that
    /// short responses all pass through this one, which stays in the CPU's cache.
    static SPARE: Cell<Option<BytesMut>> = const { Cell::new(None) };
}

/// A socket, with or without TLS.
pub type Stream = Either<Socket, Box<TlsStream<TcpStream>>>;

/// It carries one request at a time.
pub struct Connection {
    stream: Stream,
    /// What is left to send of the request.
    unsent: Bytes,
    upload: Option<Upload>,
    /// What has been read of the response, and not passed on.
    unread: BytesMut,
    decoder: Decoder,
    keeps_alive: bool,
    /// A write that finds a reset uses that error up, and a read then sees only an end.
    has_failed_to_write: bool,
}

impl Connection {
    pub(crate) fn over(stream: Stream) -> Box<Self> {
        Box::new(Self {
            stream,
            unsent: Bytes::new(),
            upload: None,
            unread: BytesMut::new(),
            decoder: Decoder::Length(0),
            keeps_alive: true,
            has_failed_to_write: false,
        })
    }

    /// Whether an idle connection can take a request. This notices a close by the member, or bytes
    /// that nobody asked for, without a system call.
    pub(crate) fn is_open(&mut self) -> bool {
        if matches!(&self.stream, Either::Left(socket) if !socket.may_be_readable()) {
            return true;
        }
        let cx = &mut Context::from_waker(Waker::noop());
        // Otherwise a task that has had its fair share would be told to wait, whatever is there.
        let read =
            poll_fn(|cx| Pin::new(&mut self.stream).poll_read(cx, &mut ReadBuf::new(&mut [0])));
        pin!(tokio::task::unconstrained(read)).poll(cx).is_pending()
    }

    /// Sends a request, and waits for the head of its final response. The rest of an upload goes
    /// while the body is read.
    pub(crate) async fn send(
        &mut self,
        request: &Outgoing,
        mut on_interim: impl FnMut(ResponseHead),
    ) -> Result<ResponseHead, Failure> {
        self.unsent = request.bytes.clone();
        self.upload = request.upload.clone();
        poll_fn(|cx| {
            loop {
                let head = if self.unread.is_empty() {
                    None
                } else {
                    ResponseHead::parse(&mut self.unread)?
                };
                let Some(mut head) = head else {
                    self.write(cx).map_err(|_| Failure::Upload)?;
                    match ready!(self.poll_fill(cx, HEAD_READ)).map_err(Failure::Broken)? {
                        0 => return Poll::Ready(Err(Failure::Broken(closed_early()))),
                        _ => continue,
                    }
                };
                match (head.parts.status, &self.upload) {
                    (StatusCode::CONTINUE, Some(upload)) => upload.proceed(),
                    (StatusCode::CONTINUE, None) => {}
                    (status, _) if matches!(status.as_u16(), 102..200) => on_interim(head),
                    (status, _) => {
                        self.decoder = head.decoder(request.is_head)?;
                        self.keeps_alive &=
                            head.keeps_alive() && status != StatusCode::SWITCHING_PROTOCOLS;
                        return Poll::Ready(Ok(head));
                    }
                }
            }
        })
        .await
    }

    /// Sends as much of the request as can go now. An error is the upload's own: a member that stops
    /// reading may still have responded, so reading finds out what became of it.
    fn write(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        let mut stream = Pin::new(&mut self.stream);
        let written = loop {
            if !self.unsent.is_empty() {
                match stream.as_mut().poll_write(cx, &self.unsent) {
                    Poll::Ready(Ok(count)) => self.unsent.advance(count),
                    result => break result.map_ok(drop),
                }
                continue;
            }
            match self.upload.as_ref().map(|upload| upload.poll_encoded(cx)) {
                Some(Poll::Ready(next)) => {
                    let (bytes, is_last) = next?;
                    self.unsent = bytes;
                    self.upload.take_if(|_| is_last);
                }
                _ => break stream.poll_flush(cx),
            }
        };
        if let Poll::Ready(Err(_)) = written {
            self.unsent = Bytes::new();
            self.upload = None;
            self.keeps_alive = false;
            self.has_failed_to_write = true;
        }
        Ok(())
    }

    fn poll_fill(&mut self, cx: &mut Context<'_>, size: usize) -> Poll<io::Result<usize>> {
        if self.unread.capacity() == 0
            && let Some(spare) = SPARE.take()
        {
            self.unread = spare;
        }
        if self.unread.capacity() - self.unread.len() < size / 2 {
            self.unread.reserve(size);
        }
        let read = pin!(self.stream.read_buf(&mut self.unread)).poll(cx);
        if read.is_pending() {
            self.release_buffer();
        }
        read
    }

    /// Leaves its buffer to other connections, if nothing is in it.
    pub(crate) fn release_buffer(&mut self) {
        if self.unread.is_empty() && self.unread.capacity() > 0 {
            SPARE.set(Some(std::mem::take(&mut self.unread)));
        }
    }

    /// The bytes of the body that have not been passed on, if its length is known.
    pub fn left(&self) -> Option<u64> {
        match self.decoder {
            Decoder::Length(left) => Some(left),
            _ => None,
        }
    }

    /// The next frame of the response's body.
    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        loop {
            if let Some(frame) = self.decoder.decode(&mut self.unread).transpose() {
                return Poll::Ready(Some(frame));
            } else if self.left() == Some(0) {
                return Poll::Ready(None);
            }
            self.write(cx)?;
            match (ready!(self.poll_fill(cx, BODY_READ))?, self.decoder) {
                (0, Decoder::UntilClose) if !self.has_failed_to_write => {
                    self.decoder = Decoder::Length(0);
                    self.keeps_alive = false;
                }
                (0, _) => return Poll::Ready(Some(Err(closed_early()))),
                _ => {}
            }
        }
    }

    /// Whether the body's next bytes can be read with [`Self::poll_read`].
    pub fn can_read(&self) -> bool {
        self.has_sent_all() && self.unread.is_empty() && self.left() > Some(0)
    }

    /// Appends up to `most` bytes of the body to `buffer`, with no copy in between. Says how many.
    pub fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        buffer: &mut Vec<u8>,
        most: usize,
    ) -> Poll<io::Result<usize>> {
        let most = self.left().unwrap_or(0).min(most as u64) as usize;
        let count = ready!(pin!(self.stream.read_buf(&mut buffer.limit(most))).poll(cx))?;
        self.skip(count as u64);
        Poll::Ready(Some(count).filter(|&it| it > 0).ok_or_else(closed_early))
    }

    /// Has a body of known length end after so many more bytes.
    pub fn truncate(&mut self, count: u64) {
        if self.left() > Some(count) {
            self.decoder = Decoder::Length(count);
            self.keeps_alive = false;
        }
    }

    /// The bare socket, if the body's next bytes can be taken straight from it.
    pub fn socket(&self) -> Option<&Socket> {
        let is_at_socket = self.has_sent_all() && self.unread.is_empty() && self.left().is_some();
        match &self.stream {
            Either::Left(socket) if is_at_socket && socket.has_sent_all() => Some(socket),
            _ => None,
        }
    }

    /// Notes that so many bytes of the body were taken from [`Self::socket`].
    pub fn skip(&mut self, count: u64) {
        self.decoder = Decoder::Length(self.left().unwrap_or(0).saturating_sub(count));
    }

    fn has_sent_all(&self) -> bool {
        self.unsent.is_empty() && self.upload.is_none()
    }

    /// Has it closed after this response.
    pub fn forbid_reuse(&mut self) {
        self.keeps_alive = false;
    }

    /// Whether exactly one request and its response have passed, so that another can follow.
    pub(crate) fn is_reusable(&self) -> bool {
        self.keeps_alive && self.has_sent_all() && self.left() == Some(0) && self.unread.is_empty()
    }

    /// After a 101, the stream and what has come over it since.
    pub fn into_tunnel(self) -> (Stream, Bytes) {
        (self.stream, self.unread.freeze())
    }
}

fn closed_early() -> io::Error {
    io::Error::new(
        io::ErrorKind::UnexpectedEof,
        "connection closed before message completed",
    )
}
