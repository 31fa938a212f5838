//! Parses the head of a member's response, with httparse.

use std::mem::MaybeUninit;

use bytes::{Bytes, BytesMut};
use hitlane_routing::response::elements;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header, response::Parts};
use httparse::{Header, ParserConfig, Status};
use hyper::ext::ReasonPhrase;
use smallvec::SmallVec;

use crate::{Failure, HeaderCaseMap, MAX_HEAD_BYTES, decoder::Decoder};

/// The most header lines: as many of the shortest as fit in Varnish's 32 KiB. Room for that many is
/// made only for a head that has more than the usual.
const MAX_LINES: usize = 8192;
const USUAL_LINES: usize = 64;

/// The head of a response, with all that its connection needs to know.
pub struct ResponseHead {
    /// Its status and headers.
    pub parts: Parts,
    /// How their names were spelt.
    pub header_case: HeaderCaseMap,
    is_http11: bool,
}

impl ResponseHead {
    /// Takes a head off the start of `buffer`, if all of it is there.
    pub fn parse(buffer: &mut BytesMut) -> Result<Option<Self>, Failure> {
        let mut config = ParserConfig::default();
        config
            .allow_obsolete_multiline_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true);
        let mut usual = [const { MaybeUninit::uninit() }; USUAL_LINES];
        let mut most = Vec::<Header<'_>>::new();
        let mut parsed = httparse::Response::new(&mut []);
        let mut result = config.parse_response_with_uninit_headers(&mut parsed, buffer, &mut usual);
        if result == Err(httparse::Error::TooManyHeaders) {
            most.reserve_exact(MAX_LINES);
            let room = &mut most.spare_capacity_mut()[..MAX_LINES];
            result = config.parse_response_with_uninit_headers(&mut parsed, buffer, room);
        }
        let length = match result {
            Ok(Status::Complete(length @ ..=MAX_HEAD_BYTES)) => length,
            Ok(Status::Partial) if buffer.len() < MAX_HEAD_BYTES => return Ok(None),
            Ok(_) | Err(httparse::Error::TooManyHeaders) => return Err(Failure::HeadTooLarge),
            Err(error) => return Err(Failure::Malformed(error.to_string())),
        };

        let (mut parts, ()) = Response::new(()).into_parts();
        parts.status = StatusCode::from_u16(parsed.code.unwrap_or(0)).map_err(malformed)?;
        if let Some(reason) = parsed
            .reason
            .filter(|&it| Some(it) != parts.status.canonical_reason())
        {
            parts
                .extensions
                .insert(ReasonPhrase::try_from(reason.as_bytes()).map_err(malformed)?);
        }
        let is_http11 = parsed.version == Some(1);
        let place = |part: &[u8]| (part.as_ptr().addr() - buffer.as_ptr().addr()) as u32;
        let span = |part: &[u8]| [place(part), place(part) + part.len() as u32];
        let lines: SmallVec<[_; 32]> = (parsed.headers.iter())
            // Nearly every response has this one, which says nothing in HTTP/1.1 and is not passed on.
            .filter(|line| !is_http11 || (line.name, line.value) != ("Connection", b"keep-alive"))
            .map(|line| [span(line.name.as_bytes()), span(line.value)])
            .collect();

        let head = buffer.split_to(length).freeze();
        let mut header_case = HeaderCaseMap::default();
        // One more is for `Hitlane-Server`.
        parts.headers = HeaderMap::with_capacity(lines.len() + 1);
        for [name, value] in lines
            .iter()
            .map(|line| line.map(|[from, to]| from as usize..to as usize))
        {
            header_case.note(&head[name.clone()]);
            let name = HeaderName::from_bytes(&head[name]).map_err(malformed)?;
            let value = HeaderValue::from_maybe_shared(head.slice(value.clone()))
                .or_else(|_| unfolded(&head[value]))?;
            parts
                .headers
                .try_append(name, value)
                .map_err(|_| Failure::HeadTooLarge)?;
        }
        Ok(Some(Self {
            parts,
            header_case,
            is_http11,
        }))
    }

    /// How its body is delimited, by RFC 9112, section 6.3. It is left with one length at most.
    pub(crate) fn decoder(&mut self, answers_head: bool) -> Result<Decoder, Failure> {
        let headers = &mut self.parts.headers;
        let coding = elements(headers, &header::TRANSFER_ENCODING).last();
        let decoder = match coding.map(|coding| coding.eq_ignore_ascii_case(b"chunked")) {
            None => by_length(headers),
            Some(is_chunked) => {
                headers.remove(header::CONTENT_LENGTH);
                match is_chunked {
                    _ if !self.is_http11 => Err(malformed("HTTP/1.0 has no Transfer-Encoding")),
                    true => Ok(Decoder::ChunkSize),
                    false => Ok(Decoder::UntilClose),
                }
            }
        };
        match answers_head || matches!(self.parts.status.as_u16(), ..200 | 204 | 304) {
            true => Ok(Decoder::Length(0)),
            false => decoder,
        }
    }

    /// Whether its connection can carry another request.
    pub(crate) fn keeps_alive(&self) -> bool {
        let says = |word: &[u8]| {
            elements(&self.parts.headers, &header::CONNECTION)
                .any(|option| option.eq_ignore_ascii_case(word))
        };
        !says(b"close") && (self.is_http11 || says(b"keep-alive"))
    }
}

fn by_length(headers: &mut HeaderMap) -> Result<Decoder, Failure> {
    let mut length = None;
    let mut is_repeated = false;
    for digits in elements(headers, &header::CONTENT_LENGTH) {
        let text = str::from_utf8(digits)
            .ok()
            .filter(|text| !text.starts_with('+'));
        let number = text.and_then(|text| text.parse::<u64>().ok());
        if number.is_none() || length.is_some_and(|length| Some(length) != number) {
            return Err(malformed("its Content-Length is not one number"));
        }
        is_repeated = length.is_some();
        length = number;
    }
    if let Some(length) = length.filter(|_| is_repeated) {
        headers.insert(header::CONTENT_LENGTH, length.into());
    }
    Ok(length.map_or(Decoder::UntilClose, Decoder::Length))
}

fn malformed(why: impl ToString) -> Failure {
    Failure::Malformed(why.to_string())
}

/// A value that was folded over several lines, on one.
#[cold]
fn unfolded(value: &[u8]) -> Result<HeaderValue, Failure> {
    let lines: Vec<_> = value
        .split(|&byte| byte == b'\n')
        .map(<[u8]>::trim_ascii)
        .collect();
    HeaderValue::from_maybe_shared(Bytes::from(lines.join(&b' '))).map_err(malformed)
}
