//! A hash ring on which a new cache gets its keys gradually, as with HAProxy's `slowstart`.

use hitlane_routing::Millis;

use super::Ketama;

/// Consistent hashing with slow start, over caches numbered from 0.
pub struct SlowStart {
    ring: Ketama,
    servers: usize,
    /// The ring before the pool grew, how many caches it had, and when that was.
    before: Option<(Ketama, usize, Millis)>,
    duration: Millis,
}

impl SlowStart {
    /// A ring of `servers` caches that are in full use. Those added later take `duration` to be.
    pub fn new(servers: usize, duration: Millis) -> Self {
        Self {
            ring: Ketama::new(servers.max(1)),
            servers,
            before: None,
            duration,
        }
    }

    /// Caches that leave do so at once.
    pub fn resize(&mut self, servers: usize, now: Millis) {
        let ring = std::mem::replace(&mut self.ring, Ketama::new(servers));
        let had = std::mem::replace(&mut self.servers, servers);
        self.before = (1..servers).contains(&had).then_some((ring, had, now));
    }

    /// The cache for the content with this hash. A new cache gets its keys evenly over time.
    pub fn pick(&self, content: u64, now: Millis) -> usize {
        let owner = self.ring.pick(&content.to_le_bytes());
        let moves_after = (u128::from(content) * u128::from(self.duration)) >> 64;
        match &self.before {
            Some((ring, had, since))
                if owner >= *had && u128::from(now.saturating_sub(*since)) < moves_after =>
            {
                ring.pick(&content.to_le_bytes())
            }
            _ => owner,
        }
    }

    /// A cache's share of the keys, over the mean.
    pub(super) fn share(&self, cache: usize, now: Millis) -> f64 {
        let Some((_, had, since)) = self.before else {
            return 1.0;
        };
        let done = ((now.saturating_sub(since) + 1) as f64 / self.duration as f64).min(1.0);
        match cache < had {
            true => 1.0 + (1.0 - done) * (self.servers - had) as f64 / had as f64,
            false => done,
        }
    }
}

#[cfg(test)]
mod tests {
    use hitlane_routing::Key;

    use super::*;

    #[test]
    fn new_caches_take_their_keys_evenly_and_no_other_key_moves() {
        let old = SlowStart::new(8, 1000);
        let mut ring = SlowStart::new(8, 1000);
        ring.resize(12, 5000);
        let moved = |now| {
            let contents = (0..10_000u32).map(|it| Key::of_name(&it.to_le_bytes()).content);
            let moved = contents.filter(|&it| ring.pick(it, now) != old.pick(it, now));
            moved
                .inspect(|&it| assert!(ring.pick(it, now) >= 8))
                .count()
        };
        let [start, half, end] = [5000, 5500, 6000].map(moved);
        assert!(start < 10 && (3000..3700).contains(&end), "{start}, {end}");
        assert!(half.abs_diff(end / 2) < 150, "{half}");
        assert_eq!(moved(60_000), end);
    }
}
