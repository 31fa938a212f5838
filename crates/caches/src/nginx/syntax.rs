//! Splits nginx's configuration into statements.

use std::ops::Range;

/// What a statement ends with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    Semicolon,
    Open,
    Close,
}

pub(crate) struct Statement {
    /// Without their quotes.
    pub(crate) words: Vec<String>,
    pub(crate) end: End,
    pub(crate) place: Range<usize>,
    /// How many blocks it stands in.
    pub(crate) depth: usize,
}

impl Statement {
    pub(crate) fn name(&self) -> &str {
        self.word(0)
    }

    pub(crate) fn word(&self, place: usize) -> &str {
        self.words.get(place).map_or("", String::as_str)
    }
}

pub(crate) fn statements(text: &str) -> Vec<Statement> {
    let mut statements = Vec::new();
    let mut words = Vec::new();
    let mut start = None;
    let mut depth = 0_usize;
    let mut rest = text.trim_start_matches('\u{feff}').trim_start();
    while let Some(first) = rest.chars().next() {
        let at = text.len() - rest.len();
        let end_of = |is_end: &dyn Fn(char, char) -> bool| {
            let mut pairs = rest.char_indices().skip(1).zip(rest.chars());
            let end = pairs.find(|&((_, it), before)| is_end(before, it));
            end.map_or(rest.len(), |((at, _), _)| at)
        };
        let (word, length) = match first {
            '#' => (None, end_of(&|_, it| it == '\n')),
            ';' | '{' | '}' => {
                let (end, next) = match first {
                    ';' => (End::Semicolon, depth),
                    '{' => (End::Open, depth + 1),
                    _ => (End::Close, depth.saturating_sub(1)),
                };
                statements.push(Statement {
                    words: std::mem::take(&mut words),
                    end,
                    place: start.take().unwrap_or(at)..at + 1,
                    depth: std::mem::replace(&mut depth, next),
                });
                (None, 1)
            }
            '"' | '\'' => {
                let end = end_of(&|before, it| it == first && before != '\\');
                (Some(&rest[1..end]), (end + 1).min(rest.len()))
            }
            _ => {
                let end = end_of(&|before, it| {
                    it.is_whitespace() || it == ';' || (it == '{' && before != '$')
                });
                (Some(&rest[..end]), end)
            }
        };
        if let Some(word) = word {
            start.get_or_insert(at);
            words.push(word.to_owned());
        }
        rest = rest[length..].trim_start();
    }
    statements
}
