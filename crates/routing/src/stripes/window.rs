//! How far a download reads ahead.

use std::time::Duration;

/// Stripes have their owners at random, so it takes several for each member to keep all of them busy.
const MAX_STRIPES: u64 = 64;

/// This many are asked for ahead of any client that is not slow, to hide the time to a response. Their bodies wait in
/// the members' sockets, and are not copied.
const LEAST_STRIPES: u64 = 2;

/// Members that give a byte in this time, 1 GB/s, are faster than copying their bodies would be.
const NANOS_PER_BYTE: u64 = 1;

/// Copying begins once the members are this far behind that rate. A busy machine pauses a fast member for less.
const LAG: Duration = Duration::from_millis(40);

/// The number of stripes that are asked for beyond the one that the client is getting. It doubles
/// while the members hold the client up, and halves while they do not.
#[derive(Debug)]
pub struct Window {
    stripes: u64,
    most: u64,
    /// The waiting that each stripe may cause. More doubles it.
    step: Duration,
    waited: Duration,
    /// The stripes that the client has had since the members last held it up.
    unhindered: u64,
    process_limit: u64,
}

impl Window {
    /// A client that takes longer over one stripe, with no member holding it up, needs no read-ahead.
    pub const SLOW: Duration = Duration::from_secs(3);

    pub(super) fn new(size: u64, read_ahead: u64) -> Self {
        Self {
            stripes: LEAST_STRIPES,
            most: (read_ahead / size).min(MAX_STRIPES),
            step: Duration::from_nanos(size * NANOS_PER_BYTE),
            process_limit: read_ahead + read_ahead / 4,
            waited: Duration::ZERO,
            unhindered: 0,
        }
    }

    /// How many stripes to have under way, beside the client's.
    pub fn stripes(&self) -> usize {
        self.stripes.min(self.most) as usize
    }

    /// The most bytes that all of the process's downloads together may be ahead by.
    pub fn process_limit(&self) -> u64 {
        self.process_limit
    }

    /// Whether to read their bodies into memory.
    pub fn buffers(&self) -> bool {
        self.stripes > LEAST_STRIPES
    }

    /// Notes a time in which the client could have taken more.
    pub fn waited(&mut self, time: Duration) {
        self.waited += time;
        let lag = if self.buffers() { Duration::ZERO } else { LAG };
        if self.waited >= self.step + lag {
            self.stripes =
                (2 * self.stripes).clamp(LEAST_STRIPES, self.most.max(2 * LEAST_STRIPES));
            self.waited = Duration::ZERO;
            self.unhindered = 0;
        }
    }

    /// Notes that the client is that slow, or has stalled.
    pub fn close(&mut self) {
        self.stripes = 0;
    }

    /// Notes that the client has had a stripe.
    pub fn advanced(&mut self) {
        self.unhindered += 1;
        // One late stripe can have a whole window of others waiting behind it.
        if self.unhindered > 2 * self.stripes && self.stripes > LEAST_STRIPES {
            self.stripes = (self.stripes / 2).max(LEAST_STRIPES);
            self.unhindered = 0;
        }
        self.waited = self.waited.saturating_sub(self.step);
    }
}
