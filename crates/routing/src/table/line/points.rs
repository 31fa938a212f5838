//! The sequence of cells that one content lands on. It is a format, which tests pin.

use crate::{hash, table::intervals::LINE_END};

const LEVELS: usize = LINE_END.ilog2() as usize + 1;

/// One of a content's draws at a level: whether it is in the level's upper half, and its cell.
#[inline]
pub(super) fn draw(content: u64, level: u32, count: u16) -> (bool, u64) {
    let draw = hash::stream(content, u64::from(level) << 32 | u64::from(count));
    (draw >> 63 == 1, draw >> (64 - level))
}

pub(super) struct Points {
    pub(super) content: u64,
    level: u32,
    pub(super) drawn: u32,
    drawn_at: [u16; LEVELS],
}

impl Points {
    #[inline]
    pub(super) fn new(content: u64, level: u32) -> Self {
        Self {
            content,
            level,
            drawn: 0,
            drawn_at: [0; LEVELS],
        }
    }

    #[inline]
    pub(super) fn next(&mut self) -> u64 {
        self.drawn += 1;
        for level in (1..=self.level).rev() {
            let count = &mut self.drawn_at[level as usize];
            let (is_upper, cell) = draw(self.content, level, *count);
            *count += 1;
            if is_upper {
                return cell;
            }
        }
        0
    }
}
