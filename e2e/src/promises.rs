//! What the responses to purges have promised, to judge reads by.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

/// How long after a 202 another sidecar can still reach the member, as docs/tasks/purge.md states it.
pub const QUEUED_WITHIN: Duration = Duration::from_secs(1);

/// The promises of one history.
#[derive(Default)]
pub struct Promises(Mutex<History>);

#[derive(Default)]
struct History {
    /// An object, a version, and from when no read may give an older one.
    floors: Vec<(usize, u64, Instant)>,
    /// Until when some sidecar may have no operator.
    disturbed_until: Option<Instant>,
    counts: Counts,
}

/// What a history had in it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    /// Purges that got a 200.
    pub done: usize,
    /// Those that got a 202.
    pub queued: usize,
    /// The others, which promise nothing.
    pub failed: usize,
    /// Reads that a promise applied to.
    pub reads: usize,
}

impl Promises {
    fn state(&self) -> MutexGuard<'_, History> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes in the status that the purge of a new version has just had.
    pub fn purged(&self, object: usize, version: u64, status: u16) {
        let state = &mut *self.state();
        let now = Instant::now();
        let connected = state.disturbed_until.unwrap_or(now).max(now);
        let (count, from) = match status {
            200 => (&mut state.counts.done, Some(now)),
            202 => (&mut state.counts.queued, Some(connected + QUEUED_WITHIN)),
            _ => (&mut state.counts.failed, None),
        };
        *count += 1;
        state
            .floors
            .extend(from.map(|from| (object, version, from)));
    }

    /// Notes that sidecars may be without their operator for so long from now.
    pub fn disturb(&self, time: Duration) {
        self.state().disturbed_until = Some(Instant::now() + time);
    }

    /// Fails if a read that `began` then had an older version than was promised.
    pub fn judge(&self, object: usize, version: u64, began: Instant) -> Result<()> {
        let state = &mut *self.state();
        let due = state
            .floors
            .iter()
            .filter(|it| it.0 == object && it.2 <= began);
        if let Some((_, floor, from)) = due.max_by_key(|it| it.1) {
            state.counts.reads += 1;
            let late = began - *from;
            ensure!(
                version >= *floor,
                "object {object} is of version {version}, {late:?} after the purge of {floor}"
            );
        }
        Ok(())
    }

    /// So far.
    pub fn counts(&self) -> Counts {
        self.state().counts
    }
}
