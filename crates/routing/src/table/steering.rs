//! What the operator tells clients about load, beside the intervals.
//!
//! Fuzzy selection and Lyapunov routing both end in a usable fraction for each member. A client
//! routes on a line that keeps only that fraction of the member's cells, so a content stays where it
//! is unless its own cell is cut off, and handoff, failover and hot spreading work on that line as
//! on any other.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Millis;

/// How much traffic may go to members that are out of favour, only so that they stay measured.
const EXPLORED: f64 = 0.03;

/// Advice that changes with load. It travels with the table, and losing it does no harm.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Steering {
    /// Under fuzzy selection, the requests in flight at each member, as if all had the mean weight.
    /// It is empty while every member is nearly idle.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub load: BTreeMap<String, u32>,
    /// When `load` was last confirmed. Clients stop believing it when this stands still.
    #[serde(skip_serializing_if = "is_zero")]
    pub as_of: Millis,
    /// Under Lyapunov routing, the routing table.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub flows: Vec<Fractions>,
    /// The contents that reach `hot.minRate`, with their shares of the pool's requests in millionths.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub hot_shares: BTreeMap<u64, u32>,
    /// A little over the pool's requests a second. It is 0 while one client has all the traffic.
    #[serde(skip_serializing_if = "is_zero")]
    pub request_rate: u64,
    /// Clients sample one object in two to the power of this, for [`crate::sizing`].
    #[serde(skip_serializing_if = "is_zero")]
    pub sample_level: u8,
}

fn is_zero<T: Default + PartialEq>(number: &T) -> bool {
    *number == T::default()
}

/// How much of each member one zone's clients may use for one class of content.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Fractions {
    /// The clients' zone. `None` is for clients in no zone, and in those without a row of their own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    /// See [`crate::Key::class`].
    pub class: u8,
    /// Thousandths of each member's cells. A member that is not listed is usable in full.
    pub permille: BTreeMap<String, u16>,
}

impl Fractions {
    /// The usable fraction of a member's cells.
    pub fn of(&self, member: &str) -> f64 {
        self.permille
            .get(member)
            .map_or(1.0, |permille| f64::from(*permille) / 1000.0)
    }
}

impl Steering {
    /// The row for a client in `zone` and a class of content.
    pub fn fractions(&self, zone: Option<&str>, class: u8) -> Option<&Fractions> {
        let row = |zone| {
            self.flows
                .iter()
                .find(|row| row.class == class && row.zone.as_deref() == zone)
        };
        row(zone).or_else(|| row(None))
    }
}

/// Lifts the lowest fractions, so that a member that has recovered is noticed. The floor follows
/// the mean, which keeps the traffic spent on this small in a pool of any size.
pub(crate) fn keep_measured(fractions: &mut [f64]) {
    let floor = EXPLORED * fractions.iter().sum::<f64>() / fractions.len() as f64;
    fractions
        .iter_mut()
        .for_each(|fraction| *fraction = fraction.max(floor));
}
