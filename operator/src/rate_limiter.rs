//! A limit on how often something is done, which allows a burst.

use std::time::Duration;

use tokio::time::Instant;

/// Allows `burst` things at once, and then one every `gap`.
pub struct RateLimiter {
    gap: Duration,
    depth: Duration,
    /// When all that has been taken will have been earned back.
    repaid: Instant,
}

impl RateLimiter {
    pub fn new(burst: u32, gap: Duration) -> Self {
        Self {
            gap,
            depth: gap * burst,
            repaid: Instant::now(),
        }
    }

    /// Takes one, if there is one.
    pub fn take(&mut self, now: Instant) -> bool {
        let repaid = self.repaid.max(now) + self.gap;
        let allowed = repaid <= now + self.depth;
        if allowed {
            self.repaid = repaid;
        }
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_then_a_steady_rate_and_no_hoarding() {
        let mut rate_limiter = RateLimiter::new(3, Duration::from_secs(10));
        let start = Instant::now();
        let taken = [0, 9, 10, 30, 1000].map(|second| {
            let now = start + Duration::from_secs(second);
            (0..9).filter(|_| rate_limiter.take(now)).count()
        });
        assert_eq!(taken, [3, 0, 1, 2, 3]);
    }
}
