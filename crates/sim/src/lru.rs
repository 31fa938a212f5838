//! An exact least-recently-used cache of object ids.

use hitlane_routing::{CacheStatus, Millis};
use lru::LruCache;

/// An object, as a cache stores it.
#[derive(Clone, Copy, Debug)]
pub struct Object {
    /// What it is stored under.
    pub id: u64,
    /// What it takes of the capacity.
    pub cost: u64,
    /// How long after its fetch it expires. With 0 it is not stored.
    pub lifetime: Millis,
}

impl Object {
    /// One that never expires.
    pub fn lasting(id: u64, cost: u64) -> Self {
        Self {
            id,
            cost,
            lifetime: Millis::MAX,
        }
    }
}

/// A cache that holds objects up to a total cost: their bytes, or 1 each.
#[derive(Debug)]
pub struct Lru {
    /// With when each expires.
    costs: LruCache<u64, (u64, Millis)>,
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
        self.ask(Object::lasting(object, cost), 0) == CacheStatus::Hit
    }

    /// Requests an object that may expire, and stores it on a miss.
    pub fn ask(&mut self, object: Object, now: Millis) -> CacheStatus {
        if object.lifetime == 0 {
            return CacheStatus::Uncacheable;
        }
        // Objects that cost nothing would never be evicted.
        let cost = object.cost.max(1);
        let mut cache_status = CacheStatus::Miss;
        let mut expires = now.saturating_add(object.lifetime);
        if let Some(&(held, until)) = self.costs.get(&object.id) {
            match now < until {
                true if cost <= held => return CacheStatus::Hit,
                true => (cache_status, expires) = (CacheStatus::Hit, until),
                false => cache_status = CacheStatus::Expired,
            }
            self.costs.pop(&object.id);
            self.used -= held;
        }
        if cost > self.capacity {
            return CacheStatus::Miss;
        }
        self.evict_down_to(self.capacity - cost);
        self.used += cost;
        self.costs.put(object.id, (cost, expires));
        cache_status
    }

    /// Says whether it holds an object, and stores nothing. That counts as a use.
    pub fn peek(&mut self, object: u64) -> bool {
        self.expiry(object).is_some()
    }

    /// As [`Self::peek`], with when the object expires.
    pub fn expiry(&mut self, object: u64) -> Option<&mut Millis> {
        self.costs.get_mut(&object).map(|(_, expires)| expires)
    }

    /// Changes the capacity, and evicts what no longer fits.
    pub fn resize(&mut self, capacity: u64) {
        self.capacity = capacity;
        self.evict_down_to(capacity);
    }

    fn evict_down_to(&mut self, cost: u64) {
        while self.used > cost
            && let Some((_, (freed, _))) = self.costs.pop_lru()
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
