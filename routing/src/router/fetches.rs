//! What a client lately got from which member, by which a repeat miss is told from a first one.

use super::trial::Judgement;
use crate::hash;

const REMEMBERED_OBJECTS: usize = 8192;

/// Numbers a client's requests in the order in which they are routed. It wraps.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Turn(u32);

impl Turn {
    #[inline]
    pub(super) fn advance(&mut self) {
        self.0 = self.0.wrapping_add(1);
    }

    /// How many requests have been routed since.
    fn age(self, present: Self) -> u32 {
        present.0.wrapping_sub(self.0)
    }
}

#[derive(Clone, Copy, Default)]
struct Fetch {
    /// Tells apart the objects and members that share this slot.
    mark: u32,
    /// The last request that was routed before the member was known to have the object.
    after: Turn,
}

pub(super) struct Fetches(Vec<Fetch>);

impl Fetches {
    pub(super) fn new() -> Self {
        Self(vec![Fetch::default(); REMEMBERED_OBJECTS])
    }

    /// Judges the answer to the request of turn `asked`. A miss is a strike only if this client
    /// had the object from the member before it asked again: the member must then have evicted it.
    /// Requests that were under way together can all miss for one and the same fill.
    #[inline]
    pub(super) fn judge(
        &mut self,
        object: u64,
        member_life: u64,
        hit: bool,
        asked: Turn,
        present: Turn,
    ) -> Judgement {
        let hash = hash::stream(object, member_life);
        let (slot, mark) = (
            &mut self.0[hash as usize % REMEMBERED_OBJECTS],
            (hash >> 32) as u32,
        );
        let judgement = match (hit, slot.mark == mark) {
            (true, true) => return Judgement::Good,
            (true, false) => Judgement::Good,
            (false, false) => Judgement::Excused,
            (false, true) if asked.age(present) < slot.after.age(present) => Judgement::Strike,
            (false, true) => return Judgement::Echo,
        };
        *slot = Fetch {
            mark,
            after: present,
        };
        judgement
    }
}
