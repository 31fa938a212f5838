//! Moves a large body from socket to socket inside the kernel, without copying it.
//!
//! hyper still parses and writes the heads. When it has flushed all that it was given, the rest of
//! the body goes through a [`Chunk`]. hyper is then handed filler of the same length, which the client's
//! [`Session`] swallows, so that its count of the body comes out right.

use std::io;
use std::os::fd::AsFd;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;
use hitlane_upstream::PooledConnection;
use http_body::Frame;
use tokio::io::Interest;

use super::{pipe::Chunk, session::Session};

/// Below this size, copying costs less than setting up.
const WORTH_IT: u64 = 64 << 10;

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
    /// `None` once the body is through.
    member: Option<PooledConnection>,
    on_the_way: Option<Chunk>,
    /// Bytes that the client has got, and hyper has not.
    unaccounted: u64,
    /// Why the body has broken off. It is told once hyper's count is square, so that the rest can follow.
    broken: Option<io::Error>,
}

impl Splice {
    /// Whether the rest of this connection's body can be spliced, and is worth it.
    pub(crate) fn suits(member: &PooledConnection) -> bool {
        member.connection.left() >= Some(WORTH_IT) && member.connection.socket().is_some()
    }

    pub(crate) fn new(member: PooledConnection, session: &Session) -> Self {
        session.expect_flush();
        Self {
            member: Some(member),
            on_the_way: None,
            unaccounted: 0,
            broken: None,
        }
    }

    pub(crate) fn step(&mut self, session: &Session, cx: &mut Context<'_>) -> Step {
        let step = self.pump(session, cx);
        step.unwrap_or_else(|error| Step::Frame(self.break_off(session, error)))
    }

    /// Gives the member up. Call it only when nothing is on its way to the client.
    pub(crate) fn break_off(
        &mut self,
        session: &Session,
        error: io::Error,
    ) -> Option<io::Result<Frame<Bytes>>> {
        self.member = None;
        self.broken = Some(error);
        session.swallow(self.unaccounted);
        self.settle(session)
    }

    fn pump(&mut self, session: &Session, cx: &mut Context<'_>) -> io::Result<Step> {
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
        let member = self.member.as_mut().map(|member| &mut member.connection);
        let Some((left @ 1.., member)) = member.and_then(|it| Some((it.left()?, it))) else {
            return Ok(Step::Frame(self.settle(session)));
        };
        // One fast transfer must not keep the thread from the others.
        let Poll::Ready(turn) = tokio::task::coop::poll_proceed(cx) else {
            return Ok(Step::AwaitsClient);
        };
        let stream = member.socket().ok_or(io::ErrorKind::NotConnected)?.stream();
        while stream.poll_read_ready(cx)?.is_ready() {
            let fill = || Chunk::fill(stream.as_fd(), left);
            match stream.try_io(Interest::READABLE, fill) {
                Ok(chunk) => {
                    turn.made_progress();
                    drop(stream);
                    member.skip(chunk.held());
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
    fn settle(&mut self, session: &Session) -> Option<io::Result<Frame<Bytes>>> {
        if let Some(member) = self.member.take() {
            member.give_back(Instant::now());
            session.swallow(self.unaccounted);
        }
        let length = self.unaccounted.min(FILLER.len() as u64);
        self.unaccounted -= length;
        match length as usize {
            0 => self.broken.take().map(Err),
            length => Some(Ok(Frame::data(Bytes::from_static(&FILLER[..length])))),
        }
    }
}
