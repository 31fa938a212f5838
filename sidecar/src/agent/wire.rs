//! HTTP/1 with the cache and with callers. hyper's server would respell header names, which the cache then
//! stores, and could not show an HTTP/1.0 client that a body is cut short.

use std::future::poll_fn;
use std::io;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use hitlane_upstream::agent::MAX_MESSAGE;
use hitlane_upstream::{MAX_HEAD_BYTES, PooledConnection, ResponseHead};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use hyper::ext::ReasonPhrase;
use memchr::memmem;
use serde::Serialize;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, Take};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

const MAX_LINES: usize = 160;

/// How much of a file is read at a time.
pub(super) const FILE_READ: usize = 256 << 10;

/// How much of a body of known length is read from a socket at a time.
const BODY_READ: usize = 128 << 10;

/// How long the cache may read nothing. It goes at its client's pace only for what it does not store.
const WRITE_WITHIN: Duration = Duration::from_secs(60);

pub(super) struct Asked {
    pub(super) method: String,
    /// nginx's has spaces, and whatever else is in a key. The request's id is taken off both its ends.
    pub(super) target: Vec<u8>,
    pub(super) headers: HeaderMap,
    pub(super) body: Bytes,
    is_http11: bool,
}

impl Asked {
    pub(super) fn get(&self, name: &str) -> &[u8] {
        self.headers.get(name).map_or(&[], HeaderValue::as_bytes)
    }
}

pub(super) enum Response {
    /// A status, header lines and a body.
    Own(StatusCode, String, Vec<u8>),
    Object(Box<Object>),
}

impl Response {
    pub(super) fn bare(status: StatusCode) -> Self {
        Self::Own(status, String::new(), Vec::new())
    }

    pub(super) fn json(message: &impl Serialize) -> Self {
        let body = serde_json::to_vec(message).unwrap_or_default();
        Self::Own(StatusCode::OK, String::new(), body)
    }
}

/// A response that is passed on.
pub(super) struct Object {
    pub(super) head: ResponseHead,
    /// The part of the body that has been read.
    pub(super) start: Bytes,
    pub(super) rest: Rest,
    pub(super) has_body: bool,
    pub(super) cut: CancellationToken,
    pub(super) watcher: Box<dyn FnMut(Event<'_>) + Send + Sync>,
}

pub(super) enum Rest {
    /// With how long it may send nothing.
    Connection(PooledConnection, Duration),
    File(Take<tokio::fs::File>),
}

/// What becomes of an object's body.
pub(super) enum Event<'a> {
    Read(usize),
    /// Its source has failed.
    Broken(&'a io::Error),
    Sent,
}

impl Object {
    pub(super) fn new(head: ResponseHead, start: Bytes, rest: Rest) -> Self {
        Self {
            has_body: !matches!(head.parts.status.as_u16(), 204 | 304),
            head,
            start,
            rest,
            cut: CancellationToken::new(),
            watcher: Box::new(|_| {}),
        }
    }

    pub(super) fn headers(&mut self) -> &mut HeaderMap {
        &mut self.head.parts.headers
    }

    /// The next part of the body, or `None` at its end.
    pub(super) async fn read(&mut self) -> io::Result<Option<Bytes>> {
        match &mut self.rest {
            Rest::Connection(rest, patience) => {
                let frame =
                    timeout(*patience, poll_fn(|cx| rest.connection.poll_frame(cx))).await?;
                Ok(frame
                    .transpose()?
                    .map(|it| it.into_data().unwrap_or_default()))
            }
            Rest::File(file) if file.limit() == 0 => Ok(None),
            Rest::File(file) => {
                let mut data = BytesMut::with_capacity(FILE_READ);
                match file.read_buf(&mut data).await? {
                    0 => Err(io::ErrorKind::UnexpectedEof.into()),
                    _ => Ok(Some(data.freeze())),
                }
            }
        }
    }

    /// Appends the next part of the body to `out`, and says whether there was one.
    async fn read_into(&mut self, out: &mut Vec<u8>) -> io::Result<bool> {
        match &mut self.rest {
            Rest::Connection(rest, patience) if rest.connection.can_read() => {
                let most = rest.connection.left().unwrap_or(0).min(BODY_READ as u64) as usize;
                out.reserve(most);
                let read = poll_fn(|cx| rest.connection.poll_read(cx, out, most));
                timeout(*patience, read).await?.map(|_| true)
            }
            _ => Ok(self
                .read()
                .await?
                .map(|it| out.extend_from_slice(&it))
                .is_some()),
        }
    }

    /// Keeps its connection if nothing more is to come over that.
    pub(super) fn discard(self) {
        if let Rest::Connection(rest, _) = self.rest {
            rest.drain_and_reuse();
        }
    }
}

/// The next request, or `None` at the end of the connection or of valid HTTP. Its body is read only if
/// the head `is_admitted`.
pub(super) async fn read(
    socket: &mut (impl AsyncRead + Unpin),
    buffer: &mut BytesMut,
    is_admitted: impl Fn(&Asked) -> bool,
) -> Option<Asked> {
    let mut asked = loop {
        if let Some(asked) = parse(buffer).ok()? {
            break asked;
        } else if buffer.is_empty() {
            *buffer = BytesMut::new();
        }
        buffer.reserve(buffer.len().max(2048));
        if buffer.len() >= 2 * MAX_HEAD_BYTES || socket.read_buf(buffer).await.ok()? == 0 {
            return None;
        }
    };
    let length = match asked.get("content-length") {
        [] => 0,
        digits => str::from_utf8(digits).ok()?.parse().ok()?,
    };
    let is_framed = length <= MAX_MESSAGE && asked.get("transfer-encoding").is_empty();
    (is_framed && is_admitted(&asked)).then_some(())?;
    buffer.reserve(length);
    while buffer.len() < length {
        socket
            .read_buf(buffer)
            .await
            .ok()
            .filter(|&count| count > 0)?;
    }
    asked.body = buffer.split_to(length).freeze();
    Some(asked)
}

fn parse(buffer: &mut BytesMut) -> anyhow::Result<Option<Asked>> {
    let [method, path, id] = match buffer.splitn(4, |&byte| byte == b' ').collect::<Vec<_>>()[..] {
        [method, path, id, _] => [method, path, id],
        _ => return Ok(None),
    };
    let is_nginx = path == b"/nginx";
    let start = method.len() + 1;
    let (from, ending) = match is_nginx {
        true => (
            start + path.len() + 1 + id.len(),
            [b" ", id, b" HTTP/1."].concat(),
        ),
        false => (start, b" HTTP/1.".into()),
    };
    let Some(end) = memmem::find(&buffer[from..], &ending).map(|at| from + at) else {
        return Ok(None);
    };
    let mut lines = [httparse::EMPTY_HEADER; MAX_LINES];
    let Some(([version, _, _], rest)) = buffer[end + ending.len()..].split_first_chunk() else {
        return Ok(None);
    };
    let httparse::Status::Complete((length, lines)) = httparse::parse_headers(rest, &mut lines)?
    else {
        return Ok(None);
    };
    let mut headers = HeaderMap::new();
    for line in lines {
        headers.append(
            HeaderName::try_from(line.name)?,
            HeaderValue::from_bytes(line.value)?,
        );
    }
    let asked = Asked {
        method: str::from_utf8(method)?.into(),
        target: [if is_nginx { path } else { b"" }, &buffer[from..end]].concat(),
        is_http11: *version == b'1',
        body: Bytes::new(),
        headers,
    };
    let length = buffer.len() - rest.len() + length;
    drop(buffer.split_to(length));
    Ok(Some(asked))
}

/// nginx reuses a connection after any response in HTTP/1.1, even if it has asked in 1.0.
fn version(asked: &Asked) -> &'static str {
    if asked.is_http11 {
        "HTTP/1.1"
    } else {
        "HTTP/1.0"
    }
}

/// Says whether the connection can carry another request. After an error it must be reset.
pub(super) async fn write(
    socket: &mut (impl AsyncWrite + Unpin),
    asked: &Asked,
    response: Response,
) -> io::Result<bool> {
    match response {
        Response::Own(status, lines, body) => {
            let head = format!(
                "{} {status}\r\n{lines}Content-Length: {}\r\n\r\n",
                version(asked),
                body.len()
            );
            let body = if asked.method == "HEAD" {
                &[]
            } else {
                &body[..]
            };
            send(socket, &[head.as_bytes(), body].concat()).await?;
        }
        Response::Object(object) => {
            let cut = object.cut.clone();
            let relaying = cut.run_until_cancelled(relay(socket, asked, *object));
            (relaying.await).unwrap_or(Err(io::ErrorKind::Interrupted.into()))?;
        }
    }
    Ok(asked.is_http11)
}

async fn send(socket: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    let write = async { socket.write_all(bytes).await.and(socket.flush().await) };
    timeout(WRITE_WITHIN, write).await?
}

async fn relay(
    socket: &mut (impl AsyncWrite + Unpin),
    asked: &Asked,
    mut object: Object,
) -> io::Result<()> {
    let has_body = object.has_body && asked.method != "HEAD";
    let has_length = object.headers().contains_key(header::CONTENT_LENGTH);
    let is_chunked = has_body && !has_length && asked.is_http11;
    if is_chunked {
        let chunked = HeaderValue::from_static("chunked");
        object.headers().insert(header::TRANSFER_ENCODING, chunked);
    }
    let parts = &object.head.parts;
    let reason = parts.extensions.get::<ReasonPhrase>();
    let usual = parts
        .status
        .canonical_reason()
        .unwrap_or_default()
        .as_bytes();
    let reason = reason.map_or(usual, ReasonPhrase::as_bytes);
    let mut out = [
        version(asked).as_bytes(),
        b" ",
        parts.status.as_str().as_bytes(),
        b" ",
        reason,
        b"\r\n",
    ]
    .concat();
    object.head.header_case.write(&parts.headers, &mut out);

    // The part of the body in `out` begins here.
    let mut part = out.len();
    let mut goes_on = has_body;
    if has_body {
        out.extend_from_slice(&std::mem::take(&mut object.start));
    }
    loop {
        let length = out.len() - part;
        (object.watcher)(Event::Read(length));
        if is_chunked && (length > 0 || !goes_on) {
            out.splice(part..part, format!("{length:x}\r\n").into_bytes());
            out.extend_from_slice(b"\r\n");
        }
        send(socket, &out).await?;
        if !goes_on {
            (object.watcher)(Event::Sent);
            if let Rest::Connection(rest, _) = object.rest {
                rest.give_back(Instant::now());
            }
            return Ok(());
        }
        out.clear();
        part = 0;
        let read = object.read_into(&mut out).await;
        goes_on = read.inspect_err(|why| (object.watcher)(Event::Broken(why)))?;
    }
}
