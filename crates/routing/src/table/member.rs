//! A member, as clients see it.

use serde::{Deserialize, Serialize};

use crate::{Address, Intervals, Phase};

/// The most members in one pool.
pub const MAX_MEMBERS: usize = 10_000;

/// A member, as clients see it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    /// Its identity: a DNS name, unique in the pool.
    pub name: String,
    /// Where it listens.
    pub address: Address,
    /// Its topology zone.
    pub zone: Option<String>,
    /// Its state. A member that is down holds no cells, but still gets purges.
    pub phase: Phase,
    /// The cells that it answers for.
    pub intervals: Intervals,
}

/// Names a member across table changes. [`crate::Table::member`] looks it up.
#[derive(Clone, Copy, Debug, Default, Eq, Serialize, Deserialize)]
#[serde(from = "u64", into = "u64")]
pub struct MemberId {
    pub(crate) index: u32,
    pub(crate) tag: u64,
}

/// As a number, it is the hash of the member's name.
impl From<MemberId> for u64 {
    fn from(id: MemberId) -> Self {
        id.tag
    }
}

impl From<u64> for MemberId {
    fn from(tag: u64) -> Self {
        Self { index: 0, tag }
    }
}

impl PartialEq for MemberId {
    fn eq(&self, other: &Self) -> bool {
        self.tag == other.tag
    }
}
