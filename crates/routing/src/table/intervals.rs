//! Sets of cells on the SPOCA line, and their text form.

use std::{fmt, ops::Range, str::FromStr};

use serde::{Deserialize, Serialize};

/// The line ends here. Every cell number is exact as a JSON number.
pub const LINE_END: u64 = 1 << 52;

/// A set of cells, written as half-open ranges: `0-100000,300000-350000`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Intervals(
    // Sorted, and neither empty nor touching, so that equal sets compare equal.
    Vec<Range<u64>>,
);

impl Intervals {
    /// The ranges, in order.
    pub fn ranges(&self) -> &[Range<u64>] {
        &self.0
    }

    /// The number of cells.
    pub fn len(&self) -> u64 {
        self.0.iter().map(|range| range.end - range.start).sum()
    }

    /// Whether there is no cell.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The cells that are in any of `sets`.
    pub fn union_of<'a>(sets: impl IntoIterator<Item = &'a Self>) -> Self {
        sets.into_iter()
            .flat_map(|set| set.0.iter().cloned())
            .collect()
    }

    /// The cells that are in either set.
    pub fn plus(&self, other: &Self) -> Self {
        Self::union_of([self, other])
    }

    /// The cells that are not in `other`.
    pub fn minus(&self, other: &Self) -> Self {
        let mut kept = Vec::new();
        for range in &self.0 {
            let mut start = range.start;
            let first = other.0.partition_point(|cut| cut.end <= start);
            for cut in other.0[first..]
                .iter()
                .take_while(|cut| cut.start < range.end)
            {
                if start < cut.start {
                    kept.push(start..cut.start);
                }
                start = cut.end;
            }
            if start < range.end {
                kept.push(start..range.end);
            }
        }
        Self(kept)
    }

    /// The cells that are in both sets.
    pub fn shared_with(&self, other: &Self) -> Self {
        self.minus(&self.minus(other))
    }

    /// The lowest `count` cells, or all if there are fewer.
    pub fn lowest(&self, mut count: u64) -> Self {
        let taken = self.0.iter().map_while(|range| {
            let length = count.min(range.end - range.start);
            count -= length;
            (length > 0).then(|| range.start..range.start + length)
        });
        Self(taken.collect())
    }

    /// The cells of the line that are not in this set.
    pub fn complement(&self) -> Self {
        std::iter::once(0..LINE_END).collect::<Self>().minus(self)
    }
}

impl FromIterator<Range<u64>> for Intervals {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut ranges: Vec<_> = ranges
            .into_iter()
            .map(|range| range.start..range.end.min(LINE_END))
            .filter(|range| !range.is_empty())
            .collect();
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches {
                kept.end = kept.end.max(next.end);
            }
            touches
        });
        Self(ranges)
    }
}

/// Text that is not a list of ranges on the line.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("{0:?} is not an interval: expected START-END, with START < END <= {LINE_END}")]
pub struct IntervalError(String);

impl FromStr for Intervals {
    type Err = IntervalError;

    fn from_str(text: &str) -> Result<Self, IntervalError> {
        fn range(text: &str) -> Option<Range<u64>> {
            let (start, end) = text.split_once('-')?;
            let start = start.parse().ok()?;
            let end = end.parse().ok()?;
            (start < end && end <= LINE_END).then_some(start..end)
        }
        text.split_terminator(',')
            .map(|part| range(part).ok_or_else(|| IntervalError(part.chars().take(64).collect())))
            .collect()
    }
}

impl fmt::Display for Intervals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, range) in self.0.iter().enumerate() {
            let comma = if index == 0 { "" } else { "," };
            write!(f, "{comma}{}-{}", range.start, range.end)?;
        }
        Ok(())
    }
}

impl TryFrom<String> for Intervals {
    type Error = IntervalError;

    fn try_from(text: String) -> Result<Self, IntervalError> {
        text.parse()
    }
}

impl From<Intervals> for String {
    fn from(intervals: Intervals) -> Self {
        intervals.to_string()
    }
}
