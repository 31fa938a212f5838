//! Changes to a user's file that keep each line where it is.

use std::ops::Range;

/// No two may overlap. Insertions at one place keep their order.
#[derive(Default)]
pub(super) struct Edits(Vec<(Range<usize>, String)>);

impl Edits {
    pub(super) fn insert(&mut self, at: usize, text: impl Into<String>) {
        self.replace(at..at, text);
    }

    pub(super) fn replace(&mut self, place: Range<usize>, text: impl Into<String>) {
        self.0.push((place, text.into()));
    }

    pub(super) fn apply(mut self, text: &str) -> String {
        self.0.sort_by_key(|it| (it.0.start, it.0.end));
        let mut edited = String::new();
        let mut done = 0;
        for (place, new) in self.0 {
            // Only a file that does not compile can lead to an overlap.
            if place.start >= done {
                edited += &text[done..place.start];
                edited += &new;
                edited.extend(text[place.clone()].matches('\n'));
                done = place.end;
            }
        }
        edited + &text[done..]
    }
}
