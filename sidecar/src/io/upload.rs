//! A request's body on its way to a member.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
    time::{Duration, Instant},
};

use bytes::Bytes;
use http::{HeaderMap, header};
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::time::{Sleep, sleep};

/// How long a member gets to say "100 Continue". Some never do.
const CONTINUE_WITHIN: Duration = Duration::from_secs(1);

/// A client's body. It can be offered to several members, as long as only one reads from it.
#[derive(Clone)]
pub(crate) struct Upload(Arc<Mutex<State>>);

struct State {
    body: Incoming,
    /// Set while a client that sent `Expect` waits for the member's go-ahead.
    gate: Option<Gate>,
    moved: Instant,
    awaits_client: bool,
}

#[derive(Default)]
struct Gate {
    limit: Option<Pin<Box<Sleep>>>,
    reader: Option<Waker>,
}

impl Upload {
    pub(crate) fn new(body: Incoming, headers: &HeaderMap) -> Self {
        let expects = headers
            .get(header::EXPECT)
            .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"));
        let state = State {
            body,
            gate: expects.then(Gate::default),
            moved: Instant::now(),
            awaits_client: false,
        };
        Self(Arc::new(Mutex::new(state)))
    }

    /// Lets the body flow, now that the member has asked for it.
    pub(crate) fn proceed(&self) {
        if let Some(reader) = self.0.lock().gate.take().and_then(|gate| gate.reader) {
            reader.wake();
        }
    }

    /// When the body last moved, and whether it is the client that holds it up.
    pub(crate) fn progress(&self) -> (Instant, bool) {
        let state = self.0.lock();
        (state.moved, state.awaits_client)
    }
}

impl State {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        if let Some(gate) = &mut self.gate {
            gate.reader = Some(cx.waker().clone());
            ready!(
                gate.limit
                    .get_or_insert_with(|| Box::pin(sleep(CONTINUE_WITHIN)))
                    .as_mut()
                    .poll(cx)
            );
            self.gate = None;
        }
        let frame = Pin::new(&mut self.body).poll_frame(cx);
        self.awaits_client = frame.is_pending();
        if frame.is_ready() {
            self.moved = Instant::now();
        }
        frame
    }
}

/// The body of a request to a member.
pub(crate) enum Outgoing {
    Empty,
    Kept(Bytes),
    Streamed(Upload),
}

impl Body for Outgoing {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        match self.get_mut() {
            Self::Kept(bytes) if !bytes.is_empty() => {
                Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes)))))
            }
            Self::Empty | Self::Kept(_) => Poll::Ready(None),
            Self::Streamed(upload) => upload.0.lock().poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.size_hint().exact() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Empty => SizeHint::with_exact(0),
            Self::Kept(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Streamed(upload) => upload.0.lock().body.size_hint(),
        }
    }
}
