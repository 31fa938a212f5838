//! Measures a body.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hitlane_routing::{MemberId, Route, sizing::Sample};

use crate::pool::state::Pool;

/// Tells the router and the metrics when it is dropped.
pub(crate) struct Meter {
    pub(crate) pool: Arc<Pool>,
    /// `None` for the origin.
    pub(crate) member: Option<(Route, MemberId)>,
    pub(crate) cross_zone: bool,
    /// When the member last sent something that was waited for.
    pub(crate) arrived: Instant,
    /// The time spent waiting for the member, and not for the client.
    pub(crate) waited: Duration,
    /// When the request was sent, if the member has fetched the object from the origin.
    pub(crate) missed: Option<Instant>,
    pub(crate) sample: Option<Box<Sample>>,
    pub(crate) bytes: u64,
    /// Whether the member broke the body off, or stalled in it.
    pub(crate) is_cut_short: bool,
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.pool.metrics.count_bytes(self.bytes, self.cross_zone);
        if let Some(((route, member), mut routing)) = self.member.as_ref().zip(self.pool.routing())
        {
            let router = &mut routing.router;
            let now = self.pool.clock(self.arrived);
            if let Some(sent) = self.missed {
                (router.copy_fetches).note(route, *member, self.pool.clock(sent), now);
            }
            if let Some(sample) = &self.sample {
                router.samples.push(**sample, self.bytes);
            }
            let waited = (!self.is_cut_short).then_some(self.waited);
            router.finished(route, *member, self.bytes, waited, now);
        }
    }
}
