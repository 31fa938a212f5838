//! A map of fixed size from hashes to small values, which forgets what was used longest ago.

const WAYS: usize = 4;

/// A set-associative table. It takes its memory on the first insert, as most pools never need it.
pub(crate) struct Slots<V> {
    sets: Vec<[Option<(u64, V)>; WAYS]>,
    capacity: usize,
}

impl<V> Slots<V> {
    /// A table of `capacity` entries, which must be a power of two.
    pub(crate) fn new(capacity: usize) -> Self {
        Self {
            sets: Vec::new(),
            capacity,
        }
    }

    fn set_of(&self, key: u64) -> usize {
        (key >> 32) as usize & (self.capacity / WAYS - 1)
    }

    pub(crate) fn get(&mut self, key: u64) -> Option<&mut V> {
        let index = self.set_of(key);
        let set = self.sets.get_mut(index)?;
        let way = set
            .iter()
            .position(|slot| slot.as_ref().is_some_and(|(held, _)| *held == key))?;
        set[..=way].rotate_right(1);
        set[0].as_mut().map(|(_, value)| value)
    }

    pub(crate) fn get_or_default(&mut self, key: u64) -> &mut V
    where
        V: Default,
    {
        let known = self.get(key).is_some();
        let index = self.set_of(key);
        self.sets
            .resize_with(self.capacity / WAYS, Default::default);
        let set = &mut self.sets[index];
        if !known {
            set.rotate_right(1);
            set[0] = None;
        }
        &mut set[0].get_or_insert_with(|| (key, V::default())).1
    }

    pub(crate) fn entries(&mut self) -> impl Iterator<Item = (u64, &mut V)> {
        let slots = self.sets.iter_mut().flatten().flatten();
        slots.map(|(key, value)| (*key, value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forgets_the_entry_that_was_used_longest_ago() {
        let mut slots = Slots::<u64>::new(WAYS);
        for key in 1..=4 {
            *slots.get_or_default(key) = key;
        }
        slots.get(1);
        slots.get_or_default(5);
        let kept: Vec<_> = (1..=5).map(|key| slots.get(key).copied()).collect();
        assert_eq!(kept, [Some(1), None, Some(3), Some(4), Some(0)]);
    }
}
