//! A member, as its resources describe it.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::{Address, Intervals, Millis};

/// The cells that one unit of weight is worth. It leaves room for small steps at weight 1.
pub const CELLS_PER_WEIGHT: u64 = 1000;

/// The weight of a member that is given none.
pub const DEFAULT_WEIGHT: u32 = 100;

/// The highest weight.
pub const MAX_WEIGHT: u32 = 1_000_000;

/// A member as its resources describe it now.
#[derive(Clone, Debug, PartialEq)]
pub struct MemberSpec {
    /// Its identity, which outlives its address: a DNS name, unique in the pool.
    pub name: String,
    /// Where it listens, if anywhere yet.
    pub address: Option<Address>,
    /// Its topology zone.
    pub zone: Option<String>,
    /// Its capacity relative to the others, up to [`MAX_WEIGHT`]. Zero takes it out of service.
    pub weight: u32,
    /// The requests a second that it can carry, if not the pool's. Only Lyapunov routing reads it.
    pub capacity: Option<u32>,
    /// Whether it can answer requests. A terminating pod can, until it stops.
    pub ready: bool,
    /// Whether its owner wants it emptied.
    pub drain: bool,
    /// When it will stop serving, if it is terminating.
    pub leave_by: Option<Millis>,
    /// Whether its name dies with it, as a Deployment's pod's does. A replaceable newcomer
    /// inherits the cells of a replaceable member that is terminating or gone.
    pub replaceable: bool,
    /// Cells that it is known to have had. They are used if the plan has lost track of it.
    pub remembered: Intervals,
}

impl MemberSpec {
    /// A ready member of the default weight.
    pub fn new(name: impl Into<String>, address: Address) -> Self {
        Self {
            name: name.into(),
            address: Some(address),
            zone: None,
            weight: DEFAULT_WEIGHT,
            capacity: None,
            ready: true,
            drain: false,
            leave_by: None,
            replaceable: false,
            remembered: Intervals::default(),
        }
    }

    /// Whether requests can be sent to it.
    pub fn is_up(&self) -> bool {
        self.ready && self.address.is_some()
    }

    /// Whether it is to have no keys.
    pub fn is_leaving(&self) -> bool {
        self.drain || self.leave_by.is_some() || self.weight == 0
    }
}

/// Where a member is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    /// It is taking over its cells.
    Warming,
    /// It answers for all its cells.
    Active,
    /// It is giving up its cells, or has done so.
    Draining,
    /// It cannot answer.
    Down,
}

pub(super) type Specs<'a> = HashMap<&'a str, &'a MemberSpec>;
