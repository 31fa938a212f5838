//! Moves a large body from socket to socket inside the kernel, without copying it.
//!
//! hyper still parses and writes the heads. When it has flushed all that it was given, the rest of
//! the body goes through a [`Chunk`]. hyper is then handed filler of the same length, which the client's
//! [`Session`] swallows, so that its count of the body comes out right.

use std::{
    collections::VecDeque,
    io,
    os::fd::AsFd,
    pin::Pin,
    task::{Context, Poll, Waker},
    time::Instant,
};

use bytes::Bytes;
use http_body::{Body, Frame};
use hyper::body::Incoming;
use tokio::io::Interest;

use super::{
    pipe::Chunk,
    pooled::{Detached, PooledConnection},
    session::Session,
};

/// Below this size, copying costs less than setting up.
pub(crate) const WORTH_IT: u64 = 64 << 10;

/// Never read, so it takes no memory.
static FILLER: [u8; 256 << 10] = [0; 256 << 10];

/// What came of trying to move a body on.
pub(crate) enum Step {
    Frame(Option<io::Result<Frame<Bytes>>>),
    /// Bytes moved, but there is no frame yet.
    Moved,
    AwaitsMember,
    AwaitsClient,
    ClientLeft(io::Error),
}

pub(crate) struct Splice {
    /// What hyper had read before the socket was taken from it.
    read_ahead: VecDeque<Bytes>,
    /// `None` once the body is through.
    member: Option<Detached>,
    at_member: u64,
    on_the_way: Option<Chunk>,
    /// Bytes that the client has got, and hyper has not.
    unaccounted: u64,
    /// Whether the member sent more than the body, which spoils its connection.
    overran: bool,
}

impl Splice {
    /// Takes over a body of which `left` bytes are to come.
    pub(crate) fn new(
        mut body: Incoming,
        connection: PooledConnection,
        left: u64,
        session: &Session,
    ) -> Self {
        let (member, unparsed) = connection.detach().unzip();
        let mut cx = Context::from_waker(Waker::noop());
        let mut read_ahead = VecDeque::new();
        while let Poll::Ready(Some(Ok(frame))) = Pin::new(&mut body).poll_frame(&mut cx) {
            read_ahead.extend(frame.into_data());
        }
        let unread = left.saturating_sub(read_ahead.iter().map(|bytes| bytes.len() as u64).sum());
        let mut unparsed = unparsed.unwrap_or_default();
        let overran = unparsed.len() as u64 > unread;
        unparsed.truncate(usize::try_from(unread).unwrap_or(usize::MAX));
        let at_member = unread - unparsed.len() as u64;
        read_ahead.extend(Some(unparsed).filter(|bytes| !bytes.is_empty()));
        session.expect_flush();
        Self {
            read_ahead,
            member,
            at_member,
            on_the_way: None,
            unaccounted: 0,
            overran,
        }
    }

    pub(crate) fn step(&mut self, session: &Session, cx: &mut Context<'_>) -> Step {
        if let Some(bytes) = self.read_ahead.pop_front() {
            session.expect_flush();
            return Step::Frame(Some(Ok(Frame::data(bytes))));
        }
        if self.at_member == 0 && self.on_the_way.is_none() {
            return self.settle(session);
        }
        self.pump(session, cx)
            .unwrap_or_else(|error| Step::Frame(Some(Err(error))))
    }

    fn pump(&mut self, session: &Session, cx: &mut Context<'_>) -> io::Result<Step> {
        let member = self.member.as_ref().ok_or(io::ErrorKind::NotConnected)?;
        if let Some(chunk) = &mut self.on_the_way {
            let moved = session.poll_bypass(cx, |socket| chunk.drain(socket.as_fd()));
            let moved = match moved {
                Poll::Ready(Ok(moved)) => moved,
                Poll::Ready(Err(error)) => return Ok(Step::ClientLeft(error)),
                Poll::Pending => return Ok(Step::AwaitsClient),
            };
            if let Some(empty) = self.on_the_way.take_if(|chunk| chunk.held() == 0) {
                empty.finish();
            }
            self.unaccounted += moved;
            return Ok(Step::Moved);
        }
        // One fast transfer must not keep the thread from the others.
        let Poll::Ready(turn) = tokio::task::coop::poll_proceed(cx) else {
            return Ok(Step::AwaitsClient);
        };
        let stream = member.socket.stream();
        while stream.poll_read_ready(cx)?.is_ready() {
            let fill = || Chunk::fill(stream.as_fd(), self.at_member);
            match stream.try_io(Interest::READABLE, fill) {
                Ok(chunk) => {
                    turn.made_progress();
                    self.at_member -= chunk.held();
                    self.on_the_way = Some(chunk);
                    return Ok(Step::Moved);
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        Ok(Step::AwaitsMember)
    }

    /// Gives back the connection, and squares hyper's count.
    fn settle(&mut self, session: &Session) -> Step {
        if let Some(member) = self.member.take() {
            if !self.overran {
                member.give_back(Instant::now());
            }
            session.swallow(self.unaccounted);
        }
        let length = self.unaccounted.min(FILLER.len() as u64);
        self.unaccounted -= length;
        Step::Frame(
            (length > 0).then(|| Ok(Frame::data(Bytes::from_static(&FILLER[..length as usize])))),
        )
    }
}
