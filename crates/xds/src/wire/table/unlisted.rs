//! The members that Envoy is not given as endpoints.

use hitlane_routing::{Address, Intervals, Member, Phase};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub(super) struct Unlisted {
    position: usize,
    name: String,
    address: Address,
    zone: Option<String>,
    phase: Phase,
    intervals: Intervals,
    /// A copy of the cells that it serves. Sidecars of format 2 refuse a table without it.
    next: Intervals,
}

impl Unlisted {
    pub(super) fn new((position, member): Placed<'_>) -> Self {
        let Member {
            name,
            address,
            zone,
            phase,
            intervals,
        } = member.clone();
        Self {
            position,
            name,
            address,
            zone,
            phase,
            next: intervals.clone(),
            intervals,
        }
    }

    pub(super) fn into_placed(self) -> (usize, Member) {
        let Self {
            position,
            name,
            address,
            zone,
            phase,
            intervals,
            ..
        } = self;
        (
            position,
            Member {
                name,
                address,
                zone,
                phase,
                intervals,
            },
        )
    }
}

pub(super) type Placed<'a> = (usize, &'a Member);
