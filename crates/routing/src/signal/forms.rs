//! The header forms that caches use to say hit or miss. Each function reads one header line.

use super::CacheStatus;

/// Splits at `separator`, except inside a quoted string.
fn split_unquoted(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    let mut escaped = false;
    let parts = text.split(move |&byte| {
        if !escaped && byte == b'"' {
            quoted = !quoted;
        }
        escaped = quoted && !escaped && byte == b'\\';
        !quoted && byte == separator
    });
    parts
        .map(<[u8]>::trim_ascii)
        .filter(|part| !part.is_empty())
}

fn is(text: &[u8], word: &str) -> bool {
    text.eq_ignore_ascii_case(word.as_bytes())
}

fn find(text: &[u8], part: &[u8]) -> Option<usize> {
    text.windows(part.len()).position(|window| window == part)
}

/// `Cache-Status`, read leniently: Souin and Squid write invalid structured fields.
pub(super) fn cache_status(line: &[u8]) -> CacheStatus {
    // Souin leaves `key=` unquoted, so a comma in a URL looks like the start of another cache.
    let says_something = |entry: &&[u8]| {
        split_unquoted(entry, b';')
            .skip(1)
            .any(|part| part.starts_with(b"hit") || part.starts_with(b"fwd"))
    };
    let souin = find(line, b"key=GET-")
        .or_else(|| find(line, b"key=HEAD-"))
        .is_some();
    let entry = split_unquoted(line, b',')
        .filter(|entry| !souin || says_something(entry))
        .last();
    let entry = entry.unwrap_or_default();
    let value = |wanted: &str| {
        split_unquoted(entry, b';').skip(1).find_map(|parameter| {
            let mut halves = parameter.splitn(2, |&byte| byte == b'=');
            is(halves.next()?, wanted).then(|| halves.next().unwrap_or(b"?1"))
        })
    };
    let detail = value("detail").unwrap_or_default();
    match value("fwd") {
        _ if value("hit") == Some(b"?1") => CacheStatus::Hit,
        _ if detail.starts_with(b"NO-STORE") || detail.starts_with(b"UNCACHEABLE") => {
            CacheStatus::Uncacheable
        }
        Some(b"uri-miss" | b"vary-miss" | b"miss" | b"partial") => CacheStatus::Miss,
        Some(b"stale") if value("fwd-status") == Some(b"304") => CacheStatus::Hit,
        Some(b"stale") => CacheStatus::Expired,
        Some(b"bypass" | b"method") => CacheStatus::Uncacheable,
        None if detail == b"mismatch" => CacheStatus::Miss,
        _ => CacheStatus::Unknown,
    }
}

/// Whether the nearest cache in `Cache-Status` has stored the response.
pub(super) fn is_stored(line: &[u8]) -> bool {
    let nearest = split_unquoted(line, b',').last().unwrap_or_default();
    split_unquoted(nearest, b';').any(|parameter| parameter == b"stored")
}

/// `X-Varnish` and `X-Vinyl`: this request's id, and on a hit also that of the request which filled the cache.
pub(super) fn varnish(line: &[u8]) -> CacheStatus {
    let nearest = line.rsplit(|&byte| byte == b',').next().unwrap_or_default();
    if !nearest
        .iter()
        .all(|&byte| byte.is_ascii_digit() || byte == b' ')
    {
        return CacheStatus::Unknown;
    }
    match nearest
        .split(|&byte| byte == b' ')
        .filter(|id| !id.is_empty())
        .count()
    {
        1 => CacheStatus::Miss,
        2 => CacheStatus::Hit,
        _ => CacheStatus::Unknown,
    }
}

fn nearest_hop(via: &[u8]) -> &[u8] {
    via.rsplit(|&byte| byte == b',').next().unwrap_or_default()
}

/// Whether the nearest hop of a `Via` line is Squid.
pub(super) fn is_squid(via: &[u8]) -> bool {
    find(nearest_hop(via), b"(squid").is_some()
}

/// Traffic Server's codes in `Via`, such as `[cHs f ]`: pairs of a stage and its result.
pub(super) fn traffic_server(via: &[u8]) -> Option<CacheStatus> {
    let hop = via.trim_ascii_end().strip_suffix(b"])").map(nearest_hop)?;
    let codes = &hop[hop.iter().rposition(|&byte| byte == b'[')? + 1..];
    let codes = codes.split(|&byte| byte == b':').next()?;
    let result = |stage: u8| {
        codes
            .chunks_exact(2)
            .find(|pair| pair[0] == stage)
            .map(|pair| pair[1])
    };
    Some(match (result(b'c')?, result(b's')) {
        (b'H' | b'R', _) | (b'S' | b'A', Some(b'N')) => CacheStatus::Hit,
        (b'M' | b'A', _) => CacheStatus::Miss,
        (b'S', _) => CacheStatus::Expired,
        (b' ', _) => CacheStatus::Uncacheable,
        _ => CacheStatus::Unknown,
    })
}

/// `X-Cache` and its like: a word such as `HIT`, perhaps with `from` and a host's name.
pub(super) fn words(line: &[u8]) -> CacheStatus {
    const WORDS: [(CacheStatus, &[&str]); 4] = [
        (
            CacheStatus::Hit,
            &[
                "hit",
                "stale",
                "updating",
                "revalidated",
                "refreshhit",
                "hit-fresh",
                "tcp_hit",
                "tcp_mem_hit",
                "tcp_ims_hit",
                "tcp_negative_hit",
                "tcp_refresh_hit",
                "tcp_refresh_fail_hit",
            ],
        ),
        (CacheStatus::Miss, &["miss", "tcp_miss"]),
        (CacheStatus::Expired, &["expired", "tcp_refresh_miss"]),
        (
            CacheStatus::Uncacheable,
            &["bypass", "pass", "dynamic", "skipped", "uncacheable"],
        ),
    ];
    let mut entries = line
        .split(|&byte| byte == b',')
        .map(<[u8]>::trim_ascii)
        .filter(|entry| !entry.is_empty());
    // Akamai alone puts the nearest cache first.
    let nearest = entries
        .clone()
        .find(|entry| entry.ends_with(b" from child"))
        .or_else(|| entries.next_back());
    let word = nearest
        .and_then(|entry| entry.split(|&byte| byte == b' ').next())
        .unwrap_or_default();
    // Traffic Server's `none` is "no lookup", and Cloudflare's `NONE` is "cannot say".
    if word == b"none" {
        return CacheStatus::Uncacheable;
    }
    let known = WORDS
        .iter()
        .find(|(_, words)| words.iter().any(|known| is(word, known)));
    known.map_or(CacheStatus::Unknown, |(cache_status, _)| *cache_status)
}
