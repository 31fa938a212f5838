//! Which copies of an object differ from its owner's, and whether spreading it is still worth it.

use crate::{MemberId, Millis};

/// A copy that differs is not asked again for this long, unless the owner's version changes.
const LEFT_OUT_FOR: Millis = 1000;

/// Each response that agrees earns one point, up to `MOST_CREDIT`, and each that disagrees costs
/// `PENALTY`. At `LEAST_CREDIT` the object returns to its owner.
const MOST_CREDIT: i16 = 256;
const PENALTY: i16 = 16;
const LEAST_CREDIT: i16 = -2 * PENALTY;

/// It stays there for this long, and twice as long each time until it has earned full credit.
const FIRST_PAUSE: Millis = 2000;
const MAX_DOUBLINGS: u8 = 7;

#[derive(Clone, Copy, Default)]
pub(in crate::select) struct Mismatches {
    /// A bit for each member that is left out. In a pool of over 64, members share bits.
    members: u64,
    left_out_until: Millis,
    paused_until: Millis,
    credit: i16,
    pauses: u8,
}

fn bit(index: u32) -> u64 {
    1 << (index % u64::BITS)
}

impl Mismatches {
    /// The state at `now`, or `None` while the object stays with its owner.
    pub(super) fn at(&mut self, now: Millis) -> Option<Self> {
        if now >= self.left_out_until {
            self.members = 0;
        }
        (now >= self.paused_until).then_some(*self)
    }

    /// Whether the member at this position of the table is left out.
    pub(in crate::select) fn includes(&self, index: u32) -> bool {
        self.members & bit(index) != 0
    }

    pub(super) fn agreed(&mut self) {
        self.credit = (self.credit + 1).min(MOST_CREDIT);
        if self.credit == MOST_CREDIT {
            self.pauses = 0;
        }
    }

    /// A disagreement that `is_costly` starts a pause at once.
    pub(super) fn disagreed(&mut self, member: MemberId, is_costly: bool, now: Millis) {
        // Requests that were under way together count as one.
        if self.at(now).is_none_or(|own| own.includes(member.index)) {
            return;
        }
        if self.members == 0 {
            self.left_out_until = now.saturating_add(LEFT_OUT_FOR);
        }
        self.members |= bit(member.index);
        self.credit -= PENALTY;
        if is_costly || self.credit <= LEAST_CREDIT {
            self.paused_until = now.saturating_add(FIRST_PAUSE << self.pauses);
            self.credit = 0;
            self.pauses = (self.pauses + 1).min(MAX_DOUBLINGS);
        }
    }

    pub(super) fn version_changed(&mut self) {
        self.members = 0;
    }
}
