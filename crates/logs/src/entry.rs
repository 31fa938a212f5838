//! One logged request, whatever the format it came in.

use super::{range::Range, time::Times};

/// A request as a log records it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    /// In lower case. Empty when the log has none.
    pub host: String,
    /// Path and query. A bare key gets a leading slash.
    pub target: String,
    /// Bytes sent, when the log has them.
    pub size: Option<u64>,
}

/// Why a line gave no request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reject {
    /// A sound line whose method no cache answers.
    Uncacheable,
    Unreadable(&'static str),
}

/// How much of its object an answer carried.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body {
    /// All of it, as far as the log tells.
    Whole,
    /// A HEAD or a 304, which has none of it.
    None,
    /// A 206, with its range if the log has that.
    Part(Option<Range>),
}

/// What the cache that wrote a log did with a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Logged {
    /// It held the object.
    Hit,
    /// It fetched the object.
    Miss,
    /// It would not have stored the response.
    Pass,
}

impl Logged {
    /// From the words of Varnish, nginx, Squid, Traffic Server and the CDNs.
    pub(super) fn of(word: &str) -> Option<Self> {
        const WORDS: [(Logged, &[&str]); 3] = [
            (
                Logged::Hit,
                &["hit", "stale", "updating", "revalidated", "refreshhit"],
            ),
            (Logged::Miss, &["miss", "expired"]),
            (
                Logged::Pass,
                &[
                    "pass", "bypass", "dynamic", "pipe", "synth", "hitmiss", "hitpass",
                ],
            ),
        ];
        if word.starts_with("TCP_") {
            let is_hit = word.contains("HIT") || word.contains("UNMODIFIED");
            return Some(if is_hit { Self::Hit } else { Self::Miss });
        }
        let has_it =
            |(_, words): &&(_, &[&str])| words.iter().any(|it| it.eq_ignore_ascii_case(word));
        WORDS.iter().find(has_it).map(|(logged, _)| *logged)
    }
}

/// What a line says beside its [`Entry`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Facts {
    /// How much of the object was sent.
    pub body: Body,
    /// In milliseconds since 1970.
    pub time: Option<u64>,
    /// What the cache did, if the log says.
    pub logged: Option<Logged>,
    /// False if its status or its cache says that the response is not stored.
    pub is_cacheable: bool,
}

/// The parts of a line, as text. A part that the format lacks is `None` or empty.
#[derive(Default)]
pub(super) struct Parts<'a> {
    /// A key, a path, a URL or a whole request line.
    pub target: &'a str,
    pub query: &'a str,
    pub host: &'a str,
    pub method: &'a str,
    pub size: Option<&'a str>,
    pub status: &'a str,
    pub date: &'a str,
    pub time: &'a str,
    /// Whether it was a hit.
    pub cache_status: &'a str,
}

impl Entry {
    pub(super) fn fill(&mut self, parts: &Parts<'_>, times: &mut Times) -> Result<Facts, Reject> {
        let target = parts.target.trim();
        let (method, target) = request_line(target).unwrap_or((parts.method.trim(), target));
        if is_absent(target) {
            return Err(Reject::Unreadable("it names no URL or key"));
        }
        self.size = match parts.size.map(str::trim) {
            None => None,
            Some(size) if is_absent(size) => Some(0),
            Some(size) => {
                Some(bytes(size).ok_or(Reject::Unreadable("its size is not a number of bytes"))?)
            }
        };
        let is_head = method.eq_ignore_ascii_case("HEAD");
        if !(is_head || is_absent(method) || method.eq_ignore_ascii_case("GET")) {
            let is_method = method
                .bytes()
                .all(|byte| byte.is_ascii_alphabetic() || b"-_".contains(&byte));
            return Err(if is_method {
                Reject::Uncacheable
            } else {
                Reject::Unreadable("its method is not one of HTTP")
            });
        }
        let (host, target) = split_url(target).unwrap_or((parts.host.trim(), target));
        self.host.clear();
        if !is_absent(host) {
            self.host.push_str(host);
            self.host.make_ascii_lowercase();
        }
        self.target.clear();
        if !target.starts_with('/') {
            self.target.push('/');
        }
        self.target.push_str(target);
        let query = parts.query.trim().trim_start_matches('?');
        if !is_absent(query) && !target.contains('?') {
            self.target.push('?');
            self.target.push_str(query);
        }
        // Such as `200`, `200 OK` or a spreadsheet's `2.00E+02`.
        let status = bytes(parts.status.split_whitespace().next().unwrap_or_default());
        let logged = Logged::of(parts.cache_status.trim());
        // Those that RFC 9110 lets a cache store unasked, and a 304.
        let is_stored = |status| {
            matches!(
                status,
                200 | 203 | 204 | 206 | 300 | 301 | 304 | 308 | 404 | 405 | 410 | 414 | 501
            )
        };
        Ok(Facts {
            body: match status {
                _ if is_head => Body::None,
                Some(304) => Body::None,
                Some(206) => Body::Part(None),
                _ => Body::Whole,
            },
            time: times.read(parts.date, parts.time),
            is_cacheable: logged == Some(Logged::Hit)
                || (logged != Some(Logged::Pass) && status.is_none_or(is_stored)),
            logged,
        })
    }
}

/// How logs and spreadsheets write "no value".
fn is_absent(cell: &str) -> bool {
    matches!(
        cell,
        "" | "-" | "N/A" | "n/a" | "#N/A" | "NA" | "NaN" | "null" | "NULL"
    )
}

/// The method and target of `GET /a HTTP/1.1`.
pub(super) fn request_line(line: &str) -> Option<(&str, &str)> {
    let length = line.bytes().take_while(u8::is_ascii_alphabetic).count();
    let (method, rest) = line.split_at(length);
    let rest = rest.strip_prefix(' ').filter(|_| length > 0)?.trim_start();
    let is_version = |word: &str| {
        word.get(..5)
            .is_some_and(|start| start.eq_ignore_ascii_case("HTTP/"))
    };
    match rest.rsplit_once(' ') {
        Some((target, version)) if is_version(version) => Some((method, target.trim_end())),
        _ => is_url(rest).then_some((method, rest)),
    }
}

pub(super) fn is_url(text: &str) -> bool {
    text.starts_with('/') || split_url(text).is_some()
}

pub(super) fn is_key(line: &str) -> bool {
    let line = request_line(line).map_or(line, |(_, target)| target);
    !line.starts_with('#')
        && !line.starts_with("```")
        && !line.contains(|c: char| c == ' ' || c.is_control())
}

/// The host and the rest of an absolute URL.
fn split_url(url: &str) -> Option<(&str, &str)> {
    let rest = ["http://", "https://"].iter().find_map(|scheme| {
        let (start, rest) = url.split_at_checked(scheme.len())?;
        start.eq_ignore_ascii_case(scheme).then_some(rest)
    })?;
    Some(rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len())))
}

/// A count of bytes as programs and spreadsheets write it: `1234`, `1,234`, `1234.0`, `1.234E3`.
/// Bytes are whole, so a mark before exactly three digits groups thousands in any locale.
fn bytes(cell: &str) -> Option<u64> {
    if let Ok(size) = cell.parse() {
        return Some(size);
    }
    let cell = cell
        .trim_end_matches("bytes")
        .trim_end_matches('B')
        .trim_end();
    let groups: Vec<_> = cell
        .split([',', '.', ' ', '\'', '\u{a0}', '\u{202f}'])
        .collect();
    let (first, rest) = groups.split_first()?;
    if (1..=3).contains(&first.len())
        && rest.iter().all(|group| group.len() == 3)
        && let Ok(size) = groups.concat().parse()
    {
        return Some(size);
    }
    let size: f64 = cell.replace(',', ".").parse().ok()?;
    (size.fract() == 0.0 && (0.0..1e18).contains(&size)).then_some(size as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_whole_bytes_in_any_spelling() {
        for cell in [
            "1234", "1,234", "1.234", "1 234", "1234.0", "1234,00", "1.234E3", "1234 B",
        ] {
            assert_eq!(bytes(cell), Some(1234), "{cell}");
        }
        for cell in ["-5", "1.5", "12 KB", "inf", "big"] {
            assert_eq!(bytes(cell), None, "{cell}");
        }
    }
}
