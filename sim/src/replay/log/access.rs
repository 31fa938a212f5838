//! The common and combined log formats of Apache, nginx and varnishncsa, and the default formats of
//! Envoy and Istio, which begin in the same way.

use super::entry::{Parts, Reject, request_line};
use super::lines::Line;

/// What is read of a line.
struct Fields<'a> {
    /// What precedes the time. Envoy has nothing there.
    before: &'a str,
    request: &'a str,
    status: &'a str,
    size: &'a str,
    /// Envoy's host.
    authority: Option<&'a str>,
}

/// Splits `client ident user [time] "request" status size ...`, with its host if `hosts` are wanted.
pub(super) fn split(line: &str, hosts: bool) -> Result<Parts<'_>, Reject> {
    let fields = fields(line).ok_or(Reject::Unreadable("it is not in the common log format"))?;
    let (method, target) = request_line(fields.request)
        .ok_or(Reject::Unreadable("its request is not an HTTP request"))?;
    let host = || fields.authority.or_else(|| virtual_host(fields.before));
    Ok(Parts {
        target,
        query: "",
        host: hosts.then(host).flatten().unwrap_or_default(),
        method,
        size: Some(fields.size),
        status: fields.status,
    })
}

/// Whether `line` has the format's layout, even if what the client sent was not HTTP.
pub(super) fn matches(line: &str) -> bool {
    fields(line).is_some()
}

/// Names the format, and says what became of a word before the client's address.
pub(super) fn describe(sample: &[Line], hosts: bool) -> &'static str {
    let any = |test: fn(Fields<'_>) -> bool| {
        sample
            .iter()
            .filter_map(|line| fields(&line.text))
            .any(test)
    };
    if any(|fields| fields.authority.is_some()) {
        "Envoy log"
    } else if hosts && any(|fields| virtual_host(fields.before).is_some()) {
        "common or combined log (host from the first word)"
    } else if any(|fields| word_before_client(fields.before).is_some()) {
        "common or combined log (the first word is not taken for a host)"
    } else {
        "common or combined log"
    }
}

fn fields(line: &str) -> Option<Fields<'_>> {
    let (head, rest) = line.split_once('"')?;
    let (before, _time) = head.trim_end().strip_suffix(']')?.rsplit_once('[')?;
    // Apache escapes a quote in the request with a backslash.
    let mut escaped = false;
    let end = rest.bytes().position(|byte| {
        let closes = byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        closes
    })?;
    let (request, after) = (&rest[..end], &rest[end + 1..]);
    let mut words = after.split_ascii_whitespace();
    let (status, size) = (words.next()?, words.next()?);
    let (size, authority) = if before.trim().is_empty() && !is_number(size) {
        envoy(after).map(|(size, authority)| (size, Some(authority)))?
    } else {
        (size, None)
    };
    (status == "-" || is_number(status)).then_some(Fields {
        before,
        request,
        status,
        size,
        authority,
    })
}

/// The bytes sent and the authority in `status flags received sent duration upstream-time
/// "forwarded-for" "agent" "id" "authority"`. Istio has `details details "failure"` after the flags.
fn envoy(after: &str) -> Option<(&str, &str)> {
    let mut pieces = after.split('"');
    let mut numbers = pieces.next()?.split_ascii_whitespace();
    if !is_number(numbers.nth(2)?) {
        numbers = pieces.nth(1)?.split_ascii_whitespace();
        numbers.next()?;
    }
    let sent = numbers.next().filter(|sent| is_number(sent))?;
    Some((sent, pieces.nth(6).unwrap_or_default()))
}

fn is_number(word: &str) -> bool {
    word.bytes().all(|byte| byte.is_ascii_digit())
}

/// The first of `word client ident user`. In `client - first last`, a user's name has a space.
fn word_before_client(before: &str) -> Option<&str> {
    let mut words = before.split_ascii_whitespace();
    let (first, client) = (words.next()?, words.next()?);
    (client != "-" && words.count() == 2).then_some(first)
}

/// Apache's `%v:%p` or `%v`, or nginx's `$host`. With no port it must be a name with a dot: other
/// words in that place are the addresses of proxies, or the names of pods and files.
fn virtual_host(before: &str) -> Option<&str> {
    let word = word_before_client(before)?;
    if let Some((host, port)) = word.split_once(':') {
        return port.parse::<u16>().is_ok().then_some(host);
    }
    let (_, top) = word.trim_end_matches('.').rsplit_once('.')?;
    top.starts_with(char::is_alphabetic).then_some(word)
}
