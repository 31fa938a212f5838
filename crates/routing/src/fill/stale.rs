//! Finds the copies that nginx keeps failing to refresh from their owner.

use crate::{Millis, signal::Staleness, slots::Slots};

const REMEMBERED: usize = 1024;

/// The first refresh may only set the owner's off, and the second then gets the result.
const TRIES: u32 = 2;

/// The time that the owner gets for its own.
const PATIENCE: Millis = 2000;

/// For each stale copy, the refreshes so far and the time of the first.
#[derive(Default)]
pub(crate) struct StaleCopies(Option<Slots<(u32, Millis)>>);

impl StaleCopies {
    /// Takes in a copy's response. Says whether it must now be refreshed from the origin.
    pub(crate) fn is_stuck(&mut self, copy: u64, said: Option<Staleness>, now: Millis) -> bool {
        if said != Some(Staleness::Refreshing) {
            let known = self.0.as_mut().and_then(|copies| copies.get(copy));
            if let Some((tries, _)) = known.filter(|_| said.is_none()) {
                *tries = 0;
            }
            return false;
        }
        let copies = self.0.get_or_insert_with(|| Slots::new(REMEMBERED));
        let (tries, since) = copies.get_or_default(copy);
        if *tries == 0 {
            *since = now;
        }
        *tries = tries.saturating_add(1);
        *tries > TRIES && now.saturating_sub(*since) >= PATIENCE
    }
}
