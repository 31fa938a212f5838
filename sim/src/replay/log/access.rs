//! The common and combined log formats of Apache, nginx and varnishncsa.

use super::entry::{Parts, Reject, request_line};

/// Splits `client ident user [time] "request" status size ...`.
pub(super) fn split(line: &str) -> Result<Parts<'_>, Reject> {
    let (before, request, size) =
        fields(line).ok_or(Reject::Unreadable("it is not in the common log format"))?;
    let (method, target) =
        request_line(request).ok_or(Reject::Unreadable("its request is not an HTTP request"))?;
    Ok(Parts {
        target,
        query: "",
        host: virtual_host(before),
        method,
        size: Some(size),
    })
}

/// Whether `line` has the format's layout, even if what the client sent was not HTTP.
pub(super) fn matches(line: &str) -> bool {
    fields(line).is_some()
}

/// What precedes the time, the request, and the size.
fn fields(line: &str) -> Option<(&str, &str, &str)> {
    let (head, rest) = line.split_once('"')?;
    let (before, _time) = head.trim_end().strip_suffix(']')?.rsplit_once('[')?;
    // Apache escapes a quote in the request with a backslash.
    let mut escaped = false;
    let end = rest.bytes().position(|byte| {
        let closes = byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        closes
    })?;
    let mut after = rest[end + 1..].split_ascii_whitespace();
    let (status, size) = (after.next()?, after.next()?);
    let is_status = status == "-" || status.bytes().all(|byte| byte.is_ascii_digit());
    // Envoy's format starts with the time, and has other fields after the status.
    (is_status && !before.trim().is_empty()).then(|| (before, &rest[..end], size))
}

/// Apache's `vhost_combined` puts `host:port` before the usual three fields.
fn virtual_host(before: &str) -> &str {
    let mut words = before.split_ascii_whitespace();
    let first = words.next().and_then(|word| word.split_once(':'));
    match first {
        Some((host, port)) if port.parse::<u16>().is_ok() && words.count() == 3 => host,
        _ => "",
    }
}
