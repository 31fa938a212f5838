//! A pool's interval line, drawn in characters.

use std::ops::Range;

use console::{Color, Style};
use hitlane_routing::{Allocation, Intervals, Plan};

const COLOURS: [Color; 6] = [
    Color::Cyan,
    Color::Yellow,
    Color::Green,
    Color::Magenta,
    Color::Blue,
    Color::Red,
];
const LETTERS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ";

/// What the marks other than a member's letter mean.
pub(super) const LEGEND: &str = "A serves   - reserved   . free";

/// The letter of the plan's member at `index`. Letters repeat in a large pool.
pub(super) fn mark(index: usize) -> String {
    paint(index, LETTERS[index % LETTERS.len()])
}

fn paint(index: usize, mark: u8) -> String {
    Style::new()
        .fg(COLOURS[index % COLOURS.len()])
        .apply_to(char::from(mark))
        .to_string()
}

/// The used part of the line in `width` characters, each showing the cell at its middle.
pub(super) fn draw(plan: &Plan, width: usize) -> Option<String> {
    let parts = |member: &Allocation| {
        [&member.reserved, &member.serving]
            .map(|cells| cells.ranges().last().map(|range| range.end))
    };
    let end = plan.members.iter().flat_map(parts).flatten().max()?;
    let column = |column: usize| {
        let cell = (u128::from(end) * (2 * column as u128 + 1) / (2 * width as u128)) as u64;
        let holder = |part: fn(&Allocation) -> &Intervals| {
            let holds = |range: &Range<u64>| range.contains(&cell);
            plan.members
                .iter()
                .position(|member| part(member).ranges().iter().any(holds))
        };
        match holder(|member| &member.serving) {
            Some(index) => mark(index),
            None => {
                holder(|member| &member.reserved).map_or(".".into(), |index| paint(index, b'-'))
            }
        }
    };
    Some(format!("|{}|", (0..width).map(column).collect::<String>()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shows_what_is_served_reserved_and_free() {
        let member = |[reserved, serving]: [&str; 2]| Allocation {
            reserved: reserved.parse().unwrap(),
            serving: serving.parse().unwrap(),
            ..Allocation::default()
        };
        let members = [["0-40", "0-40"], ["60-100", "60-70"]].map(member).into();
        let line = draw(
            &Plan {
                members,
                ..Plan::default()
            },
            10,
        )
        .unwrap();
        assert_eq!(console::strip_ansi_codes(&line), "|AAAA..B---|");
        assert_eq!(draw(&Plan::default(), 10), None);
    }
}
