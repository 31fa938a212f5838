//! Explains one client's requests to the origin.
//!
//! A culprit is blamed only for an object that this client has just seen fetched. It must be a usual suspect, or else
//! the two responses must be the same.

use arrayvec::ArrayVec;
use http::header;

use super::culprits::{Cause, Culprits};
use super::fetch::{Fetch, is_credential, is_tracker, name};
use super::sample::{variant, varies_by};
use crate::key::{split_target, without_port};
use crate::signal::is_only_setting_a_cookie;
use crate::slots::Slots;
use crate::{CacheStatus, Millis, RequestKind, hash, millis};

const PAGES: usize = 8192;
const PATHS: usize = 2048;

/// In seconds, for a response that gives no lifetime.
const USUAL_LIFETIME: u64 = 120;

/// Nothing is evicted or expires between two fetches that are this close. Each time is in milliseconds, and may wrap.
const AT_ONCE: u32 = 900;

/// So long is a split believed after such a pair. Without one, the cache may well have a rule against it.
const BELIEVED_FOR: u32 = 600_000;

const LONG: f32 = 3_600_000.0;

/// The last fetch of a URL, less its trackers.
#[derive(Clone, Copy, Default)]
struct Page {
    /// In seconds.
    expires: u32,
    fetched: u32,
    query: u16,
    variant: u16,
    /// Whether the cache passes it on: with cookies, and with none.
    is_passed: [bool; 2],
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

/// What may have cost a fetch, and how long ago the same object was last fetched.
struct Suspicion<'a> {
    cause: Cause,
    names: ArrayVec<&'a str, 16>,
    gap: u32,
}

impl<'a> Suspicion<'a> {
    fn new(cause: Cause, names: impl Iterator<Item = &'a str>, gap: u32) -> Self {
        let names = names.take(16).collect();
        Self { cause, names, gap }
    }
}

/// One client's memory of what the origin was asked.
pub struct Detective {
    pages: Slots<Page>,
    paths: Slots<Path>,
    /// Nine in ten URLs that miss again within their lifetime do so later than this. After it, a miss may be an eviction.
    holds_for: f32,
    /// When `Parameter`, `Host` and `Vary` last split an object at once.
    proven: [Option<u32>; 3],
    culprits: Culprits,
}

fn digest(text: &str) -> u16 {
    hash::bytes(text.as_bytes(), 0) as u16
}

impl Page {
    /// Notes the time of another fetch, and gives that since the last.
    fn revisit(&mut self, fetched: u32) -> u32 {
        fetched.wrapping_sub(std::mem::replace(&mut self.fetched, fetched))
    }

    fn is_passed_for_cookies(&self, fetch: &Fetch<'_>) -> bool {
        self.is_passed == [true, false]
            && fetch.asked.contains_key(header::COOKIE)
            && fetch.is_public()
    }
}

impl Detective {
    pub(crate) fn new() -> Self {
        Self {
            pages: Slots::new(PAGES),
            paths: Slots::new(PATHS),
            holds_for: LONG,
            proven: [None; _],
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
        let (fetched, second) = (now as u32, (now / 1000) as u32);
        let lifetime = response.lifetime().filter(|&it| it > 0);
        let mut page = Page {
            expires: second.saturating_add(lifetime.unwrap_or(USUAL_LIFETIME).min(1 << 30) as u32),
            fetched,
            query: digest(split_target(fetch.target).1),
            variant: variant(fetch.asked, response.headers) as u16,
            is_passed: [false; 2],
        };
        let has_expired = (self.pages.get(fetch.page_key())).is_some_and(|it| second >= it.expires);
        let suspicion = self.by_suspects(fetch, &mut page, second);
        let suspicion = suspicion.or_else(|| self.by_content(fetch, page, second));
        if let Some(suspicion) = suspicion.filter(|it| self.believes(it, fetch, fetched)) {
            return self
                .culprits
                .blame(suspicion.cause, suspicion.names.into_iter());
        }
        let is_passed = page.is_passed[usize::from(!fetch.asked.contains_key(header::COOKIE))];
        match response.cache_status {
            CacheStatus::Uncacheable => Cause::Uncacheable,
            CacheStatus::Expired => Cause::Expired,
            _ if is_passed => Cause::Uncacheable,
            _ if has_expired => Cause::Expired,
            _ => Cause::Absent,
        }
    }

    fn believes(&mut self, suspicion: &Suspicion<'_>, fetch: &Fetch<'_>, now: u32) -> bool {
        let Some(proven) = self.proven.get_mut(suspicion.cause as usize) else {
            return true;
        };
        if is_at_once(suspicion.gap, fetch) {
            *proven = Some(now);
        }
        (suspicion.gap as f32) < self.holds_for
            && proven.is_some_and(|it| now.wrapping_sub(it) < BELIEVED_FOR)
    }

    /// Also tells `page` whether it is passed.
    fn by_suspects<'a>(
        &mut self,
        fetch: &'a Fetch<'_>,
        page: &mut Page,
        second: u32,
    ) -> Option<Suspicion<'a>> {
        let cache_status = fetch.response.cache_status;
        let is_bare = usize::from(!fetch.asked.contains_key(header::COOKIE));
        let last = self.pages.get_or_default(fetch.page_key());
        page.is_passed[is_bare] = cache_status == CacheStatus::Uncacheable && fetch.is_public();
        if second >= last.expires {
            *last = *page;
            return None;
        }
        let gap = last.revisit(page.fetched);
        let is_repeat = (last.query, last.variant) == (page.query, page.variant)
            && cache_status == CacheStatus::Miss;
        // A pass can look like a miss. Then it shows by a second miss, too soon for an eviction.
        last.is_passed[is_bare] |= page.is_passed[is_bare] || (is_repeat && is_at_once(gap, fetch));
        page.is_passed = last.is_passed;
        let step = match is_repeat && gap >= AT_ONCE && !page.is_passed[is_bare] {
            true if (gap as f32) < self.holds_for => 0.8,
            true => 1.02,
            false => 1.0001,
        };
        self.holds_for = (self.holds_for * step).min(LONG);
        let trackers = || fetch.parameters().filter(is_tracker);
        if page.is_passed_for_cookies(fetch) && fetch.has_only_analytics() {
            Some(Suspicion::new(Cause::Cookie, fetch.cookies(), gap))
        } else if cache_status != CacheStatus::Miss || page.is_passed[is_bare] {
            None
        } else if last.query != page.query && trackers().next().is_some() {
            Some(Suspicion::new(
                Cause::Parameter,
                trackers().filter_map(name),
                gap,
            ))
        } else if last.variant != page.variant && fetch.wide_headers().next().is_some() {
            Some(Suspicion::new(Cause::Vary, fetch.wide_headers(), gap))
        } else {
            None
        }
    }

    fn by_content<'a>(
        &mut self,
        fetch: &'a Fetch<'_>,
        page: Page,
        second: u32,
    ) -> Option<Suspicion<'a>> {
        let (response, path) = (fetch.response, split_target(fetch.target).0);
        let mut this = Path {
            page,
            host: hash::bytes(&without_port(fetch.host).to_ascii_lowercase(), 0) as u16,
            parameters: fetch.parameters().take(12).map(digest).collect(),
            content: fetch.content()?,
            is_varied: false,
        };
        let last = self.paths.get_or_default(hash::bytes(path.as_bytes(), 0));
        if second >= last.page.expires || last.content != this.content {
            this.is_varied = last.content != this.content && last.page.expires > 0;
            this.is_varied |= last.is_varied && second < last.page.expires.saturating_add(600);
            *last = this;
            return None;
        }
        let gap = last.page.revisit(page.fetched);
        let suspicion = match response.cache_status {
            _ if last.is_varied => return None,
            _ if page.is_passed_for_cookies(fetch) => {
                Suspicion::new(Cause::Cookie, fetch.cookies(), gap)
            }
            CacheStatus::Uncacheable
                if is_only_setting_a_cookie(response.status, response.headers) =>
            {
                let lines = response.headers.get_all(header::SET_COOKIE).into_iter();
                let names = lines.filter_map(|it| name(it.to_str().ok()?));
                return Some(Suspicion::new(Cause::SetCookie, names, gap));
            }
            CacheStatus::Miss if last.page.query != page.query => {
                let new = (fetch.parameters()).filter(|it| !last.parameters.contains(&digest(it)));
                Suspicion::new(Cause::Parameter, new.filter_map(name), gap)
            }
            CacheStatus::Miss if last.host != this.host => {
                Suspicion::new(Cause::Host, [].into_iter(), gap)
            }
            CacheStatus::Miss if last.page.variant != page.variant => {
                Suspicion::new(Cause::Vary, varies_by(response.headers), gap)
            }
            _ => return None,
        };
        (!suspicion.names.iter().any(|it| is_credential(it))).then_some(suspicion)
    }

    pub(crate) fn take(&mut self) -> Culprits {
        std::mem::take(&mut self.culprits)
    }
}

/// Two fetches that overlap show nothing.
fn is_at_once(gap: u32, fetch: &Fetch<'_>) -> bool {
    (millis(fetch.response.latency) + 1..AT_ONCE.into()).contains(&gap.into())
}
