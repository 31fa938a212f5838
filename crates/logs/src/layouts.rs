//! The default logs of proxies and clouds that do not begin as the common log format does. Each is
//! found by its own words, so anything may stand before it.

use super::entry::{Parts, is_url};

/// Where a line has these.
pub(super) struct Figures<'a> {
    pub name: &'static str,
    pub time: &'a str,
    pub status: &'a str,
    pub size: &'a str,
}

pub(super) fn is_number(word: &str) -> bool {
    !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_digit())
}

pub(super) fn is_iso_time(word: &str) -> bool {
    matches!(
        word.as_bytes(),
        [b'0'..=b'9', _, _, _, b'-', _, _, b'-', _, _, b'T', ..]
    )
}

/// From what stands before and after a request line in quotes.
pub(super) fn around_request<'a>(before: &'a str, after: &'a str) -> Option<Figures<'a>> {
    haproxy(before)
        .or_else(|| s3(before, after))
        .or_else(|| elb(before))
}

/// `[time] frontend backend/server 0/0/1/2/3 status size ...`
fn haproxy(before: &str) -> Option<Figures<'_>> {
    let is_timers = |word: &str| {
        word.split('/').count() == 5 && word.split('/').all(|it| it.parse::<i64>().is_ok())
    };
    before.match_indices("] ").find_map(|(end, _)| {
        let mut words = before[end + 1..].split_ascii_whitespace();
        words.nth(2).filter(|word| is_timers(word))?;
        Some(Figures {
            name: "HAProxy log",
            time: before[..end].rsplit_once('[')?.1,
            status: words.next()?,
            size: words.next()?.trim_start_matches('+'),
        })
    })
}

/// `[time] client requester id REST.GET.OBJECT key "request" status error size ...`
fn s3<'a>(before: &'a str, after: &'a str) -> Option<Figures<'a>> {
    let (start, _) = before.split_once(" REST.")?;
    let mut words = after.split_ascii_whitespace();
    Some(Figures {
        name: "S3 access log",
        time: start.rsplit_once('[')?.1.split_once(']')?.0,
        status: words.next()?,
        size: words.nth(1)?,
    })
}

/// `time balancer client target 0.0 0.0 0.0 status target-status received sent`
fn elb(before: &str) -> Option<Figures<'_>> {
    let mut words = before.split_ascii_whitespace().rev();
    let size = words.next().filter(|it| is_number(it))?;
    let _received = words.next()?;
    let status = words.nth(1)?;
    let time = words.nth(6)?;
    is_iso_time(time).then_some(Figures {
        name: "AWS load balancer log",
        time,
        status,
        size,
    })
}

/// `time duration client TCP_MISS/200 size method URL ...`, from Squid and Traffic Server.
pub(super) fn squid(line: &str) -> Option<Parts<'_>> {
    let mut words = line.split_ascii_whitespace();
    let mut last = [""; 3];
    loop {
        let word = words.next()?;
        if let Some((cache_status, status)) = word.split_once('/')
            && (status.len() == 3 && is_number(status) && !cache_status.is_empty())
            && cache_status
                .bytes()
                .all(|byte| byte.is_ascii_uppercase() || byte == b'_')
            && last[0].parse::<f64>().is_ok()
        {
            let size = words.next()?;
            let method = words.next()?;
            let target = words.next()?;
            return (is_number(size) && (is_url(target) || method == "CONNECT")).then_some(Parts {
                target,
                method,
                status,
                cache_status,
                time: last[0],
                size: Some(size),
                ..Parts::default()
            });
        }
        last = [last[1], last[2], word];
    }
}
