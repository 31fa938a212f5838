//! Takes a response's body out of the bytes that follow its head.

use std::io;

use bytes::{Buf, Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue};
use http_body::Frame;
use httparse::Status;

/// The longest line before a chunk, and the most of trailers.
const MAX_FRAMING_BYTES: usize = 16 << 10;
const MAX_TRAILERS: usize = 100;

/// What comes next in a body.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Decoder {
    /// So many more bytes. With 0, the body has ended.
    Length(u64),
    UntilClose,
    ChunkSize,
    /// So many more bytes of a chunk, and then its line end.
    Chunk(u64),
    Trailers,
}

impl Decoder {
    /// The next frame from `buffer`. `None` means that the body has ended, or needs more bytes.
    #[inline]
    pub(crate) fn decode(&mut self, buffer: &mut BytesMut) -> io::Result<Option<Frame<Bytes>>> {
        loop {
            let count = match self {
                _ if buffer.is_empty() => return Ok(None),
                Self::Length(0) => return Ok(None),
                Self::UntilClose => buffer.len(),
                Self::Length(left) | Self::Chunk(left @ 1..) => {
                    let count = (*left).min(buffer.len() as u64);
                    *left -= count;
                    count as usize
                }
                Self::Trailers => return self.trailers(buffer),
                Self::ChunkSize | Self::Chunk(_) => match self.chunk_framing(buffer)? {
                    true => continue,
                    false => return Ok(None),
                },
            };
            return Ok(Some(Frame::data(buffer.split_to(count).freeze())));
        }
    }

    /// Takes a chunk's size, or the line end after its data. Says whether all of that was there.
    fn chunk_framing(&mut self, buffer: &mut BytesMut) -> io::Result<bool> {
        let (length, next) = match (*self, &buffer[..]) {
            (Self::Chunk(_), [b'\r']) => return Ok(false),
            (Self::Chunk(_), [b'\r', b'\n', ..]) => (2, Self::ChunkSize),
            (Self::ChunkSize, line @ [digit, ..]) if digit.is_ascii_hexdigit() => {
                match httparse::parse_chunk_size(line) {
                    Ok(Status::Partial) if line.len() < MAX_FRAMING_BYTES => return Ok(false),
                    Ok(Status::Complete((length, size))) if ends_lines_in_full(&line[..length]) => {
                        (
                            length,
                            if size == 0 {
                                Self::Trailers
                            } else {
                                Self::Chunk(size)
                            },
                        )
                    }
                    _ => return Err(invalid("a chunk's size is malformed")),
                }
            }
            _ => return Err(invalid("a chunk is malformed")),
        };
        buffer.advance(length);
        *self = next;
        Ok(true)
    }

    fn trailers(&mut self, buffer: &mut BytesMut) -> io::Result<Option<Frame<Bytes>>> {
        let mut lines = [httparse::EMPTY_HEADER; MAX_TRAILERS];
        let (length, lines) = match httparse::parse_headers(buffer, &mut lines) {
            Ok(Status::Complete(parsed)) if ends_lines_in_full(&buffer[..parsed.0]) => parsed,
            Ok(Status::Partial) if buffer.len() < MAX_FRAMING_BYTES => return Ok(None),
            _ => return Err(invalid("the trailers are malformed or too long")),
        };
        let field = |line: &httparse::Header<'_>| {
            Some((
                HeaderName::try_from(line.name).ok()?,
                HeaderValue::from_bytes(line.value).ok()?,
            ))
        };
        let trailers: HeaderMap = lines.iter().filter_map(field).collect();
        buffer.advance(length);
        *self = Self::Length(0);
        Ok((!trailers.is_empty()).then(|| Frame::trailers(trailers)))
    }
}

/// A bare line feed may end a line of a head, but parsers differ on one among chunks.
fn ends_lines_in_full(text: &[u8]) -> bool {
    memchr::memchr_iter(b'\n', text).all(|at| text[..at].ends_with(b"\r"))
}

fn invalid(why: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}
