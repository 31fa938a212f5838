//! What a rule base is trained for.

use std::time::Duration;

/// The world that a rule base is trained for. The default is the paper's.
#[derive(Clone, Debug, PartialEq)]
pub struct Training {
    /// One seed always gives one rule base, bit for bit.
    pub seed: u64,
    /// How many requests to generate; each gives twelve examples.
    pub requests: u32,
    /// How many passes of gradient descent to make over the examples.
    pub epochs: u32,
    /// The mean time that a server spends on a request.
    pub service_time: Duration,
    /// The mean round trip to the farthest zone.
    pub far_rtt: Duration,
    /// The most requests that a server holds.
    pub queue_limit: u32,
}

impl Default for Training {
    fn default() -> Self {
        Self {
            seed: 1,
            requests: 10_000,
            epochs: 5,
            service_time: Duration::from_millis(200),
            far_rtt: Duration::from_millis(150),
            queue_limit: 18,
        }
    }
}
