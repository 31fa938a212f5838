//! A download's body: its pieces in order, with the next ones under way.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;
use hitlane_routing::stripes::{Download, Piece, Watch, Window};
use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio_util::task::AbortOnDropHandle;

use super::buffer::Lease;
use super::source::{Opened, Source};
use super::stream::{Failure, Stream};
use crate::exchange::body::{Body, Joined};
use crate::io::session::Session;

/// The body of `download`, whose `first` piece is in `opened`.
pub(crate) fn join(
    source: Arc<Source>,
    window: Window,
    download: Download,
    first: Piece,
    opened: Opened,
) -> Body {
    let length = download.bytes.end - download.bytes.start;
    let is_last = first.bytes.end == download.bytes.end;
    let current = Stream::start(&source, &download, first, Some(opened), None);
    let joiner = Arc::new(Mutex::new(Joiner {
        unwatched: download.is_striped().then_some(0),
        source,
        download,
        current,
        ahead: VecDeque::new(),
        window,
        watch: Watch::default(),
        has_stalled: false,
        is_unstriped: false,
        waiting_since: None,
        with_client_since: Instant::now(),
    }));
    let watchdog = (!is_last).then(|| tokio::spawn(shed_if_slow(Arc::downgrade(&joiner))));
    let body = Handle {
        joiner,
        _watchdog: watchdog.map(AbortOnDropHandle::new),
    };
    Body::joined(body, length)
}

struct Handle {
    joiner: Arc<Mutex<Joiner>>,
    _watchdog: Option<AbortOnDropHandle<Option<()>>>,
}

impl Joined for Handle {
    fn poll_for(
        &mut self,
        session: Option<&Session>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Bytes>>> {
        self.joiner.lock().poll_for(session, cx)
    }
}

/// Gives a slow client's read-ahead to others. One that has stalled does not poll its body at all.
async fn shed_if_slow(joiner: Weak<Mutex<Joiner>>) -> Option<()> {
    loop {
        tokio::time::sleep(Window::SLOW / 3).await;
        let joiner = joiner.upgrade()?;
        let mut joiner = joiner.lock();
        if joiner.waiting_since.is_none() && joiner.with_client_since.elapsed() >= Window::SLOW {
            joiner.window.close();
            joiner.ahead.clear();
            joiner.current.shed();
        }
    }
}

struct Joiner {
    source: Arc<Source>,
    download: Download,
    current: Stream,
    /// Each with the stripe that the client was at when it was asked for.
    ahead: VecDeque<(Stream, u64)>,
    /// That stripe for `current`, until `watch` has seen its response.
    unwatched: Option<u64>,
    window: Window,
    watch: Watch,
    /// Set once a member has stalled. Its stripes must then time out together, and not in turn.
    has_stalled: bool,
    /// Set once the rest comes in one response.
    is_unstriped: bool,
    /// Set while a member holds the client up.
    waiting_since: Option<Instant>,
    /// When that last ended, or a stripe did.
    with_client_since: Instant,
}

impl Joiner {
    fn poll_for(
        &mut self,
        session: Option<&Session>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Bytes>>> {
        if let Some(since) = self.waiting_since.take() {
            self.with_client_since = Instant::now();
            self.window.waited(self.with_client_since - since);
            self.has_stalled |= self.with_client_since - since >= Window::SLOW;
        }
        let polled = loop {
            let polled = self.current.poll_for(session, cx);
            self.watch_current();
            if matches!(polled, Poll::Ready(Some(Err(Failure::Mismatched))))
                && !std::mem::replace(&mut self.is_unstriped, true)
            {
                self.ahead.clear();
                self.unwatched = None;
                self.current.take_rest_whole();
            } else if !matches!(polled, Poll::Ready(None)) || self.advance().is_none() {
                break polled;
            }
        };
        if matches!(polled, Poll::Pending | Poll::Ready(Some(Ok(_)))) {
            while self.ahead.len() < self.window.stripes() && self.ask_ahead().is_some() {}
            if self.window.buffers() {
                self.read_ahead(cx);
            }
        }
        if polled.is_pending() {
            self.waiting_since = self.current.awaits_member().then(Instant::now);
        }
        polled.map_err(|failure| self.break_off(failure))
    }

    /// Reads one stripe from each member at a time, so that later ones do not share its link with the
    /// one that is needed first.
    fn read_ahead(&mut self, cx: &mut Context<'_>) {
        let mut busy: SmallVec<[_; 16]> = self.current.sender().into_iter().collect();
        for (stream, _) in &mut self.ahead {
            stream.read_ahead(cx, if self.has_stalled { &[] } else { &busy[..] });
            busy.extend(stream.sender().filter(|member| !busy.contains(member)));
        }
    }

    /// Goes on to the next piece, if there is one.
    fn advance(&mut self) -> Option<()> {
        let (stream, follows) = self.ahead.pop_front().or_else(|| {
            let piece = self.download.piece_at(self.current.piece.bytes.end)?;
            let index = piece.index;
            Some((self.start(piece, None), index))
        })?;
        self.current = stream;
        self.unwatched = Some(follows);
        self.window.advanced();
        self.with_client_since = Instant::now();
        Some(())
    }

    fn ask_ahead(&mut self) -> Option<()> {
        let last = self.ahead.back().map_or(&self.current, |(last, _)| last);
        let piece = self.download.piece_at(last.piece.bytes.end)?;
        let bytes = piece.bytes.end - piece.bytes.start;
        let lease = Lease::take(&self.source.pool, bytes, self.window.process_limit())?;
        let stream = self.start(piece, Some(lease));
        self.ahead.push_back((stream, self.current.piece.index));
        Some(())
    }

    fn start(&self, piece: Piece, lease: Option<Lease>) -> Stream {
        Stream::start(&self.source, &self.download, piece, None, lease)
    }

    fn watch_current(&mut self) -> Option<()> {
        let delivery = self.current.delivery()?;
        let follows = self.unwatched.take()?;
        let member = delivery.member()?;
        let index = self.current.piece.index;
        let status = delivery.cache_status();
        let headers = delivery.response.headers();
        let size = self.source.size;
        let observation = (self.watch).note(member, index, follows, status, headers, size)?;
        (self.source.pool.routing()?.router.stripes).note_observation(member, observation);
        Some(())
    }

    fn break_off(&mut self, failure: Failure) -> io::Error {
        self.ahead.clear();
        let why = match failure {
            Failure::ClientLeft => return io::ErrorKind::BrokenPipe.into(),
            Failure::Other(why) => why,
            Failure::Superseded | Failure::Mismatched => {
                // This has the first stripe fetched again, for the clients of other sidecars too.
                let source = self.source.clone();
                tokio::spawn(async move { source.first(true, None).await.is_ok() });
                "the object has changed".into()
            }
        };
        let pool = &self.source.pool;
        let stripe = self.current.piece.index;
        pool.metrics.stripes.broken.inc();
        tracing::warn!(pool = %pool.name, stripe, why, "a download has broken off");
        io::Error::other(why)
    }
}
