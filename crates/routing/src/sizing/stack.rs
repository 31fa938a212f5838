//! How many bytes have been used since an object was: a Fenwick tree over the order of last uses.

#[derive(Debug, Default)]
pub(super) struct Stack {
    sums: Vec<u64>,
    used: usize,
    total: u64,
}

impl Stack {
    /// With room for so many pushes.
    pub(super) fn new(places: usize) -> Self {
        Self {
            sums: vec![0; places + 1],
            ..Self::default()
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.used + 1 >= self.sums.len()
    }

    /// Puts `bytes` on top, and gives their place.
    pub(super) fn push(&mut self, bytes: u64) -> usize {
        self.used += 1;
        self.add(self.used, bytes);
        self.used
    }

    /// Takes out the `bytes` at `place`, and gives those above it.
    pub(super) fn remove(&mut self, mut place: usize, bytes: u64) -> u64 {
        self.add(place, bytes.wrapping_neg());
        let mut above = self.total;
        while place > 0 {
            above -= self.sums[place];
            place &= place - 1;
        }
        above
    }

    fn add(&mut self, mut place: usize, bytes: u64) {
        self.total = self.total.wrapping_add(bytes);
        while let Some(sum) = self.sums.get_mut(place) {
            *sum = sum.wrapping_add(bytes);
            place += place & place.wrapping_neg();
        }
    }
}
