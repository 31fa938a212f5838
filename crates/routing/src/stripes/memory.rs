//! What a client remembers of URLs that have stripes.

use http::HeaderMap;

use super::{Fallback, download::version_of};
use crate::{Millis, hash, slots::Slots};

const REMEMBERED: usize = 1024;

/// A URL that has fallen back is not tried in stripes again for this long.
const FALLBACK_LASTS: Millis = 60_000;

pub(crate) struct Memory {
    fallbacks: Slots<Option<(Option<Fallback>, Millis)>>,
    /// A version that the origin has been seen to have left behind, and when.
    superseded: Slots<(Option<u64>, Option<Millis>)>,
    /// The first segments of paths whose links work only once.
    single_use: Slots<()>,
}

impl Memory {
    pub(crate) fn new() -> Self {
        Self {
            fallbacks: Slots::new(REMEMBERED),
            superseded: Slots::new(REMEMBERED),
            single_use: Slots::new(REMEMBERED),
        }
    }

    pub(crate) fn note_fallback(&mut self, url: u64, why: Option<Fallback>, now: Millis) {
        *self.fallbacks.get_or_default(url) = Some((why, now.saturating_add(FALLBACK_LASTS)));
    }

    pub(crate) fn note_single_use(&mut self, target: &str) {
        self.single_use.get_or_default(folder(target));
    }

    pub(crate) fn fallback(
        &mut self,
        url: u64,
        target: &str,
        now: Millis,
    ) -> Option<Option<Fallback>> {
        if self.single_use.get(folder(target)).is_some() {
            return Some(Some(Fallback::SingleUse));
        }
        let (why, until) = (*self.fallbacks.get(url)?)?;
        (now < until).then_some(why)
    }

    /// An object that seems to change again and again has a validator that cannot be gone by.
    pub(crate) fn note_superseded(&mut self, url: u64, version: u64, began: Millis, now: Millis) {
        let known = self.superseded.get_or_default(url);
        let (_, last) = std::mem::replace(known, (Some(version), Some(now)));
        // Downloads that were under way together have seen one change.
        if last.is_some_and(|last| last <= began && now < last.saturating_add(FALLBACK_LASTS)) {
            self.note_fallback(url, Some(Fallback::Unsteady), now);
        }
    }

    /// A response that `is_fresh` from the origin shows that its version is current after all.
    pub(crate) fn is_superseded(&mut self, url: u64, headers: &HeaderMap, is_fresh: bool) -> bool {
        let Some((known, _)) = self.superseded.get(url) else {
            return false;
        };
        let is_same = known.is_some() && *known == version_of(headers);
        known.take_if(|_| is_same && is_fresh);
        is_same && !is_fresh
    }
}

fn folder(target: &str) -> u64 {
    let first = target.split(['/', '?']).nth(1).unwrap_or_default();
    hash::bytes(first.as_bytes(), 0)
}
