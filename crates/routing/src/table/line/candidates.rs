//! Every member of a line once, in the order that a content meets them.

use arrayvec::ArrayVec;
use smallvec::SmallVec;

use super::{Line, points::Points};

/// See [`Line::candidates`].
pub struct Candidates<'a> {
    line: &'a Line,
    points: Points,
    met: Met,
    left: usize,
}

impl Line {
    /// Every member of the line once, in the order that `content` meets them.
    pub fn candidates(&self, content: u64) -> Candidates<'_> {
        Candidates::new(self, content)
    }
}

impl<'a> Candidates<'a> {
    pub(super) fn new(line: &'a Line, content: u64) -> Self {
        Self {
            line,
            points: Points::new(content, line.level),
            met: Met::default(),
            left: line.holders.len(),
        }
    }
}

impl Iterator for Candidates<'_> {
    type Item = u32;

    fn next(&mut self) -> Option<u32> {
        self.left = self.left.checked_sub(1)?;
        let member = self
            .line
            .search(&mut self.points, |member| !self.met.has(member))?;
        self.met.add(member);
        Some(member)
    }
}

/// The members already given. It allocates only past the first few, in pools of over 1,024.
#[derive(Default)]
struct Met {
    first: ArrayVec<u32, 16>,
    /// A bit for each of the others.
    rest: SmallVec<[u64; 16]>,
}

impl Met {
    #[inline]
    fn has(&self, member: u32) -> bool {
        let word = self.rest.get(member as usize / 64);
        self.first.contains(&member) || word.is_some_and(|word| word >> (member % 64) & 1 == 1)
    }

    fn add(&mut self, member: u32) {
        if self.first.try_push(member).is_err() {
            let word = member as usize / 64;
            if self.rest.len() <= word {
                self.rest.resize(word + 1, 0);
            }
            self.rest[word] |= 1 << (member % 64);
        }
    }
}
