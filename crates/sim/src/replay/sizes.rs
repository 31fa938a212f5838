//! The sizes of objects, from a log that has only the sizes of answers.

use super::Caveat;
use hitlane_logs::Body;

/// What an object with no body takes in a cache: its headers.
const EMPTY_OBJECT: u64 = 512;

/// The table remembers about a million objects in 16 MiB. A set is as long as a line of the CPU's cache.
const SETS: usize = 1 << 18;
const WAYS: usize = 4;

/// What each object takes of a cache that is sized in bytes.
///
/// A cache that misses on a HEAD, a 304 or a 206 fetches and stores the whole object. So an object
/// takes the most that was ever sent of it, and the mean of the others until it has been sent whole.
pub(super) struct Sizes {
    /// Objects with their sizes, the most recent first in each set. A free place has size 0.
    sets: Vec<[(u64, u64); WAYS]>,
    capacity: u64,
    /// The number and the total size of the objects that fitted when they were first sent whole.
    fitting: u64,
    fitting_bytes: u128,
    mean: u64,
    largest: u64,
    oversized_objects: u64,
    oversized_requests: u64,
    unknown_ranges: u64,
}

impl Sizes {
    /// For caches of `capacity` bytes each.
    pub fn new(capacity: u64) -> Self {
        Self {
            sets: vec![[(0, 0); WAYS]; SETS],
            capacity,
            fitting: 0,
            fitting_bytes: 0,
            mean: EMPTY_OBJECT.min(capacity),
            largest: 0,
            oversized_objects: 0,
            oversized_requests: 0,
            unknown_ranges: 0,
        }
    }

    /// What `object` takes, given one more answer of `sent` bytes.
    pub fn cost(&mut self, object: u64, sent: u64, body: Body) -> u64 {
        self.largest = self.largest.max(sent);
        let set = &mut self.sets[object as usize % SETS];
        let way = set.iter().position(|&(held, _)| held == object);
        let known = way.map_or(0, |way| set[way].1);
        self.unknown_ranges += u64::from(body == Body::Part(None) && known <= sent);
        let size = match (known.max(sent), body) {
            (_, Body::None | Body::Part(None)) if known == 0 && sent <= self.mean => {
                return self.mean;
            }
            (0, _) => EMPTY_OBJECT.min(self.capacity),
            (size, _) => size,
        };
        set[..=way.unwrap_or(WAYS - 1)].rotate_right(1);
        set[0] = (object, size);

        if size > self.capacity {
            self.oversized_requests += 1;
            self.oversized_objects += u64::from(known <= self.capacity);
        } else if known == 0 && body == Body::Whole {
            self.fitting += 1;
            self.fitting_bytes += u128::from(size);
            self.mean = (self.fitting_bytes / u128::from(self.fitting)) as u64;
        }
        size
    }

    /// Whether no answer had a size above zero, as when the field is not the size at all.
    pub fn are_missing(&self) -> bool {
        self.largest == 0
    }

    /// The 206s that may be of a far larger object than the log shows.
    pub fn unknown_ranges(&self) -> Option<Caveat> {
        let requests = self.unknown_ranges;
        (requests > 0).then_some(Caveat::UnknownRanges { requests })
    }

    /// The objects that no cache can hold, if there were any.
    pub fn caveat(&self) -> Option<Caveat> {
        (self.oversized_requests > 0).then_some(Caveat::Oversized {
            objects: self.oversized_objects,
            requests: self.oversized_requests,
            largest: self.largest,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Body::{Part, Whole};
    use super::*;

    #[test]
    fn an_object_takes_its_own_size_or_else_the_mean() {
        let mut sizes = Sizes::new(10_000);
        let answers = [
            (1, 1000, Whole, 1000),
            (2, 3000, Whole, 3000),
            (1, 0, Part(None), 1000),
            (2, 100, Part(None), 3000),
            (3, 0, Part(None), 2000),
            (3, 50, Whole, 50),
            (4, 0, Whole, EMPTY_OBJECT),
            (5, 9000, Part(None), 9000),
        ];
        for (object, sent, body, cost) in answers {
            assert_eq!(sizes.cost(object, sent, body), cost, "{object}, {sent}");
        }
    }

    #[test]
    fn a_full_set_forgets_what_was_asked_for_longest_ago() {
        let mut sizes = Sizes::new(10_000);
        let object = |n: u64| n * SETS as u64;
        for n in [1, 2, 3, 4, 1, 5] {
            sizes.cost(object(n), n * 100, Whole);
        }
        let costs = [1, 2, 4, 5].map(|n| sizes.cost(object(n), 0, Part(None)));
        assert_eq!(costs, [100, 300, 400, 500]);
    }
}
