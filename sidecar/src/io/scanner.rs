//! Follows an HTTP/1 client's bytes on their way to hyper, to mask each request's target and note the
//! spelling of its headers.
//!
//! It decides nothing about framing. It stops at the end of each head and of each body, and hyper
//! says how the body is delimited. If the two ever disagree on where a head ends, the connection
//! is given up.

use hitlane_upstream::HeaderCaseMap;
use memchr::memchr;

use crate::message::head::{AsSent, Framing};
use crate::message::target::Masked;

/// The most room for a head that a connection keeps between requests.
pub(super) const KEPT_BYTES: usize = 1 << 10;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum At {
    #[default]
    Start,
    Method,
    Target,
    /// In the lines of a head, or of the trailers, up to one that is blank.
    Lines {
        is_head: bool,
        is_blank: bool,
    },
    EndOfHead,
    /// In a body, or in a chunk with its line end, with this much to go.
    Data {
        left: u64,
        is_chunk: bool,
    },
    ChunkSize {
        size: u64,
        is_complete: bool,
    },
    Tunnel,
}

const CHUNK: At = At::ChunkSize {
    size: 0,
    is_complete: false,
};

#[derive(Default)]
pub(super) struct Scanner {
    at: At,
    masked: Masked,
    /// The present head, from the end of its target. hyper bounds it.
    lines: Vec<u8>,
}

impl Scanner {
    /// Masks what needs it, and says how many of `bytes` hyper may have now.
    pub(super) fn scan(&mut self, bytes: &mut [u8]) -> usize {
        let mut done = 0;
        while done < bytes.len() && self.at != At::EndOfHead {
            let (taken, next) = self.step(&mut bytes[done..]);
            let ends_body = next == At::Start && self.at != At::Start;
            done += taken;
            self.at = next;
            if ends_body {
                break;
            }
        }
        done
    }

    #[inline]
    fn step(&mut self, bytes: &mut [u8]) -> (usize, At) {
        let all = bytes.len();
        let through =
            |end: Option<usize>, next: At, or: At| end.map_or((all, or), |end| (end + 1, next));
        match self.at {
            At::Start if matches!(bytes[0], b'\r' | b'\n') => (1, At::Start),
            At::Start | At::Method => through(
                bytes.iter().position(|&byte| byte == b' '),
                At::Target,
                At::Method,
            ),
            At::Target => {
                let end = bytes.iter().position(|&byte| byte <= b' ');
                self.masked.mask(&mut bytes[..end.unwrap_or(all)]);
                through(
                    end,
                    At::Lines {
                        is_head: true,
                        is_blank: false,
                    },
                    At::Target,
                )
            }
            At::Lines { is_head, is_blank } => {
                let end = memchr(b'\n', bytes);
                if is_head {
                    self.lines
                        .extend_from_slice(&bytes[..end.map_or(all, |end| end + 1)]);
                }
                let is_blank = is_blank
                    && bytes[..end.unwrap_or(all)]
                        .iter()
                        .all(|&byte| byte == b'\r');
                let next = match (is_blank, is_head) {
                    (true, true) => At::EndOfHead,
                    (true, false) => At::Start,
                    (false, _) => At::Lines {
                        is_head,
                        is_blank: true,
                    },
                };
                through(end, next, At::Lines { is_head, is_blank })
            }
            At::Data { left, is_chunk } => match left.checked_sub(all as u64) {
                Some(left @ 1..) => (all, At::Data { left, is_chunk }),
                _ => (left as usize, if is_chunk { CHUNK } else { At::Start }),
            },
            At::ChunkSize { size, is_complete } => (
                1,
                match (bytes[0], char::from(bytes[0]).to_digit(16)) {
                    (b'\n', _) if size == 0 => At::Lines {
                        is_head: false,
                        is_blank: true,
                    },
                    (b'\n', _) => At::Data {
                        left: size.saturating_add(2),
                        is_chunk: true,
                    },
                    (_, Some(digit)) if !is_complete => At::ChunkSize {
                        size: size.saturating_mul(16).saturating_add(digit.into()),
                        is_complete,
                    },
                    _ => At::ChunkSize {
                        size,
                        is_complete: true,
                    },
                },
            ),
            At::EndOfHead | At::Tunnel => (all, self.at),
        }
    }

    /// Takes in a request that hyper has parsed, and gives what that parse has lost.
    /// It fails if that head did not end where this one did.
    pub(super) fn begin_body(&mut self, framing: Framing) -> Result<AsSent, ()> {
        let next = match framing {
            _ if self.at != At::EndOfHead => Err(()),
            Framing::None => Ok(At::Start),
            Framing::Length(left) => Ok(At::Data {
                left,
                is_chunk: false,
            }),
            Framing::Chunked => Ok(CHUNK),
        };
        self.at = next.unwrap_or(At::EndOfHead);
        let masked = self.masked.take();
        let header_case = HeaderCaseMap::of(&self.lines);
        self.lines.clear();
        self.lines.shrink_to(KEPT_BYTES);
        next.map(|_| AsSent {
            masked,
            header_case,
        })
    }

    /// Lets everything pass from now on.
    pub(super) fn begin_tunnel(&mut self) {
        self.at = At::Tunnel;
    }

    pub(super) fn is_between_requests(&self) -> bool {
        self.at == At::Start
    }

    /// Whether a head has begun, and has not become a request.
    pub(super) fn is_in_head(&self) -> bool {
        matches!(
            self.at,
            At::Method | At::Target | At::Lines { is_head: true, .. } | At::EndOfHead
        )
    }
}
