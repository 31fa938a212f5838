//! SPOCA addressing on nested ranges: from a key's hash to the members that it lands on.
//!
//! Level L is the cells below 2^L, and each level has its own stream of draws for a key. A draw in
//! the lower half of its level is replaced by the next draw of the level below. A line that grows a
//! level therefore only inserts points into a key's sequence, and never has to be remapped.

use std::hint::select_unpredictable;

use crate::{Intervals, hash};

mod candidates;
mod points;

use points::{Points, draw};

/// Points tried before a search gives up on the line and ranks the members directly. A line that is
/// 1% full runs out once in 10^17 keys.
const MAX_POINTS: u32 = 4096;

/// How many draws of the top level, and how many levels below it, a guess at the owner looks at.
const GUESSED: u32 = 4;

const WHOLE: u32 = 1 << 31;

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
    /// For each equal slice of the top level: [`WHOLE`] and the member that holds all of it, or else
    /// the first segment that ends after the slice starts.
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

    /// This line with only some members. Every key meets them in the same order as before.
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

    /// This line with only the first `fraction` of each member's cells, and at least one. A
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
        let slices = (0..1u64 << slice_bits).map(|slice| {
            while segments
                .get(first)
                .is_some_and(|segment| segment.end <= slice << slice_shift)
            {
                first += 1;
            }
            let holds_all = |segment: &&Segment| {
                segment.start <= slice << slice_shift
                    && segment.end >= (slice + 1) << slice_shift
                    && segment.member < WHOLE
            };
            let whole = segments.get(first).filter(holds_all);
            whole.map_or(first as u32, |segment| WHOLE | segment.member)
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
        // Where every member holds cells, each is in its own place.
        let found = match self.holders.get(member as usize) {
            Some(holder) if holder.member == member => Ok(member as usize),
            _ => self
                .holders
                .binary_search_by_key(&member, |holder| holder.member),
        };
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
        self.guess(content)
            .filter(|&member| usable(member))
            .or_else(|| self.search(&mut Points::new(content, self.level), usable))
    }

    /// The owner, for about nine keys in ten on a line without gaps. Each draw is a toss-up that a
    /// CPU mispredicts, so making several and choosing without a branch is faster than [`Points`].
    #[inline]
    fn guess(&self, content: u64) -> Option<u32> {
        let end = self.segments.last().filter(|_| self.level > GUESSED)?.end;
        let mut below = end;
        for level in self.level - GUESSED..self.level {
            let (is_upper, cell) = draw(content, level, 0);
            below = select_unpredictable(is_upper, cell, below);
        }
        // The first point that is not past the last segment, or `end` if these draws do not say.
        let mut point = end;
        for count in (0..GUESSED as u16).rev() {
            let (is_upper, cell) = draw(content, self.level, count);
            point = select_unpredictable(
                is_upper,
                select_unpredictable(cell < end, cell, point),
                below,
            );
        }
        (point < end).then(|| self.member_at(point))?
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
        let slice = self.slices[(cell >> self.slice_shift) as usize];
        if slice >= WHOLE {
            return Some(slice - WHOLE);
        }
        let rest = &self.segments[slice as usize..];
        let is_passed = |segment: &Segment| segment.end <= cell;
        let segment = match rest {
            [first, second, ..] if !is_passed(second) => {
                select_unpredictable(is_passed(first), second, first)
            }
            _ => rest.get(rest.partition_point(is_passed))?,
        };
        (segment.start <= cell).then_some(segment.member)
    }
}
