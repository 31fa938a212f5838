//! Explains one client's requests to the origin.
//!
//! A culprit is blamed only for an object that this client has seen fetched within its lifetime. It must be a usual
//! suspect, or else the two responses must be the same.

use std::iter::empty;

use arrayvec::ArrayVec;
use http::{HeaderMap, StatusCode, header};

use super::culprits::{Cause, Culprits};
use super::sample::{variant, varies_by};
use crate::key::{parameters, split_target, without_port};
use crate::signal::{is_only_setting_a_cookie, storable};
use crate::slots::Slots;
use crate::{CacheStatus, Millis, RequestKind, Response, hash, millis};

const PAGES: usize = 8192;
const PATHS: usize = 2048;

/// For a response that gives no lifetime.
const USUAL_LIFETIME: u64 = 120;

/// In milliseconds.
const SOON: u32 = 3_000;
const LONG: f32 = 3_600_000.0;

/// How parameters begin that only a page's scripts read.
const TRACKERS: [&str; 20] = [
    "utm_", "gclid", "gclsrc", "gbraid", "wbraid", "gad_", "dclid", "fbclid", "msclkid", "ttclid",
    "twclid", "yclid", "srsltid", "igshid", "mc_cid", "mc_eid", "mtm_", "_ga", "_gl", "_hs",
];

/// Likewise, cookies.
const ANALYTICS: [&str; 16] = [
    "_ga", "_gid", "_gcl", "__utm", "__gads", "_fbp", "_fbc", "_hj", "_pk_", "_uet", "_clck",
    "_clsk", "_ttp", "__hs", "ajs_", "Optanon",
];

/// Nearly every visitor has a value of their own for these.
const WIDE: [&str; 2] = ["user-agent", "referer"];

/// A request that has reached the origin.
pub struct Fetch<'a> {
    /// Its `Host`.
    pub host: &'a [u8],
    /// Its path and query.
    pub target: &'a str,
    /// Its headers.
    pub asked: &'a HeaderMap,
    /// Its kind.
    pub kind: RequestKind,
    /// What came back.
    pub response: &'a Response<'a>,
}

/// The last fetch of a URL, less its trackers.
#[derive(Clone, Copy, Default)]
struct Page {
    /// In seconds.
    expires: u32,
    query: u16,
    variant: u16,
    /// In milliseconds, which may wrap.
    fetched: u32,
    /// Whether cookies keep it from the cache.
    is_passed: bool,
}

/// The last fetch of a path, on any host and with any query.
#[derive(Default)]
struct Path {
    page: Page,
    host: u16,
    parameters: ArrayVec<u16, 12>,
    content: u64,
    /// Whether it has had other content, so that what differs between its requests may matter.
    is_varied: bool,
}

/// One client's memory of what the origin was asked.
pub struct Detective {
    pages: Slots<Page>,
    paths: Slots<Path>,
    /// Nine in ten URLs that miss again within their lifetime do so later than this. After it, a miss may be an eviction.
    holds_for: f32,
    culprits: Culprits,
}

fn digest(text: &str) -> u16 {
    hash::bytes(text.as_bytes(), 0) as u16
}

/// A parameter with no `=` is all value.
fn name(pair: &str) -> Option<&str> {
    Some(pair.split_once('=')?.0)
}

fn is_among(name: &str, starts: &[&str]) -> bool {
    starts.iter().any(|it| name.starts_with(it))
}

impl Fetch<'_> {
    fn cookies(&self) -> impl Iterator<Item = &str> {
        let lines = self.asked.get_all(header::COOKIE).into_iter();
        let pairs = lines.flat_map(|it| it.to_str().unwrap_or("?=").split(';'));
        pairs.filter_map(|it| name(it.trim()))
    }

    fn has_only_analytics(&self) -> bool {
        self.cookies().all(|it| is_among(it, &ANALYTICS))
    }

    fn is_public_with_cookies(&self) -> bool {
        self.asked.contains_key(header::COOKIE)
            && !self.asked.contains_key(header::AUTHORIZATION)
            && storable(self.response.status, self.response.headers)
    }

    /// Of its URL, less the trackers.
    fn page_key(&self) -> u64 {
        let (path, query) = split_target(self.target);
        let rest = parameters(query).filter(|it| !is_among(it, &TRACKERS));
        let seed = hash::bytes(without_port(self.host), 0);
        (rest.chain([path])).fold(seed, |seed, it| hash::bytes(it.as_bytes(), seed))
    }

    /// What two equal responses have in common.
    fn content(&self) -> Option<u64> {
        let body = self.response.body.filter(|it| !it.is_empty());
        let tag = || Some(self.response.headers.get(header::ETAG)?.as_bytes());
        let content = body.or_else(tag)?;
        (self.response.status == StatusCode::OK).then(|| hash::bytes(content, 0))
    }
}

impl Detective {
    pub(crate) fn new() -> Self {
        Self {
            pages: Slots::new(PAGES),
            paths: Slots::new(PATHS),
            holds_for: LONG,
            culprits: Culprits::default(),
        }
    }

    /// Takes in a request that was not a hit or a fill.
    pub fn explain(&mut self, fetch: &Fetch<'_>, now: Millis) -> Cause {
        let response = fetch.response;
        if fetch.kind == RequestKind::Write {
            return Cause::Write;
        } else if response.status.is_server_error() {
            return Cause::Error;
        }
        let (fetched, now) = (now as u32, (now / 1000) as u32);
        let lifetime = response.lifetime().filter(|&it| it > 0);
        let mut page = Page {
            expires: now.saturating_add(lifetime.unwrap_or(USUAL_LIFETIME).min(1 << 30) as u32),
            query: digest(split_target(fetch.target).1),
            variant: variant(fetch.asked, response.headers) as u16,
            fetched,
            is_passed: false,
        };
        self.holds_for = (self.holds_for * 1.0001).min(LONG);
        let gap = self.revisit(fetch, &mut page, now);
        let was_held = gap.is_some_and(|it| (it as f32) < self.holds_for);
        let suspect = self.by_suspects(fetch, page, was_held, now);
        let is_named = suspect.is_some_and(|it| it != Cause::Expired);
        let proven = || self.by_content(fetch, page, now);
        let proven = (!is_named).then(proven).flatten();
        proven.unwrap_or(match (suspect, response.cache_status) {
            (Some(cause), _) if is_named => cause,
            (_, CacheStatus::Uncacheable) => Cause::Uncacheable,
            (Some(_), _) | (_, CacheStatus::Expired) => Cause::Expired,
            _ => Cause::Absent,
        })
    }

    /// Notes the fetch of a page, and gives the time since its last.
    fn revisit(&mut self, fetch: &Fetch<'_>, page: &mut Page, now: u32) -> Option<u32> {
        let response = fetch.response;
        let may_be_passed = fetch.is_public_with_cookies();
        page.is_passed = may_be_passed && response.cache_status == CacheStatus::Uncacheable;
        let last = self.pages.get(fetch.page_key())?;
        let gap = (page.fetched).wrapping_sub(std::mem::replace(&mut last.fetched, page.fetched));
        let is_repeat = (last.query, last.variant) == (page.query, page.variant)
            && response.cache_status == CacheStatus::Miss
            && now.saturating_add(2) < last.expires
            && Millis::from(gap) > millis(response.latency);
        // A pass can look like a miss. Then it shows by a second miss, too soon for an eviction.
        last.is_passed |= is_repeat && may_be_passed && gap < SOON;
        page.is_passed |= may_be_passed && last.is_passed;
        if is_repeat && gap >= SOON && !last.is_passed {
            let step = if (gap as f32) < self.holds_for {
                0.8
            } else {
                1.02
            };
            self.holds_for *= step;
        }
        Some(gap)
    }

    fn by_suspects(
        &mut self,
        fetch: &Fetch<'_>,
        page: Page,
        was_held: bool,
        now: u32,
    ) -> Option<Cause> {
        let query = split_target(fetch.target).1;
        let is_tracker = |pair: &&str| is_among(pair, &TRACKERS);
        let last = self.pages.get_or_default(fetch.page_key());
        if now >= last.expires {
            return (std::mem::replace(last, page).expires > 0).then_some(Cause::Expired);
        }
        let varied = || varies_by(fetch.response.headers);
        let is_wide = |name: &&str| {
            WIDE.iter().any(|it| it.eq_ignore_ascii_case(name))
                || (name.eq_ignore_ascii_case("cookie") && fetch.has_only_analytics())
        };
        if page.is_passed && fetch.has_only_analytics() {
            Some(self.culprits.blame(Cause::Cookie, fetch.cookies()))
        } else if fetch.response.cache_status != CacheStatus::Miss || !was_held {
            None
        } else if last.query != page.query && parameters(query).any(|it| is_tracker(&it)) {
            let names = parameters(query).filter(is_tracker).filter_map(name);
            Some(self.culprits.blame(Cause::Parameter, names))
        } else if last.variant != page.variant && varied().any(|it| is_wide(&it)) {
            Some(self.culprits.blame(Cause::Vary, varied().filter(is_wide)))
        } else {
            None
        }
    }

    fn by_content(&mut self, fetch: &Fetch<'_>, page: Page, now: u32) -> Option<Cause> {
        let (path, query) = split_target(fetch.target);
        let headers = fetch.response.headers;
        let mut this = Path {
            page,
            host: hash::bytes(&without_port(fetch.host).to_ascii_lowercase(), 0) as u16,
            parameters: parameters(query).take(12).map(digest).collect(),
            content: fetch.content()?,
            is_varied: false,
        };
        let last = self.paths.get_or_default(hash::bytes(path.as_bytes(), 0));
        if now >= last.page.expires || last.content != this.content {
            this.is_varied = last.content != this.content && last.page.expires > 0;
            this.is_varied |= last.is_varied && now < last.page.expires.saturating_add(600);
            *last = this;
            return None;
        }
        let gap =
            (page.fetched).wrapping_sub(std::mem::replace(&mut last.page.fetched, page.fetched));
        let culprits = &mut self.culprits;
        Some(match fetch.response.cache_status {
            _ if last.is_varied => return None,
            _ if page.is_passed => culprits.blame(Cause::Cookie, fetch.cookies()),
            CacheStatus::Uncacheable
                if is_only_setting_a_cookie(fetch.response.status, headers) =>
            {
                let lines = headers.get_all(header::SET_COOKIE).into_iter();
                let names = lines.filter_map(|it| name(it.to_str().ok()?));
                culprits.blame(Cause::SetCookie, names)
            }
            _ if gap as f32 >= self.holds_for => return None,
            CacheStatus::Miss if last.page.query != page.query => {
                let new = parameters(query).filter(|it| !last.parameters.contains(&digest(it)));
                culprits.blame(Cause::Parameter, new.filter_map(name))
            }
            CacheStatus::Miss if last.host != this.host => culprits.blame(Cause::Host, empty()),
            CacheStatus::Miss if last.page.variant != page.variant => {
                culprits.blame(Cause::Vary, varies_by(headers))
            }
            _ => return None,
        })
    }

    pub(crate) fn take(&mut self) -> Culprits {
        std::mem::take(&mut self.culprits)
    }
}
