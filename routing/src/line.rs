//! SPOCA addressing on nested ranges: from a key's hash to the members that it lands on.
//!
//! Level L is the cells below 2^L, and each level has its own stream of draws for a key. A draw in
//! the lower half of its level is replaced by the next draw of the level below. A line that grows a
//! level therefore only inserts points into a key's sequence, and never has to be remapped.

use smallvec::SmallVec;

use crate::{Intervals, hash, intervals::LINE_END};

/// Points tried before a search gives up on the line and ranks the members directly. A line that is
/// 1% full runs out once in 10^17 keys.
const MAX_POINTS: u32 = 4096;

const LEVELS: usize = LINE_END.ilog2() as usize + 1;

#[derive(Clone, Copy, Debug)]
struct Segment {
    start: u64,
    end: u64,
    member: u32,
}

/// One member's total holding on a line.
#[derive(Clone, Copy, Debug)]
pub struct Holder {
    /// The member's position in its table.
    pub member: u32,
    /// A hash of the member's name.
    pub tag: u64,
    /// How many cells it holds.
    pub cells: u64,
}

/// An immutable map from cells to members.
#[derive(Debug)]
pub struct Line {
    segments: Vec<Segment>,
    /// For each equal slice of the top level, the first segment that ends after the slice starts.
    slices: Vec<u32>,
    slice_shift: u32,
    level: u32,
    holders: Vec<Holder>,
}

/// Two members that claim one cell.
#[derive(Debug, PartialEq, Eq)]
pub struct Overlap(pub u32, pub u32);

impl Line {
    /// Builds a line from each member's position, tag and intervals.
    pub fn new<'a>(
        members: impl IntoIterator<Item = (u32, u64, &'a Intervals)>,
    ) -> Result<Self, Overlap> {
        let mut segments = Vec::new();
        let mut holders = Vec::new();
        for (member, tag, intervals) in members.into_iter().filter(|entry| !entry.2.is_empty()) {
            holders.push(Holder {
                member,
                tag,
                cells: intervals.len(),
            });
            let ranges = intervals.ranges().iter();
            segments.extend(ranges.map(|range| Segment {
                start: range.start,
                end: range.end,
                member,
            }));
        }
        holders.sort_unstable_by_key(|holder| holder.member);
        segments.sort_unstable_by_key(|segment| segment.start);
        match segments.windows(2).find(|pair| pair[0].end > pair[1].start) {
            Some(pair) => Err(Overlap(pair[0].member, pair[1].member)),
            None => Ok(Self::index(segments, holders)),
        }
    }

    /// The same line with only some members. Every key meets them in the same order as before.
    pub fn restricted_to(&self, keep: impl Fn(u32) -> bool) -> Self {
        Self::index(
            self.segments
                .iter()
                .filter(|segment| keep(segment.member))
                .copied()
                .collect(),
            self.holders
                .iter()
                .filter(|holder| keep(holder.member))
                .copied()
                .collect(),
        )
    }

    /// The same line with only the first `fraction` of each member's cells, and at least one. A
    /// key moves only if its cell is cut off.
    pub fn trimmed(&self, fraction: impl Fn(u32) -> f64) -> Self {
        let mut holders = self.holders.clone();
        for holder in &mut holders {
            let kept = (holder.cells as f64 * fraction(holder.member)) as u64;
            holder.cells = kept.clamp(1, holder.cells);
        }
        let mut left: Vec<_> = holders.iter().map(|holder| holder.cells).collect();
        let segments = self.segments.iter().filter_map(|segment| {
            let at = holders.partition_point(|holder| holder.member < segment.member);
            let kept = left[at].min(segment.end - segment.start);
            left[at] -= kept;
            (kept > 0).then_some(Segment {
                end: segment.start + kept,
                ..*segment
            })
        });
        Self::index(segments.collect(), holders)
    }

    fn index(segments: Vec<Segment>, holders: Vec<Holder>) -> Self {
        let level = segments
            .last()
            .map_or(0, |last| last.end.next_power_of_two().ilog2());
        // With many more slices than segments, most slices hold no boundary and need no search.
        let slice_bits = (segments.len() * 16)
            .next_power_of_two()
            .ilog2()
            .min(16)
            .min(level);
        let slice_shift = level - slice_bits;
        let mut first = 0;
        let slices = (0..=1u64 << slice_bits).map(|slice| {
            while segments
                .get(first)
                .is_some_and(|segment| segment.end <= slice << slice_shift)
            {
                first += 1;
            }
            first as u32
        });
        Self {
            slices: slices.collect(),
            segments,
            slice_shift,
            level,
            holders,
        }
    }

    /// The members that hold any cell.
    pub fn holders(&self) -> &[Holder] {
        &self.holders
    }

    /// How many cells a member holds.
    pub fn cells_of(&self, member: u32) -> u64 {
        let found = self
            .holders
            .binary_search_by_key(&member, |holder| holder.member);
        found.map_or(0, |index| self.holders[index].cells)
    }

    /// The first candidate of `content`.
    #[inline]
    pub fn owner(&self, content: u64) -> Option<u32> {
        self.first(content, |_| true)
    }

    /// The first candidate of `content` that `usable` accepts. This never allocates.
    #[inline]
    pub fn first(&self, content: u64, usable: impl Fn(u32) -> bool) -> Option<u32> {
        self.search(&mut Points::new(content, self.level), usable)
    }

    /// Every member of the line once, in the order that `content` meets them.
    pub fn candidates(&self, content: u64) -> Candidates<'_> {
        let points = Points::new(content, self.level);
        Candidates {
            line: self,
            points,
            met: SmallVec::new(),
            left: self.holders.len(),
        }
    }

    #[inline]
    fn search(&self, points: &mut Points, usable: impl Fn(u32) -> bool) -> Option<u32> {
        while points.drawn < MAX_POINTS {
            if let Some(member) = self
                .member_at(points.next())
                .filter(|&member| usable(member))
            {
                return Some(member);
            }
            // After a run of bad luck, see whether there is any choice left to make.
            if points.drawn >= 16 && points.drawn.is_power_of_two() {
                let mut rest = self.holders.iter().filter(|holder| usable(holder.member));
                if let (only, None) = (rest.next(), rest.next()) {
                    return only.map(|holder| holder.member);
                }
            }
        }
        self.rank(points.content, usable)
    }

    /// Weighted rendezvous hashing, for a line too sparse to draw from.
    #[cold]
    fn rank(&self, content: u64, usable: impl Fn(u32) -> bool) -> Option<u32> {
        let usable = self.holders.iter().filter(|holder| usable(holder.member));
        let first = usable.min_by_key(|holder| {
            let draw = hash::stream(content, holder.tag) | 1;
            // -log2(draw / 2^64) in fixed point, interpolated between powers of two.
            let zeros = draw.leading_zeros();
            let wait = (u128::from(zeros + 2) << 63) - u128::from(draw << zeros);
            wait / u128::from(holder.cells)
        });
        first.map(|holder| holder.member)
    }

    #[inline]
    fn member_at(&self, cell: u64) -> Option<u32> {
        let slice = (cell >> self.slice_shift) as usize;
        let (first, last) = (self.slices[slice] as usize, self.slices[slice + 1] as usize);
        let passed = self.segments[first..last].partition_point(|segment| segment.end <= cell);
        let segment = self.segments.get(first + passed)?;
        (segment.start <= cell).then_some(segment.member)
    }
}

/// The sequence of cells that one content lands on.
struct Points {
    content: u64,
    level: u32,
    drawn: u32,
    drawn_at: [u16; LEVELS],
}

impl Points {
    #[inline]
    fn new(content: u64, level: u32) -> Self {
        Self {
            content,
            level,
            drawn: 0,
            drawn_at: [0; LEVELS],
        }
    }

    #[inline]
    fn next(&mut self) -> u64 {
        self.drawn += 1;
        for level in (1..=self.level).rev() {
            let count = &mut self.drawn_at[level as usize];
            let draw = hash::stream(self.content, u64::from(level) << 32 | u64::from(*count));
            *count += 1;
            if draw >> 63 == 1 {
                return draw >> (64 - level);
            }
        }
        0
    }
}

/// See [`Line::candidates`].
pub struct Candidates<'a> {
    line: &'a Line,
    points: Points,
    /// A bit for each member already given. Pools of up to 1,024 need no allocation.
    met: SmallVec<[u64; 16]>,
    left: usize,
}

impl Iterator for Candidates<'_> {
    type Item = u32;

    fn next(&mut self) -> Option<u32> {
        self.left = self.left.checked_sub(1)?;
        let place = |member: u32| (member as usize / 64, 1u64 << (member % 64));
        let met = &mut self.met;
        let member = self.line.search(&mut self.points, |member| {
            let (word, bit) = place(member);
            met.get(word).is_none_or(|word| word & bit == 0)
        })?;
        let (word, bit) = place(member);
        if met.len() <= word {
            met.resize(word + 1, 0);
        }
        met[word] |= bit;
        Some(member)
    }
}
