//! Moves a large body from socket to socket inside the kernel, without copying it.
//!
//! hyper still parses and writes the heads. When it has flushed all that it was given, the rest of
//! the body goes through a pipe. hyper is then handed filler of the same length, which the client's
//! [`Link`] swallows, so that its count of the body comes out right.

use std::{
    collections::VecDeque,
    io,
    os::fd::{AsFd, OwnedFd},
    pin::Pin,
    task::{Context, Poll, Waker},
    time::Instant,
};

use bytes::Bytes;
use http_body::{Body, Frame};
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::io::Interest;

use crate::{
    listener::Link,
    upstream::{Detached, Lease},
};

/// Below this size, copying costs less than setting up.
pub(super) const WORTH_IT: u64 = 64 << 10;

/// The most that is in a pipe at once. The kernel holds that much for a client that stalls.
const MAX_IN_PIPE: u64 = 512 << 10;

const MAX_SPARE_PIPES: usize = 64;

/// Never read, so it takes no memory.
static FILLER: [u8; 256 << 10] = [0; 256 << 10];

/// What came of trying to move a body on.
pub(super) enum Step {
    Frame(Option<io::Result<Frame<Bytes>>>),
    /// Bytes moved, but there is no frame yet.
    Moved,
    AwaitsMember,
    AwaitsClient,
    ClientLeft(io::Error),
}

/// An empty pipe.
pub(super) struct Pipe {
    outlet: OwnedFd,
    inlet: OwnedFd,
}

static SPARE_PIPES: Mutex<Vec<Pipe>> = Mutex::new(Vec::new());

impl Pipe {
    /// `None` if the system cannot splice, or has no file to spare.
    pub(super) fn take() -> Option<Self> {
        let spare = SPARE_PIPES.lock().pop();
        spare.or_else(|| {
            sys::pipe()
                .ok()
                .map(|(outlet, inlet)| Self { outlet, inlet })
        })
    }

    fn give_back(self) {
        let mut spare = SPARE_PIPES.lock();
        if spare.len() < MAX_SPARE_PIPES {
            spare.push(self);
        }
    }
}

pub(super) struct Splice {
    /// What hyper had read before the socket was taken from it.
    read_ahead: VecDeque<Bytes>,
    /// `None` once the body is through.
    path: Option<(Detached, Pipe)>,
    at_member: u64,
    in_pipe: u64,
    /// Bytes that the client has got, and hyper has not.
    unaccounted: u64,
    /// Whether the member sent more than the body, which spoils its connection.
    overran: bool,
}

impl Splice {
    /// Takes over a body of which `left` bytes are to come.
    pub(super) fn new(
        mut body: Incoming,
        lease: Lease,
        pipe: Pipe,
        left: u64,
        link: &Link,
    ) -> Self {
        let (member, unparsed) = lease.detach().unzip();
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
        link.expect_flush();
        Self {
            read_ahead,
            path: member.map(|member| (member, pipe)),
            at_member,
            in_pipe: 0,
            unaccounted: 0,
            overran,
        }
    }

    pub(super) fn step(&mut self, link: &Link, cx: &mut Context<'_>) -> Step {
        if let Some(bytes) = self.read_ahead.pop_front() {
            link.expect_flush();
            return Step::Frame(Some(Ok(Frame::data(bytes))));
        }
        if self.at_member == 0 && self.in_pipe == 0 {
            return self.settle(link);
        }
        self.pump(link, cx)
            .unwrap_or_else(|error| Step::Frame(Some(Err(error))))
    }

    fn pump(&mut self, link: &Link, cx: &mut Context<'_>) -> io::Result<Step> {
        let (member, pipe) = self.path.as_ref().ok_or(io::ErrorKind::NotConnected)?;
        if self.in_pipe > 0 {
            let moved = link.poll_bypass(cx, |socket| {
                sys::splice(pipe.outlet.as_fd(), socket.as_fd(), self.in_pipe)
            });
            let moved = match moved {
                Poll::Ready(Ok(moved)) => moved,
                Poll::Ready(Err(error)) => return Ok(Step::ClientLeft(error)),
                Poll::Pending => return Ok(Step::AwaitsClient),
            };
            self.in_pipe -= moved;
            self.unaccounted += moved;
            return Ok(Step::Moved);
        }
        // One fast transfer must not keep the thread from the others.
        let Poll::Ready(turn) = tokio::task::coop::poll_proceed(cx) else {
            return Ok(Step::AwaitsClient);
        };
        // The pipe is empty, so "would block" can only mean that the socket has nothing.
        let fill = || {
            sys::splice(
                member.socket.as_fd(),
                pipe.inlet.as_fd(),
                self.at_member.min(MAX_IN_PIPE),
            )
        };
        while member.socket.poll_read_ready(cx)?.is_ready() {
            match member.socket.try_io(Interest::READABLE, fill) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(moved) => {
                    turn.made_progress();
                    (self.at_member, self.in_pipe) = (self.at_member - moved, moved);
                    return Ok(Step::Moved);
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        Ok(Step::AwaitsMember)
    }

    /// Gives back the connection and the pipe, and squares hyper's count.
    fn settle(&mut self, link: &Link) -> Step {
        if let Some((member, pipe)) = self.path.take() {
            pipe.give_back();
            if !self.overran {
                member.give_back(Instant::now());
            }
            link.swallow(self.unaccounted);
        }
        let length = self.unaccounted.min(FILLER.len() as u64);
        self.unaccounted -= length;
        Step::Frame(
            (length > 0).then(|| Ok(Frame::data(Bytes::from_static(&FILLER[..length as usize])))),
        )
    }
}

#[cfg(target_os = "linux")]
mod sys {
    use std::{
        io,
        os::fd::{BorrowedFd, OwnedFd},
    };

    use rustix::pipe::{PipeFlags, SpliceFlags};

    pub(super) fn pipe() -> io::Result<(OwnedFd, OwnedFd)> {
        Ok(rustix::pipe::pipe_with(
            PipeFlags::CLOEXEC | PipeFlags::NONBLOCK,
        )?)
    }

    pub(super) fn splice(from: BorrowedFd<'_>, to: BorrowedFd<'_>, most: u64) -> io::Result<u64> {
        Ok(
            rustix::pipe::splice(from, None, to, None, most as usize, SpliceFlags::NONBLOCK)?
                as u64,
        )
    }
}

/// Only Linux can splice. Elsewhere there is never a pipe, and bodies are copied.
#[cfg(not(target_os = "linux"))]
mod sys {
    use std::{
        io,
        os::fd::{BorrowedFd, OwnedFd},
    };

    pub(super) fn pipe() -> io::Result<(OwnedFd, OwnedFd)> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub(super) fn splice(_: BorrowedFd<'_>, _: BorrowedFd<'_>, _: u64) -> io::Result<u64> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
