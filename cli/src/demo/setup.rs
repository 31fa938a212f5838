//! The size of the demo's pool, site and load.

use std::time::Duration;

use serde::Serialize;

pub(super) const CACHES_BEFORE: usize = 8;

pub(super) const CACHES_AFTER: usize = 12;

/// A rolling restart replaces so many at a time: a quarter, as a Deployment does.
pub(super) const SURGE: usize = 3;

pub(super) const SIDECARS: usize = 4;

/// The site is this many times the size of one cache.
const SITE_IN_CACHES: usize = 20;

const HANDOFF_IN_CACHES: f64 = 60.0;

/// Seconds shown before the scale-out, and after each change.
pub(super) const STEADY_SECONDS: usize = 4;

/// The proportions of a run.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Setup {
    pub(super) rate: usize,
    pub(super) cache_objects: usize,
    pub(super) site_objects: usize,
    #[serde(skip)]
    pub(super) handoff: Duration,
}

impl Setup {
    pub(super) fn new(rate: usize, handoff: Duration) -> Self {
        let cache_objects = ((rate as f64 * handoff.as_secs_f64() / HANDOFF_IN_CACHES) as usize)
            .next_multiple_of(10);
        Self {
            rate,
            cache_objects,
            site_objects: cache_objects * SITE_IN_CACHES,
            handoff,
        }
    }
}
