//! A purge's bytes: whether they may be replayed, and whether two are the same.

use crate::{hash, settings::Purge};

/// A purge's body is kept, to be sent to every member.
pub const MAX_BODY: usize = 64 << 10;

/// That, and the longest head that a sidecar passes on.
pub const MAX_REQUEST: usize = MAX_BODY + (72 << 10);

/// These differ between repeats of a purge, and no cache goes by them.
pub(super) const VOLATILE: [&str; 8] = [
    "cdn-loop",
    "date",
    "traceparent",
    "tracestate",
    "x-request-id",
    "x-amzn-trace-id",
    "sentry-trace",
    "baggage",
];

/// The head's lines, and the body.
fn split(request: &[u8]) -> Option<(impl Iterator<Item = &[u8]>, &[u8])> {
    let end = memchr::memmem::find(request, b"\r\n\r\n")?;
    let lines = request[..end + 2].split_inclusive(|&byte| byte == b'\n');
    Some((lines, &request[end + 4..]))
}

fn value<'a>(line: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let (start, rest) = line.split_at_checked(name.len())?;
    let rest = rest.strip_prefix(b":")?;
    start
        .eq_ignore_ascii_case(name.as_bytes())
        .then(|| rest.trim_ascii())
}

/// Whether `request` is exactly one HTTP/1.1 request, and a purge by `settings`. The operator sends
/// these bytes from its own address, so it takes nothing that a cache could read as more.
pub fn is_purge(request: &[u8], settings: &Purge) -> bool {
    request.len() <= MAX_REQUEST && check(request, settings).is_some()
}

fn check(request: &[u8], settings: &Purge) -> Option<()> {
    let (mut lines, body) = split(request)?;
    let start = lines.next()?.strip_suffix(b" HTTP/1.1\r\n")?;
    let space = memchr::memchr(b' ', start)?;
    let method = &start[..space];
    let target = &start[space + 1..];
    let method = http::Method::from_bytes(method).ok()?;
    let is_target = (target.starts_with(b"/") || target == b"*")
        && target.iter().all(|&byte| byte > b' ' && byte != 0x7f);
    let mut lengths = Vec::new();
    for line in lines {
        let line = line.strip_suffix(b"\r\n")?;
        let colon = memchr::memchr(b':', line)?;
        let name = http::HeaderName::from_bytes(&line[..colon]).ok()?;
        http::HeaderValue::from_bytes(&line[colon + 1..]).ok()?;
        (name != http::header::TRANSFER_ENCODING && name != http::header::UPGRADE).then_some(())?;
        lengths.extend(value(line, "content-length"));
    }
    let is_framed = match lengths[..] {
        [] => body.is_empty(),
        [length] => length == body.len().to_string().as_bytes(),
        _ => false,
    };
    let is_covered = settings.covers_request(method.as_str(), &String::from_utf8_lossy(target));
    (is_target && is_framed && is_covered).then_some(())
}

/// The parts that decide what a purge removes.
pub(super) fn essence(request: &[u8]) -> impl Iterator<Item = &[u8]> {
    let is_kept = |line: &&[u8]| VOLATILE.iter().all(|name| value(line, name).is_none());
    (split(request).into_iter()).flat_map(move |(lines, body)| lines.filter(is_kept).chain([body]))
}

pub(super) fn digest(request: &[u8]) -> u64 {
    essence(request).fold(0, |seed, part| hash::bytes(part, seed))
}
