//! Connections to a member between requests, and while a body comes over one.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::Connection;

/// The most idle connections kept to one member, and for how long.
const MAX_IDLE: usize = 256;
const IDLE_FOR: Duration = Duration::from_secs(30);

/// A request that cannot be sent twice gets only a connection that was used this recently, which
/// no cache is about to close for being idle.
const JUST_USED: Duration = Duration::from_secs(1);

/// The longest body that is gathered before its head is passed on, and the longest wait for it.
const MAX_GATHERED: u64 = 32 << 10;
const GATHER_FOR: Duration = Duration::from_millis(50);

/// With the time since when each is idle. The newest is last, and is used first.
#[derive(Default)]
pub(crate) struct IdleConnections(Mutex<Vec<(Box<Connection>, Instant)>>);

impl IdleConnections {
    /// The newest that its member has not closed.
    pub fn take(&self, is_replayable: bool) -> Option<Box<Connection>> {
        let is_fit = |(_, since): &mut (_, Instant)| is_replayable || since.elapsed() < JUST_USED;
        let mut idle = self.0.lock();
        std::iter::from_fn(|| idle.pop_if(is_fit))
            .find_map(|(mut it, _)| it.is_open().then_some(it))
    }

    /// Closes those that are too old, or that their member has closed.
    pub fn sweep(&self) {
        (self.0.lock()).retain_mut(|(idle, since)| since.elapsed() < IDLE_FOR && idle.is_open());
    }

    pub fn close(&self) {
        self.0.lock().clear();
    }

    fn put(&self, connection: Box<Connection>, now: Instant) {
        let mut idle = self.0.lock();
        if idle.len() >= MAX_IDLE {
            idle.remove(0);
        }
        idle.push((connection, now));
    }
}

/// The part of a body that was read before its head was passed on.
pub struct Gathered {
    /// What has been read.
    pub bytes: Bytes,
    /// Whether that is all.
    pub is_whole: bool,
}

/// A connection that a response's body is coming over. Unless it is given back, it is closed.
pub struct PooledConnection {
    /// The connection.
    pub connection: Box<Connection>,
    pub(crate) home: Arc<IdleConnections>,
}

impl PooledConnection {
    /// Reads a short body, as far as it arrives within `GATHER_FOR`. Until the client has been sent
    /// anything, a member that dies between its head and its body can still be replaced. One of
    /// unknown length is read only if it `may_be_short`.
    pub async fn gather(&mut self, may_be_short: bool) -> io::Result<Gathered> {
        let mut bytes = Bytes::new();
        let mut limit = None;
        let is_whole = poll_fn(|cx| {
            loop {
                match self.connection.left() {
                    Some(0) => return Poll::Ready(Ok(true)),
                    Some(..=MAX_GATHERED) => {}
                    None if may_be_short && bytes.len() as u64 <= MAX_GATHERED => {}
                    _ => return Poll::Ready(Ok(false)),
                }
                let Poll::Ready(frame) = self.connection.poll_frame(cx) else {
                    let limit = limit.get_or_insert_with(|| Box::pin(sleep(GATHER_FOR)));
                    return limit.as_mut().poll(cx).map(|()| Ok::<_, io::Error>(false));
                };
                if let Some(data) = frame.transpose()?.and_then(|frame| frame.into_data().ok()) {
                    bytes = append(std::mem::take(&mut bytes), data);
                }
            }
        })
        .await?;
        Ok(Gathered { bytes, is_whole })
    }

    /// Keeps the connection for the next request, if it is fit for one.
    pub fn give_back(mut self, now: Instant) {
        if self.connection.is_reusable() {
            self.connection.release_buffer();
            self.home.put(self.connection, now);
        }
    }

    /// Keeps the connection if all of an unwanted body has already arrived.
    pub fn drain_and_reuse(mut self) {
        const MAX_FRAMES: usize = 4;
        let cx = &mut Context::from_waker(Waker::noop());
        if (0..MAX_FRAMES).any(|_| matches!(self.connection.poll_frame(cx), Poll::Ready(None))) {
            self.give_back(Instant::now());
        }
    }
}

fn append(start: Bytes, more: Bytes) -> Bytes {
    if start.is_empty() {
        return more;
    }
    let mut whole = BytesMut::from(start);
    whole.extend_from_slice(&more);
    whole.freeze()
}
