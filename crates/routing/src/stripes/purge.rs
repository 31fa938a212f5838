//! A purge of a URL that has stripes.
//!
//! nginx stores each stripe under a key of its own, so each takes a purge of its own. They are handed
//! over and journaled as one, with a header that says how many it stands for.

use std::borrow::Cow;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::extent;
use super::range::{Part, text};
use crate::{response::number, settings::Settings};

/// `SIZE COUNT`: the stripes that a purge is for, beside the unstriped object.
pub const HEADER: HeaderName = HeaderName::from_static("hitlane-stripes");

/// Stripes beyond these stay. That is 2 TiB in stripes of 8 MiB.
const MAX_STRIPES: u64 = 1 << 18;

/// The target of the object that a purge is for, if that has stripes. A ban is by a pattern.
pub fn object<'a>(settings: &Settings, method: &str, target: &'a str) -> Option<&'a str> {
    let stripes = settings.stripes.as_ref().filter(|_| method != "BAN")?;
    let after = |prefix: &String| target.strip_prefix(prefix.trim_end_matches('/'));
    let mut rests = settings.purge.paths.iter().filter_map(after);
    let object = rests.find(|rest| rest.starts_with('/')).unwrap_or(target);
    stripes.covers(object).then_some(object)
}

/// The value for [`HEADER`], from the response to [`super::MEASURE`]. Where that gives no length, the
/// first stripe is purged, and no other is served unless it is of the version that takes its place.
pub fn stripes(size: u64, response: Option<(StatusCode, &HeaderMap)>) -> Option<HeaderValue> {
    let part = match response {
        Some((StatusCode::NO_CONTENT, _)) => return None,
        Some((_, headers)) => Part::of(headers),
        None => None,
    };
    let count = part.map_or(1, |part| part.length.div_ceil(size));
    Some(text(format!("{size} {count}")))
}

/// The requests that a purge stands for. The first stripe goes last: a purge that is cut short and sent
/// again must still find the length there.
pub fn expand(request: &[u8]) -> impl Iterator<Item = Cow<'_, [u8]>> {
    let (start, size, count, rest) = split(request).unwrap_or((request, 0, 0, &[]));
    let stripes = (0..count.min(MAX_STRIPES)).rev().map(move |index| {
        let bytes = extent(size, index);
        let range = format!("bytes={}-{}", bytes.start, bytes.end - 1);
        let lines = format!("Range: {range}\r\nHitlane-Stripe: {range}\r\n");
        Cow::Owned([start, lines.as_bytes(), rest].concat())
    });
    stripes.chain([match rest {
        [] => Cow::Borrowed(start),
        _ => Cow::Owned([start, rest].concat()),
    }])
}

/// What stands before the header, its two numbers, and what stands after it.
fn split(request: &[u8]) -> Option<(&[u8], u64, u64, &[u8])> {
    const LINE: &[u8] = b"\r\nHitlane-Stripes: ";
    let head = &request[..memchr::memmem::find(request, b"\r\n\r\n")?];
    let at = memchr::memmem::find(head, LINE)?;
    let value = &request[at + LINE.len()..];
    let end = memchr::memmem::find(value, b"\r\n")?;
    let mut numbers = value[..end].split(|&byte| byte == b' ').map(number);
    let size = numbers.next()?.filter(|&size| size > 0)?;
    Some((
        &request[..at + 2],
        size,
        numbers.next()??,
        &value[end + 2..],
    ))
}
