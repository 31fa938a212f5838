//! The members that Envoy is not given as endpoints.

use hitlane_routing::{Intervals, Member};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub(super) struct Unlisted {
    pub(super) position: usize,
    #[serde(flatten)]
    pub(super) member: Member,
    /// A copy of the cells that it serves. Sidecars of format 2 refuse a table without it.
    next: Intervals,
}

impl Unlisted {
    pub(super) fn new((position, member): Placed<'_>) -> Self {
        Self {
            position,
            member: member.clone(),
            next: member.intervals.clone(),
        }
    }
}

pub(super) type Placed<'a> = (usize, &'a Member);
