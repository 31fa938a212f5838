//! An exact least-recently-used cache of object ids.

use lru::LruCache;

/// A cache that holds objects up to a total cost: their bytes, or 1 each.
#[derive(Debug)]
pub struct Lru {
    costs: LruCache<u64, u64>,
    used: u64,
    capacity: u64,
}

impl Lru {
    /// An empty cache.
    pub fn new(capacity: u64) -> Self {
        Self {
            costs: LruCache::unbounded(),
            used: 0,
            capacity,
        }
    }

    /// Asks for an object, and says whether that was a hit. A miss stores it, if it can ever fit.
    /// An object takes the most that it has cost: a log may show it first as a HEAD or a 304.
    pub fn request(&mut self, object: u64, cost: u64) -> bool {
        // Objects that cost nothing would never be evicted.
        let cost = cost.max(1);
        let held = self.costs.get(&object).copied();
        if let Some(held) = held {
            if cost <= held {
                return true;
            }
            self.costs.pop(&object);
            self.used -= held;
        }
        if cost > self.capacity {
            return false;
        }
        self.evict_down_to(self.capacity - cost);
        self.used += cost;
        self.costs.put(object, cost);
        held.is_some()
    }

    /// Says whether it holds an object, and stores nothing. That counts as a use.
    pub fn peek(&mut self, object: u64) -> bool {
        self.costs.get(&object).is_some()
    }

    /// Changes the capacity, and evicts what no longer fits.
    pub fn resize(&mut self, capacity: u64) {
        self.capacity = capacity;
        self.evict_down_to(capacity);
    }

    fn evict_down_to(&mut self, cost: u64) {
        while self.used > cost
            && let Some((_, freed)) = self.costs.pop_lru()
        {
            self.used -= freed;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn evicts_what_was_used_longest_ago_until_the_newcomer_fits() {
        let mut cache = Lru::new(3);
        let requests = [
            (1, 1),
            (2, 1),
            (3, 1),
            (1, 1),
            (4, 2),
            (1, 1),
            (5, 9),
            (4, 2),
            (3, 1),
        ];
        let hits = requests.map(|(object, cost)| cache.request(object, cost));
        assert_eq!(
            hits,
            [false, false, false, true, false, true, false, true, false]
        );
    }

    #[test]
    fn an_object_that_turns_out_larger_takes_its_room() {
        let mut cache = Lru::new(10);
        let requests = [(1, 5), (2, 1), (2, 8), (2, 1), (1, 5), (2, 8)];
        let hits = requests.map(|(object, cost)| cache.request(object, cost));
        assert_eq!(hits, [false, false, true, true, false, false]);
    }
}
