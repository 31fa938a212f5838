//! What a client lately got from which member, by which an eviction is told from other misses.

use super::{trial::Judgement, version::Version};
use crate::{CacheStatus, Millis, Response, hash, route::Sequence};

const REMEMBERED_OBJECTS: usize = 8192;

/// The seconds for which an object that states no lifetime is taken to be kept. It is Varnish's
/// default grace, which outlasts any shorter lifetime that a VCL may set.
const UNSTATED_LIFETIME: u64 = 10;

/// Turns and seconds are cut to 32 bits here, to keep the table small.
#[derive(Clone, Copy, Default)]
struct Fetch {
    /// Tells apart the objects and members that share this slot.
    mark: u32,
    /// The last request that was routed before the member was known to have the object.
    after: u32,
    /// After a miss, the second until which the object should be a hit. After a hit, 0.
    fresh_until: u32,
    version: u32,
}

pub(super) struct Fetches {
    fetches: Vec<Fetch>,
    /// The last request that was routed before a purge.
    purged: Option<Sequence>,
}

impl Fetches {
    pub(super) fn new() -> Self {
        Self {
            fetches: vec![Fetch::default(); REMEMBERED_OBJECTS],
            purged: None,
        }
    }

    pub(super) fn purge(&mut self, present: Sequence) {
        self.purged = Some(present);
    }

    /// Judges the response to the request of turn `asked`. A miss is a strike only if the member
    /// has just fetched the object for this client, and has lost it for no reason that shows: it
    /// has not expired, changed or been purged. One miss after hits may be anybody's purge, and
    /// requests that were under way together can all miss for one and the same fetch.
    #[inline]
    pub(super) fn judge(
        &mut self,
        object: u64,
        member_incarnation: u64,
        response: &Response<'_>,
        asked: Sequence,
        present: Sequence,
        now: Millis,
    ) -> Judgement {
        let hash = hash::stream(object, member_incarnation);
        let slot = &mut self.fetches[hash as usize % REMEMBERED_OBJECTS];
        let mark = (hash >> 32) as u32;
        let after = present.0 as u32;
        let is_known = slot.mark == mark;
        if response.cache_status == CacheStatus::Hit {
            *slot = Fetch {
                mark,
                after: if is_known { slot.after } else { after },
                ..Fetch::default()
            };
            return Judgement::Good;
        }
        let since_fetch = u64::from(after.wrapping_sub(slot.after));
        if is_known && present.0 - asked.0.min(present.0) >= since_fetch {
            return Judgement::Duplicate;
        }
        let second = now / 1000;
        let version = Version::of(response, false).map_or(0, |version| version.mark() as u32);
        let was_purged = self
            .purged
            .is_some_and(|sequence| present.0 - sequence.0 <= since_fetch);
        let was_evicted =
            is_known && !was_purged && slot.version == version && second < slot.fresh_until.into();
        // Caches count whole seconds, so the last one is in doubt.
        let lifetime = response.lifetime().unwrap_or(UNSTATED_LIFETIME);
        let left = lifetime.saturating_sub(response.age()).saturating_sub(1);
        *slot = Fetch {
            mark,
            after,
            fresh_until: second.saturating_add(left).try_into().unwrap_or(u32::MAX),
            version,
        };
        if was_evicted {
            Judgement::Strike
        } else {
            Judgement::Excused
        }
    }
}
