//! A request as it goes to a member.

use bytes::Bytes;
use http::{HeaderMap, Method};

use crate::{HeaderCaseMap, Upload};

/// A request's head, in HTTP/1.1.
pub fn encode(
    method: &Method,
    target: &[u8],
    headers: &HeaderMap,
    header_case: &HeaderCaseMap,
) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(target.len() + 32 + 48 * headers.len());
    let slash: &[u8] = if target.starts_with(b"?") {
        b" /"
    } else {
        b" "
    };
    for part in [method.as_str().as_bytes(), slash, target, b" HTTP/1.1\r\n"] {
        bytes.extend_from_slice(part);
    }
    header_case.write(headers, &mut bytes);
    bytes
}

/// A request as it goes over a connection.
pub struct Outgoing {
    /// Its head, and its body if that is kept.
    pub bytes: Bytes,
    /// Its body, if that is streamed.
    pub upload: Option<Upload>,
    /// Whether its response has no body.
    pub is_head: bool,
}

impl Outgoing {
    /// A request that has all its bytes at hand.
    pub fn whole(bytes: impl Into<Bytes>) -> Self {
        let bytes = bytes.into();
        Self {
            is_head: bytes.starts_with(b"HEAD "),
            bytes,
            upload: None,
        }
    }
}
