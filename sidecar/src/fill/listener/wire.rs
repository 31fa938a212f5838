//! HTTP/1 with the cache. hyper's server would respell header names, which the cache then stores, and
//! could not show an HTTP/1.0 client that a body is cut short.

use std::{future::poll_fn, io, sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use hitlane_routing::{MemberId, fill::raw::NginxKey};
use hitlane_upstream::{MAX_HEAD_BYTES, PooledConnection, ResponseHead, Upstream};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use hyper::ext::ReasonPhrase;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::state::Filler;
use crate::fill::message::KEY;

const MAX_LINES: usize = 160;

/// How long the cache may read nothing. It goes at its client's pace only for what it does not store.
const WRITE_WITHIN: Duration = Duration::from_secs(60);

/// A request from the cache. None has a body.
pub(super) struct Asked {
    pub(super) path: String,
    pub(super) headers: HeaderMap,
    pub(super) is_head: bool,
    is_http11: bool,
}

impl Asked {
    pub(super) fn get(&self, name: &str) -> &[u8] {
        self.headers.get(name).map_or(&[], HeaderValue::as_bytes)
    }
}

pub(super) enum Response {
    /// A status and header lines, with no body.
    Own(StatusCode, String),
    Member(Box<Relayed>),
}

/// A member's response.
pub(super) struct Relayed {
    pub(super) filler: Arc<Filler>,
    /// Set if the member has the whole object, so that a body which breaks is its own fault.
    pub(super) source: Option<(MemberId, Arc<Upstream>)>,
    pub(super) head: ResponseHead,
    /// The part of the body that has been read.
    pub(super) start: Bytes,
    pub(super) rest: PooledConnection,
    /// How long the member may send nothing.
    pub(super) patience: Duration,
    /// Set if the cache will store it.
    pub(super) cut: Option<CancellationToken>,
}

/// The next request, or `None` at the end of the connection or of valid HTTP.
pub(super) async fn read(socket: &mut TcpStream, buffer: &mut BytesMut) -> Option<Asked> {
    loop {
        if let Some(asked) = parse(buffer).ok()? {
            return Some(asked);
        }
        buffer.reserve(4096);
        if buffer.len() >= 2 * MAX_HEAD_BYTES || socket.read_buf(buffer).await.ok()? == 0 {
            return None;
        }
    }
}

fn parse(buffer: &mut BytesMut) -> anyhow::Result<Option<Asked>> {
    let mut lines = [httparse::EMPTY_HEADER; MAX_LINES];
    let mut request = httparse::Request::new(&mut lines);
    let httparse::Status::Complete(length) = request.parse(buffer)? else {
        return Ok(None);
    };
    let mut headers = HeaderMap::new();
    for line in request.headers.iter() {
        headers.append(
            HeaderName::try_from(line.name)?,
            HeaderValue::from_bytes(line.value)?,
        );
    }
    let has_body = headers.contains_key(header::TRANSFER_ENCODING)
        || headers
            .get(header::CONTENT_LENGTH)
            .is_some_and(|length| length != "0");
    anyhow::ensure!(!has_body, "a request with a body");
    // What follows a line break in a key is a client's text, and could pass for the next request.
    let is_sound = |(place, line): (usize, &HeaderValue)| {
        place == 0 && NginxKey::new(line.as_bytes()).is_some()
    };
    anyhow::ensure!(
        headers.get_all(KEY).iter().enumerate().all(is_sound),
        "a broken key"
    );
    let asked = Asked {
        path: request.path.unwrap_or_default().into(),
        is_head: request.method == Some("HEAD"),
        is_http11: request.version == Some(1),
        headers,
    };
    drop(buffer.split_to(length));
    Ok(Some(asked))
}

/// Says whether the connection can carry another request.
pub(super) async fn write(socket: &mut TcpStream, asked: &Asked, response: Response) -> bool {
    let close = if asked.is_http11 {
        ""
    } else {
        "Connection: close\r\n"
    };
    let written = match response {
        Response::Own(status, lines) => {
            let head = format!("HTTP/1.1 {status}\r\n{lines}{close}Content-Length: 0\r\n\r\n");
            send(socket, head.as_bytes()).await
        }
        Response::Member(relayed) => {
            let cut = relayed.cut.clone().unwrap_or_default();
            let relaying = cut.run_until_cancelled(relay(socket, asked, *relayed));
            (relaying.await).unwrap_or(Err(io::ErrorKind::Interrupted.into()))
        }
    };
    if written.is_err() {
        // A reset is never taken for the end of a body.
        rustix::net::sockopt::set_socket_linger(&*socket, Some(Duration::ZERO)).ok();
    }
    written.is_ok() && asked.is_http11
}

async fn send(socket: &mut TcpStream, bytes: &[u8]) -> io::Result<()> {
    timeout(WRITE_WITHIN, socket.write_all(bytes)).await?
}

async fn relay(socket: &mut TcpStream, asked: &Asked, relayed: Relayed) -> io::Result<()> {
    let Relayed {
        filler,
        source,
        mut head,
        start,
        mut rest,
        patience,
        cut,
    } = relayed;
    let status = head.parts.status;
    let headers = &mut head.parts.headers;
    let has_body = !asked.is_head && !matches!(status.as_u16(), 204 | 304);
    let length = rest.connection.left().map(|left| left + start.len() as u64);
    let is_chunked = has_body && length.is_none() && asked.is_http11;
    if is_chunked {
        headers.insert(
            header::TRANSFER_ENCODING,
            HeaderValue::from_static("chunked"),
        );
    } else if let Some(length) = length.filter(|_| has_body) {
        headers.insert(header::CONTENT_LENGTH, length.into());
    }
    if !asked.is_http11 {
        headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    let reason = head.parts.extensions.get::<ReasonPhrase>();
    let usual = status.canonical_reason().unwrap_or_default().as_bytes();
    let reason = reason.map_or(usual, ReasonPhrase::as_bytes);
    let mut out = [
        b"HTTP/1.1 ",
        status.as_str().as_bytes(),
        b" ",
        reason,
        b"\r\n",
    ]
    .concat();
    head.header_case.write(headers, &mut out);

    let mut next = Some(start).filter(|_| has_body);
    loop {
        let data = next.as_deref().unwrap_or_default();
        filler.metrics.bytes.inc_by(data.len() as u64);
        if is_chunked && (next.is_none() || !data.is_empty()) {
            out.extend_from_slice(format!("{:x}\r\n", data.len()).as_bytes());
            out.extend_from_slice(data);
            out.extend_from_slice(b"\r\n");
        } else {
            out.extend_from_slice(data);
        }
        if cut.is_some() {
            filler.note_sending();
        }
        send(socket, &out).await?;
        out.clear();
        if next.is_none() {
            rest.give_back(Instant::now().into_std());
            return Ok(());
        }
        let frame = timeout(patience, poll_fn(|cx| rest.connection.poll_frame(cx))).await;
        let frame = frame.map_err(io::Error::from).and_then(Option::transpose);
        if let (Err(why), Some((id, member))) = (&frame, &source) {
            filler.shun(*id, &member.name, why);
        }
        next = frame?.map(|frame| frame.into_data().unwrap_or_default());
    }
}
