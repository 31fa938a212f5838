//! Access logs with one request a line: the common and combined formats of Apache, nginx and varnishncsa,
//! the default formats of Envoy and Istio, which begin in the same way, and those in `layouts`.

use super::entry::{Logged, Parts, Reject, request_line};
use super::layouts::{self, Figures, is_iso_time, is_number};
use super::lines::Line;

/// How many quoted texts are tried as the request. What a log tool puts before a line may have some.
const MAX_QUOTES: usize = 32;

const COMMON: &str = "common or combined log";

/// What is read of a line.
struct Fields<'a> {
    /// What precedes the time, in the common format.
    before: &'a str,
    request: &'a str,
    figures: Figures<'a>,
    /// What follows the request.
    after: &'a str,
    /// Envoy's host.
    authority: Option<&'a str>,
}

/// Splits `client ident user [time] "request" status size ...`, with its host if `hosts` are wanted.
pub(super) fn split(line: &str, hosts: bool) -> Result<Parts<'_>, Reject> {
    let Some(fields) = fields(line) else {
        return layouts::squid(line)
            .ok_or(Reject::Unreadable("it is not in the common log format"));
    };
    let (method, target) = request_line(fields.request)
        .ok_or(Reject::Unreadable("its request is not an HTTP request"))?;
    let host = || fields.authority.or_else(|| virtual_host(fields.before));
    Ok(Parts {
        target,
        host: hosts.then(host).flatten().unwrap_or_default(),
        method,
        size: Some(fields.figures.size),
        status: fields.figures.status,
        time: fields.figures.time,
        cache_status: cache_status(fields.after).unwrap_or_default(),
        ..Parts::default()
    })
}

/// Whether `line` has the format's layout, even if what the client sent was not HTTP.
pub(super) fn matches(line: &str) -> bool {
    fields(line).is_some() || layouts::squid(line).is_some()
}

/// Names the format, and says what became of a word before the client's address.
pub(super) fn describe(sample: &[Line], hosts: bool) -> &'static str {
    let all = || sample.iter().filter_map(|line| fields(&line.text));
    if let Some(other) = all().find(|fields| fields.figures.name != COMMON) {
        other.figures.name
    } else if all().next().is_none() && sample.iter().any(|line| matches(&line.text)) {
        "Squid or Traffic Server log"
    } else if hosts && all().any(|fields| virtual_host(fields.before).is_some()) {
        "common or combined log (host from the first word)"
    } else if all().any(|fields| word_before_client(fields.before).is_some()) {
        "common or combined log (the first word is not taken for a host)"
    } else {
        COMMON
    }
}

fn fields(line: &str) -> Option<Fields<'_>> {
    let mut quotes = line.match_indices('"').take(MAX_QUOTES);
    quotes.find_map(|(at, _)| {
        let head = &line[..at];
        let rest = &line[at + 1..];
        // Apache escapes a quote in the request with a backslash.
        let mut escaped = false;
        let end = rest.bytes().position(|byte| {
            let closes = byte == b'"' && !escaped;
            escaped = byte == b'\\' && !escaped;
            closes
        })?;
        let request = &rest[..end];
        let after = &rest[end + 1..];
        common(head, request, after).or_else(|| {
            // In JSON, the quote is escaped.
            request_line(request).filter(|_| head.ends_with(' '))?;
            Some(Fields {
                before: "",
                request,
                figures: layouts::around_request(head, after)?,
                after: "",
                authority: None,
            })
        })
    })
}

fn common<'a>(head: &'a str, request: &'a str, after: &'a str) -> Option<Fields<'a>> {
    let (before, time) = head.trim_end().strip_suffix(']')?.rsplit_once('[')?;
    let mut words = after.split_ascii_whitespace();
    let status = words.next()?;
    let size = words.next()?;
    let may_be_envoy = !is_number(size) && (before.trim().is_empty() || is_iso_time(time));
    let (name, size, authority) = match may_be_envoy.then(|| envoy(after)).flatten() {
        Some((size, authority)) => ("Envoy log", size, Some(authority)),
        None => (COMMON, size, None),
    };
    (status == "-" || is_number(status)).then_some(Fields {
        before,
        request,
        figures: Figures {
            name,
            time,
            status,
            size,
        },
        after,
        authority,
    })
}

/// What a cache has added to the format: `HIT`, `"miss"` or `cache=PASS`, but no word of a longer text in quotes.
fn cache_status(after: &str) -> Option<&str> {
    let words = after.split('"').enumerate().flat_map(|(place, piece)| {
        let is_quoted = place % 2 == 1;
        piece.split(move |c| !is_quoted && matches!(c, ' ' | '\t' | '=' | '[' | ']'))
    });
    words.filter(|word| Logged::of(word).is_some()).last()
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

/// The first of `word client ident user`. In `client - first last`, a user's name has a space.
fn word_before_client(before: &str) -> Option<&str> {
    let mut words = before.split_ascii_whitespace();
    let first = words.next()?;
    let client = words.next()?;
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
