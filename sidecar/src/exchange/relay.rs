//! A member's body on its way to the client.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hitlane_routing::settings::Timeouts;
use hitlane_upstream::{Gathered, PooledConnection};
use http_body::{Frame, SizeHint};
use tokio::time::{Sleep, sleep};

use super::meter::Meter;
use crate::io::capped::READ_BYTES;
use crate::io::session::Session;
use crate::io::splice::{Splice, Step};

/// hyper would queue several reads' worth for a client that does not read. So once it has been
/// given this much, it must write that out before it gets more.
const MAX_UNFLUSHED: u64 = READ_BYTES / 2;

/// The most that is read of a body which no client gets.
const MAX_READ_OUT: u64 = 32 << 20;

enum Source {
    Copied(PooledConnection),
    Spliced(Box<Splice>),
    Ended,
}

/// A member's body. An error in it makes hyper abort the client's connection or stream, so a body
/// that is cut short never looks complete.
pub(crate) struct Relay {
    /// What was read before the head was passed on.
    start: Bytes,
    source: Source,
    /// The bytes not yet passed to hyper, if the length is known.
    left: Option<u64>,
    /// The bytes copied to hyper since it was last seen to have written everything.
    unflushed: u64,
    meter: Meter,
    /// How long the member may send nothing before that is a stall, and before it is an error.
    silence: Duration,
    limit: Duration,
    waiting_since: Option<Instant>,
    timer: Option<Pin<Box<Sleep>>>,
    has_lost_client: bool,
}

impl Relay {
    pub(crate) fn new(
        start: Gathered,
        connection: PooledConnection,
        meter: Meter,
        timeouts: &Timeouts,
    ) -> Self {
        let unread = connection.connection.left();
        let start = start.bytes;
        let left = unread.map(|unread| unread + start.len() as u64);
        let mut relay = Self {
            start,
            source: Source::Copied(connection),
            left,
            unflushed: 0,
            meter,
            silence: timeouts.silence,
            limit: timeouts.response,
            waiting_since: None,
            timer: None,
            has_lost_client: false,
        };
        if unread == Some(0) {
            relay.end();
        }
        relay
    }

    /// Whether all of it has been read already.
    pub(crate) fn is_whole(&self) -> bool {
        matches!(self.source, Source::Ended)
    }

    /// The body, if all of it has been read already.
    pub(crate) fn take_whole(&mut self) -> Option<Bytes> {
        let whole = self.is_whole().then(|| std::mem::take(&mut self.start))?;
        self.meter.bytes += whole.len() as u64;
        Some(whole)
    }

    /// Reads the body for nobody, as several caches abandon a fetch when their client leaves.
    pub(crate) async fn read_out(mut self) {
        while self.meter.bytes < MAX_READ_OUT
            && let Some(Ok(_)) = poll_fn(|cx| self.poll_for(None, cx)).await
        {}
    }

    pub(crate) fn size_hint(&self) -> SizeHint {
        self.left
            .map_or_else(SizeHint::default, SizeHint::with_exact)
    }

    /// The next frame for the client at the end of `session`, or for nobody.
    pub(crate) fn poll_for(
        &mut self,
        session: Option<&Session>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let session = session.filter(|session| session.is_http1());
        if let Some(session) = session.filter(|_| !self.meter.pool.options.plain_io) {
            self.splice_if_suited(session);
        }
        let copying_to = session.filter(|_| matches!(self.source, Source::Copied(_)));
        if let Some(session) = copying_to.filter(|_| self.unflushed >= MAX_UNFLUSHED) {
            ready!(session.poll_flushed(cx));
            self.unflushed = 0;
        }
        let frame = loop {
            let step = match (&mut self.source, session) {
                _ if !self.start.is_empty() => {
                    Step::Frame(Some(Ok(Frame::data(std::mem::take(&mut self.start)))))
                }
                (Source::Copied(member), _) => match member.connection.poll_frame(cx) {
                    Poll::Ready(frame) => Step::Frame(frame),
                    Poll::Pending => Step::AwaitsMember,
                },
                (Source::Spliced(splice), Some(session)) => splice.step(session, cx),
                _ => Step::Frame(None),
            };
            if !matches!(step, Step::AwaitsMember) {
                self.end_wait();
            }
            match step {
                Step::Frame(frame) => break frame,
                Step::Moved => {}
                Step::ClientLeft(error) => {
                    self.has_lost_client = true;
                    return Poll::Ready(Some(Err(error)));
                }
                Step::AwaitsClient => return Poll::Pending,
                Step::AwaitsMember => {
                    let error = ready!(self.poll_stalled(cx));
                    break match (&mut self.source, session) {
                        (Source::Spliced(splice), Some(session)) => {
                            splice.break_off(session, error)
                        }
                        _ => Some(Err(error)),
                    };
                }
            }
        };
        self.account(frame.as_ref());
        if let Some(session) = copying_to.filter(|_| self.unflushed >= MAX_UNFLUSHED) {
            session.expect_flush();
        }
        Poll::Ready(frame)
    }

    /// Appends up to `most` bytes to `buffer`, if they can come straight from the member's connection.
    pub(crate) fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        buffer: &mut Vec<u8>,
        most: usize,
    ) -> Option<Poll<io::Result<()>>> {
        let read = match &mut self.source {
            Source::Copied(member) if self.start.is_empty() && member.connection.can_read() => {
                member.connection.poll_read(cx, buffer, most)
            }
            _ => return None,
        };
        let read = match read {
            Poll::Ready(read) => Poll::Ready((self.end_wait(), read).1),
            Poll::Pending => self.poll_stalled(cx).map(Err),
        };
        Some(read.map(|read| {
            let count = read.inspect_err(|_| self.break_off())?;
            self.count(count as u64);
            Ok(())
        }))
    }

    /// Has a body of known length end after so many more bytes.
    pub(crate) fn truncate(&mut self, count: u64) {
        self.start.truncate(count.try_into().unwrap_or(usize::MAX));
        self.left = self.left.map(|left| left.min(count));
        if let Source::Copied(member) = &mut self.source {
            member.connection.truncate(count - self.start.len() as u64);
        }
    }

    /// Has it break off sooner than `timeouts.response`, if the member sends nothing.
    pub(crate) fn set_patience(&mut self, patience: Duration) {
        self.limit = self.limit.min(patience);
    }

    pub(crate) fn awaits_member(&self) -> bool {
        self.waiting_since.is_some()
    }

    /// Whether its error was the client's.
    pub(crate) fn has_lost_client(&self) -> bool {
        self.has_lost_client
    }

    fn end_wait(&mut self) {
        if let Some(since) = self.waiting_since.take() {
            self.meter.arrived = Instant::now();
            let wait = self.meter.arrived - since;
            self.meter.waited += wait;
            self.meter.is_cut_short |= wait >= self.silence;
        }
    }

    fn splice_if_suited(&mut self, session: &Session) {
        self.source = match std::mem::replace(&mut self.source, Source::Ended) {
            Source::Copied(member) if Splice::suits(&member) => {
                Source::Spliced(Box::new(Splice::new(member, session)))
            }
            other => other,
        };
    }

    fn account(&mut self, frame: Option<&io::Result<Frame<Bytes>>>) {
        match frame.map(|frame| frame.as_ref().map(Frame::data_ref)) {
            Some(Ok(Some(data))) => {
                self.unflushed += data.len() as u64;
                self.count(data.len() as u64);
            }
            // Trailers are the last frame.
            None | Some(Ok(None)) => self.end(),
            Some(Err(_)) => self.break_off(),
        }
    }

    fn count(&mut self, bytes: u64) {
        self.meter.bytes += bytes;
        self.left = self.left.map(|left| left.saturating_sub(bytes));
        if self.left == Some(0) {
            self.end();
        }
    }

    fn break_off(&mut self) {
        self.source = Source::Ended;
        self.meter.is_cut_short = true;
        self.meter.pool.metrics.cut_bodies.inc();
    }

    fn end(&mut self) {
        if let Source::Copied(connection) = std::mem::replace(&mut self.source, Source::Ended) {
            connection.give_back(self.meter.arrived);
        }
    }

    /// Completes when the member has sent nothing for too long.
    fn poll_stalled(&mut self, cx: &mut Context<'_>) -> Poll<io::Error> {
        let deadline = *self.waiting_since.get_or_insert_with(Instant::now) + self.limit;
        let timer = self
            .timer
            .get_or_insert_with(|| Box::pin(sleep(self.limit)));
        // The timer is moved only when it fires, which is far rarer than the member's sending.
        loop {
            ready!(timer.as_mut().poll(cx));
            if timer.deadline().into_std() >= deadline {
                return Poll::Ready(io::Error::new(
                    io::ErrorKind::TimedOut,
                    "the member stalled in the middle of a body",
                ));
            }
            timer.as_mut().reset(deadline.into());
        }
    }
}

/// A client may leave while the member is stalled, and that wait counts too.
impl Drop for Relay {
    fn drop(&mut self) {
        self.end_wait();
    }
}
