//! What a client remembers of URLs that have stripes.

use http::HeaderMap;

use super::download::version_of;
use super::layout::{Evidence, Evidences, Observation};
use super::{Download, Fallback};
use crate::{CacheStatus, MemberId, Millis, Request, Table, hash, slots::Slots};

const REMEMBERED: usize = 1024;

/// A URL that has fallen back is not tried in stripes again for this long.
const FALLBACK_LASTS: Millis = 60_000;

/// What a client has learnt from stripes.
pub struct Memory {
    layouts: Evidences,
    fallbacks: Slots<Option<(Option<Fallback>, Millis)>>,
    /// A version that the origin has been seen to have left behind, and when.
    superseded: Slots<(Option<u64>, Option<Millis>)>,
    /// The first segments of paths whose links work only once.
    single_use: Slots<()>,
}

impl Memory {
    pub(crate) fn new() -> Self {
        Self {
            layouts: Evidences::default(),
            fallbacks: Slots::new(REMEMBERED),
            superseded: Slots::new(REMEMBERED),
            single_use: Slots::new(REMEMBERED),
        }
    }

    /// Notes that a URL's response cannot be served in stripes, so that the next read spares that request.
    pub fn note_fallback(&mut self, request: &Request<'_>, why: Option<Fallback>, now: Millis) {
        *self.fallbacks.get_or_default(request.url) =
            Some((why, now.saturating_add(FALLBACK_LASTS)));
    }

    /// Notes that the origin has refused a later stripe of a download that no cache stores.
    pub fn note_single_use(&mut self, target: &str) {
        self.single_use.get_or_default(folder(target));
    }

    /// Set if a request for `target` is not to go by stripes, with the reason if there is one.
    pub fn fallback(
        &mut self,
        request: &Request<'_>,
        target: &str,
        now: Millis,
    ) -> Option<Option<Fallback>> {
        if self.single_use.get(folder(target)).is_some() {
            return Some(Some(Fallback::SingleUse));
        }
        let (why, until) = (*self.fallbacks.get(request.url)?)?;
        (now < until).then_some(why)
    }

    /// Notes that the origin no longer has the version of a download that `began` then. An object that seems
    /// to change again and again has a validator that cannot be gone by.
    pub fn note_superseded(
        &mut self,
        request: &Request<'_>,
        download: &Download,
        began: Millis,
        now: Millis,
    ) {
        let known = self.superseded.get_or_default(request.url);
        let (_, last) = std::mem::replace(known, (Some(download.version()), Some(now)));
        // Downloads that were under way together have seen one change.
        if last.is_some_and(|last| last <= began && now < last.saturating_add(FALLBACK_LASTS)) {
            self.note_fallback(request, Some(Fallback::Unsteady), now);
        }
    }

    /// Takes in what a stripe has shown of its member, for the next report.
    pub fn note_observation(&mut self, member: MemberId, observation: Observation) {
        self.layouts.note(member, observation);
    }

    pub(crate) fn take_report(&mut self, table: &Table) -> Vec<Evidence> {
        self.layouts.take(table)
    }

    /// Whether a first stripe is of a superseded version, so that no download could be finished from it.
    /// One that is fresh from the origin shows that its version is current after all.
    pub fn is_superseded(
        &mut self,
        request: &Request<'_>,
        cache_status: CacheStatus,
        headers: &HeaderMap,
    ) -> bool {
        let is_fresh = !cache_status.is_stored() && cache_status != CacheStatus::Unknown;
        let Some((known, _)) = self.superseded.get(request.url) else {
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
