//! A request's body on its way to a member.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hitlane_routing::response::elements;
use http::{HeaderMap, HeaderName, header};
use http_body::{Body, Frame};
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::time::{Sleep, sleep};

use crate::HeaderCaseMap;

/// How long a member gets to say "100 Continue". Some never do.
const CONTINUE_WITHIN: Duration = Duration::from_secs(1);

/// A client's body. It can be offered to several members, as long as only one reads from it.
#[derive(Clone)]
pub struct Upload(Arc<Mutex<UploadState>>);

struct UploadState {
    body: Incoming,
    is_chunked: bool,
    /// The trailers that its head has announced. No others are passed on.
    announced: Vec<HeaderName>,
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
    /// `headers` are those of its request.
    pub fn new(body: Incoming, headers: &HeaderMap) -> Self {
        let expects = headers
            .get(header::EXPECT)
            .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"));
        let announced = elements(headers, &header::TRAILER)
            .filter_map(|name| HeaderName::from_bytes(name).ok());
        let state = UploadState {
            is_chunked: body.size_hint().exact().is_none(),
            announced: announced.filter(may_be_trailer).collect(),
            body,
            gate: expects.then(Gate::default),
            moved: Instant::now(),
            awaits_client: false,
        };
        Self(Arc::new(Mutex::new(state)))
    }

    /// Lets the body flow, now that the member has asked for it.
    pub fn proceed(&self) {
        if let Some(reader) = self.0.lock().gate.take().and_then(|gate| gate.reader) {
            reader.wake();
        }
    }

    /// The next bytes for the member, and whether they are the last.
    pub(crate) fn poll_encoded(&self, cx: &mut Context<'_>) -> Poll<io::Result<(Bytes, bool)>> {
        let mut state = self.0.lock();
        let frame = ready!(state.poll_frame(cx))
            .transpose()
            .map_err(io::Error::other)?;
        Poll::Ready(Ok(match frame.map(Frame::into_data) {
            Some(Ok(data)) if !state.is_chunked => (data, state.body.is_end_stream()),
            Some(Ok(data)) if data.is_empty() => (data, false),
            Some(Ok(data)) => {
                let size = format!("{:x}\r\n", data.len());
                ([size.as_bytes(), &data, b"\r\n"].concat().into(), false)
            }
            _ if !state.is_chunked && state.body.size_hint().exact() == Some(0) => {
                (Bytes::new(), true)
            }
            _ if !state.is_chunked => return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into())),
            end => {
                let trailers = end
                    .and_then(|end| end.err()?.into_trailers().ok())
                    .unwrap_or_default();
                let lines = trailers
                    .iter()
                    .filter(|(name, _)| state.announced.contains(name));
                let lines = lines.map(|(name, value)| (name.clone(), value.clone()));
                let mut last = b"0\r\n".to_vec();
                HeaderCaseMap::default().write(&lines.collect(), &mut last);
                (last.into(), true)
            }
        }))
    }

    /// When the body last moved, and whether it is the client that holds it up.
    pub fn progress(&self) -> (Instant, bool) {
        let state = self.0.lock();
        (state.moved, state.awaits_client)
    }
}

impl UploadState {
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

/// A member that merged these into the head would frame, route or authorise the request anew.
fn may_be_trailer(name: &HeaderName) -> bool {
    let name = name.as_str();
    !matches!(
        name,
        "host"
            | "transfer-encoding"
            | "trailer"
            | "te"
            | "authorization"
            | "cookie"
            | "cache-control"
            | "max-forwards"
    ) && !matches!(
        name.strip_prefix("content-"),
        Some("length" | "encoding" | "range" | "type")
    )
}
