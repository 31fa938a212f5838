//! Pauses that grow while something keeps failing.

use std::time::Duration;

use tokio::time::Instant;

/// Doubles with each failure. Only a spell with no failure resets it, and not a success: a retry
/// often gets through its first steps, and then fails where it did before.
pub struct Backoff {
    first: Duration,
    longest: Duration,
    /// So long a spell with no failure resets it.
    calm: Duration,
    /// The last pause, and when it ended.
    last: Option<(Duration, Instant)>,
}

impl Backoff {
    /// For what the table depends on. kube's default waits up to a minute, and for that long after
    /// an outage of the API server the table would miss pods that have moved.
    pub fn for_reads() -> Self {
        Self::new(Duration::from_millis(250), Duration::from_secs(4))
    }

    /// For writes, which cost the API server more.
    pub fn for_writes() -> Self {
        Self::new(Duration::from_millis(500), Duration::from_secs(8))
    }

    /// For a connection to the operator. One that has lasted a minute was working, and no run of timeouts.
    pub fn for_connections() -> Self {
        Self {
            calm: Duration::from_secs(60),
            ..Self::new(Duration::from_millis(100), Duration::from_secs(3))
        }
    }

    fn new(first: Duration, longest: Duration) -> Self {
        Self {
            first,
            longest,
            // Longer than any one request may take, or a request that hangs would always start afresh.
            calm: Duration::from_secs(20),
            last: None,
        }
    }

    /// Notes a failure, and gives the pause before the next try.
    pub fn failed(&mut self) -> Duration {
        self.grow(2, self.longest)
    }

    /// As [`Self::failed`], for a failure that calls for another pace.
    pub fn grow(&mut self, factor: u32, longest: Duration) -> Duration {
        let now = Instant::now();
        let recent = self.last.filter(|(_, ended)| now < *ended + self.calm);
        let pause = recent.map_or(self.first, |(pause, _)| longest.min(pause * factor));
        self.last = Some((pause, now + pause));
        pause
    }

    /// Notes a failure, and waits.
    pub async fn wait(&mut self) {
        tokio::time::sleep(self.failed()).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn pauses_double_up_to_the_longest_and_start_afresh_after_a_calm() {
        let mut backoff = Backoff::for_reads();
        let mut pauses = Vec::new();
        for gap in [0, 0, 14, 0, 0, 0, 30] {
            tokio::time::sleep(Duration::from_secs(gap)).await;
            pauses.push(backoff.failed().as_millis());
        }
        assert_eq!(pauses, [250, 500, 1000, 2000, 4000, 4000, 250]);
    }
}
