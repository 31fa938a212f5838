//! The body that a client gets.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::{StreamExt, stream::BoxStream};
use http_body::{Frame, SizeHint};

use super::relay::Relay;
use crate::fill::resume::Resumable;
use crate::io::in_flight::InFlight;
use crate::io::session::Session;

/// The body of a response to a client.
pub(crate) struct Body {
    content: Content,
    in_flight: Option<InFlight>,
    counter: Option<Box<Counter>>,
}

/// Tells a body's length when it is dropped.
struct Counter {
    bytes: u64,
    tell: Option<Box<dyn FnOnce(u64) + Send>>,
}

impl Drop for Counter {
    fn drop(&mut self) {
        if let Some(tell) = self.tell.take() {
            tell(self.bytes);
        }
    }
}

enum Content {
    Whole(Bytes),
    Relay(Box<Relay>),
    /// With the bytes that are left, if that is known.
    Resumable(BoxStream<'static, io::Result<Frame<Bytes>>>, Option<u64>),
    /// The stripes of a download, with the bytes that are left.
    Joined(Box<dyn Joined>, u64),
}

/// A body that is made of several responses.
pub(crate) trait Joined: Send {
    /// As [`Relay::poll_for`].
    fn poll_for(
        &mut self,
        session: Option<&Session>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Bytes>>>;
}

impl Body {
    pub(crate) fn text(text: String) -> Self {
        Self {
            content: Content::Whole(text.into()),
            in_flight: None,
            counter: None,
        }
    }

    pub(super) fn relay(mut relay: Relay) -> Self {
        Self {
            content: match relay.take_whole() {
                Some(whole) => Content::Whole(whole),
                None => Content::Relay(Box::new(relay)),
            },
            in_flight: None,
            counter: None,
        }
    }

    pub(super) fn resumable(body: Resumable, length: Option<u64>) -> Self {
        Self {
            content: Content::Resumable(body.into_frames(), length),
            in_flight: None,
            counter: None,
        }
    }

    pub(crate) fn joined(body: impl Joined + 'static, length: u64) -> Self {
        Self {
            content: Content::Joined(Box::new(body), length),
            in_flight: None,
            counter: None,
        }
    }

    pub(crate) fn as_relay(&mut self) -> Option<&mut Relay> {
        match &mut self.content {
            Content::Relay(relay) => Some(relay),
            _ => None,
        }
    }

    /// As [`Relay::poll_for`].
    pub(crate) fn poll_for(
        &mut self,
        session: Option<&Session>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.content.poll_for(session, cx)
    }

    /// Whether some of it has yet to come from the member.
    pub(crate) fn is_streamed(&self) -> bool {
        !matches!(self.content, Content::Whole(_))
    }

    /// Calls `tell` as soon as its length is known, or with what was sent if it ends early.
    pub(crate) fn tell_length(&mut self, tell: impl FnOnce(u64) + Send + 'static) {
        let counter = Counter {
            bytes: http_body::Body::size_hint(self).exact().unwrap_or(0),
            tell: Some(Box::new(tell)),
        };
        let is_open = http_body::Body::size_hint(self).exact().is_none();
        self.counter = Some(Box::new(counter)).filter(|_| is_open);
    }

    /// Keeps the request counted as under way until this body ends.
    pub(crate) fn carry(&mut self, mut in_flight: InFlight) {
        in_flight.set_with_client(true);
        self.in_flight = Some(in_flight);
    }
}

impl Content {
    #[inline]
    fn poll_for(
        &mut self,
        session: Option<&Session>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        match self {
            Self::Whole(bytes) => {
                Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))))
            }
            Self::Relay(relay) => relay.poll_for(session, cx),
            Self::Resumable(frames, left) => frames.poll_next_unpin(cx).map_ok(|frame| {
                let length = frame.data_ref().map_or(0, Bytes::len) as u64;
                *left = left.map(|left| left.saturating_sub(length));
                frame
            }),
            Self::Joined(body, left) => body.poll_for(session, cx).map_ok(|data| {
                *left = left.saturating_sub(data.len() as u64);
                Frame::data(data)
            }),
        }
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Self {
            content,
            in_flight,
            counter,
        } = self.get_mut();
        let frame = content.poll_for(in_flight.as_ref().map(|guard| &**guard.session()), cx);
        if let Some(in_flight) = in_flight {
            in_flight.set_with_client(frame.is_ready());
        }
        if let (Some(counter), Poll::Ready(Some(Ok(frame)))) = (counter, &frame) {
            counter.bytes += frame.data_ref().map_or(0, Bytes::len) as u64;
        }
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.size_hint().exact() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        match &self.content {
            Content::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Content::Relay(relay) => relay.size_hint(),
            Content::Joined(_, left) => SizeHint::with_exact(*left),
            Content::Resumable(_, left) => {
                left.map_or_else(SizeHint::default, SizeHint::with_exact)
            }
        }
    }
}
