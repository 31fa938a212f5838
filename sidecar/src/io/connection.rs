//! One HTTP/1.1 connection to a member, driven by whoever has borrowed it.

use std::{
    future::poll_fn,
    io,
    pin::pin,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use futures::FutureExt;
use http::{HeaderValue, Method, Request, Response, header};
use hyper::{body::Incoming, client::conn::http1};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpStream, task::unconstrained};
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use super::{capped::CappedReads, rewind::Rewind, socket::Socket, upload::Outgoing};
use crate::message::{MAX_HEAD_BYTES, target::RawTarget};

/// The most header lines in a response: as many of the shortest as fit in Varnish's 32 KiB. hyper
/// allocates room for them on every parse, which would double the cost of a request. So a head is
/// first parsed with hyper's own limit of 100, and again only if it is past that.
const MAX_HEADERS: usize = 8192;

pub(crate) type Stream = Either<Socket, Box<TlsStream<TcpStream>>>;

type Io = TokioIo<CappedReads<Rewind<Stream>>>;

pub(crate) struct Connection(Box<Halves>);

struct Halves {
    sender: http1::SendRequest<Outgoing>,
    /// `None` once the connection has ended.
    driver: Option<http1::Connection<Io, Outgoing>>,
    /// What it ended with.
    remains: Option<Box<http1::Parts<Io>>>,
    is_plain: bool,
    /// Whether it parses up to `MAX_HEADERS` lines.
    is_roomy: bool,
}

pub(crate) struct SendError {
    pub(crate) cause: hyper::Error,
    pub(crate) was_sent: bool,
}

impl Connection {
    pub(crate) fn over(stream: Stream) -> io::Result<Self> {
        Self::on(Rewind::new(stream, Bytes::new()))
    }

    /// What is to be read again is the start of a response with too many lines for a usual connection.
    fn on(io: Rewind<Stream>) -> io::Result<Self> {
        let (is_plain, is_roomy) = (matches!(io.stream, Either::Left(_)), !io.has_caught_up());
        let mut builder = http1::Builder::new();
        builder
            .max_buf_size(MAX_HEAD_BYTES)
            .preserve_header_case(true)
            .title_case_headers(true)
            .writev(false);
        builder
            .allow_obsolete_multiline_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true);
        if is_roomy {
            builder.max_headers(MAX_HEADERS);
        }
        let io = TokioIo::new(CappedReads(io));
        // HTTP/1.1 has no handshake, so this never waits.
        let halves = builder.handshake(io).now_or_never();
        let (sender, driver) = halves
            .ok_or(io::ErrorKind::WouldBlock)?
            .map_err(io::Error::other)?;
        Ok(Self(Box::new(Halves {
            sender,
            driver: Some(driver),
            remains: None,
            is_plain,
            is_roomy,
        })))
    }

    /// Reads and writes as far as possible. hyper passes any error on to the request or its body.
    fn drive(&mut self, cx: &mut Context<'_>) {
        let driver = self.0.driver.as_mut();
        if driver.is_some_and(|driver| driver.poll_without_shutdown(cx).is_ready()) {
            self.end();
        }
    }

    #[cold]
    fn end(&mut self) {
        if let Some(parts) = self.0.driver.take().map(http1::Connection::into_parts) {
            self.0.remains = Some(Box::new(parts));
        }
    }

    /// Drives the connection until `output`, which it feeds, is ready. Channels inside hyper wake
    /// whoever polled them last, which would have this task run again for nothing. So when output
    /// is `expected`, the first try is with a waker that does nothing.
    pub(super) fn advance<T>(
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

    /// Whether its bare socket can be taken from hyper in the middle of a body.
    pub(super) fn may_detach(&self) -> bool {
        self.0.is_plain && !self.0.is_roomy && self.0.driver.is_some()
    }

    /// Whether the last response has been read, and it can take another request.
    pub(super) fn is_reusable(&mut self) -> bool {
        self.0.sender.is_ready() || self.is_open()
    }

    /// Whether it can take a request. This notices a close by the member without a system call.
    pub(crate) fn is_open(&mut self) -> bool {
        self.drive(&mut Context::from_waker(Waker::noop()));
        self.0.driver.is_some() && self.0.sender.is_ready()
    }

    pub(crate) async fn send(
        &mut self,
        request: Request<Outgoing>,
    ) -> Result<Response<Incoming>, SendError> {
        if let Some(target) = request.extensions().get::<RawTarget>() {
            let start = [request.method().as_str().as_bytes(), b" ", &target.bytes];
            self.begin_next_with(start.concat().into());
        }
        let is_head = request.method() == Method::HEAD;
        let has_body = !matches!(request.body(), Outgoing::Empty);
        match self.exchange(request).await {
            Err(error) if error.cause.is_parse_too_large() && self.make_room() => {
                Box::pin(self.exchange(stand_in(is_head, has_body))).await
            }
            result => result,
        }
    }

    /// Starts over with the response that hyper could not parse. Says whether that can be done.
    fn make_room(&mut self) -> bool {
        let unparsed = self.take_stream().filter(|(_, head)| !head.is_empty());
        let roomy = unparsed.and_then(|(stream, head)| Self::on(Rewind::new(stream, head)).ok());
        roomy.map(|roomy| *self = roomy).is_some()
    }

    /// Has the next request begin with these bytes. One that has ended fails that request anyway.
    #[cold]
    fn begin_next_with(&mut self, overwrite: Bytes) {
        if self.is_open() {
            let io = self
                .take_stream()
                .map(|(stream, _)| Rewind::new(stream, Bytes::new()));
            if let Some(Ok(new)) = io.map(|mut io| {
                io.overwrite = overwrite;
                Self::on(io)
            }) {
                *self = new;
            }
        }
    }

    /// Ends it, and gives the stream with the bytes that hyper has read but not passed on.
    pub(super) fn take_stream(&mut self) -> Option<(Stream, Bytes)> {
        self.end();
        let parts = self.0.remains.take()?;
        let rewind = parts.io.into_inner().0;
        rewind
            .has_caught_up()
            .then_some((rewind.stream, parts.read_buf))
    }

    /// An idle connection, made as cheap as it was before a long head.
    pub(super) fn without_room(mut self) -> Option<Self> {
        if !self.0.is_roomy {
            return Some(self);
        }
        let (stream, _) = self.take_stream().filter(|(_, unread)| unread.is_empty())?;
        Self::over(stream).ok()
    }

    async fn exchange(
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

/// Tells hyper as much of a request as it needs to parse the response. A body may have been cut off
/// by the first parse, so its connection is not used again.
fn stand_in(is_head: bool, had_body: bool) -> Request<Outgoing> {
    let mut request = Request::new(Outgoing::Empty);
    if is_head {
        *request.method_mut() = Method::HEAD;
    }
    if had_body {
        let close = HeaderValue::from_static("close");
        request.headers_mut().insert(header::CONNECTION, close);
    }
    request
}
