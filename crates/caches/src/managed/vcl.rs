//! Finds the few things in a user's VCL that a managed cache must change.

use std::ops::Range;

#[derive(Clone)]
pub(super) struct Token<'a> {
    pub(super) text: &'a str,
    pub(super) place: Range<usize>,
    /// How many blocks it stands in. A brace stands outside its block.
    pub(super) depth: usize,
}

impl<'a> Token<'a> {
    /// The text of a string.
    pub(super) fn string(&self) -> Option<&'a str> {
        let inner = self.text.trim_matches(['{', '}']);
        inner.starts_with('"').then(|| inner.trim_matches('"'))
    }
}

/// What each kind of comment or string starts and ends with, and whether it is a token.
const DELIMITED: [(&str, &str, bool); 7] = [
    ("#", "\n", false),
    ("//", "\n", false),
    ("/*", "*/", false),
    ("C{", "}C", false),
    ("{\"", "\"}", true),
    ("\"\"\"", "\"\"\"", true),
    ("\"", "\"", true),
];

pub(super) fn tokens(text: &str) -> Vec<Token<'_>> {
    let is_word = |it: char| it.is_ascii_alphanumeric() || "_-.".contains(it);
    let mut tokens = Vec::new();
    let mut depth = 0_usize;
    let mut rest = text.trim_start();
    while let Some(first) = rest.chars().next() {
        let delimited = DELIMITED.iter().find(|it| rest.starts_with(it.0));
        let length = match delimited {
            Some((open, close, _)) => {
                let inner = rest[open.len()..].find(close);
                inner.map_or(rest.len(), |it| open.len() + it + close.len())
            }
            None if is_word(first) => rest.find(|it| !is_word(it)).unwrap_or(rest.len()),
            None if rest.starts_with("!~") => 2,
            None => first.len_utf8(),
        };
        let (word, start) = (&rest[..length], text.len() - rest.len());
        depth = depth.saturating_sub(usize::from(word == "}"));
        if delimited.is_none_or(|it| it.2) {
            tokens.push(Token {
                text: word,
                place: start..start + length,
                depth,
            });
        }
        depth += usize::from(word == "{");
        rest = rest[length..].trim_start();
    }
    tokens
}

/// A `backend NAME { … }`.
pub(super) struct Backend<'a> {
    pub(super) name: &'a str,
    /// Where its first field can go.
    pub(super) inside: usize,
    /// Each field that is a string, with its value and the place of the whole statement.
    pub(super) fields: Vec<(&'a str, &'a str, Range<usize>)>,
}

impl<'a> Backend<'a> {
    /// The one that these tokens start with.
    pub(super) fn at(tokens: &[Token<'a>]) -> Option<Self> {
        let [keyword, name, brace, rest @ ..] = tokens else {
            return None;
        };
        (keyword.text == "backend" && keyword.depth == 0 && brace.text == "{").then_some(())?;
        let body = &rest[..rest.iter().take_while(|it| it.depth > 0).count()];
        let field = |it: &[Token<'a>]| {
            let is_field = it[0].depth == 1 && it[1].text == "=" && it[3].text == ";";
            let value = it[2].string().filter(|_| is_field)?;
            Some((it[0].text, value, it[0].place.start..it[3].place.end))
        };
        Some(Self {
            name: name.text,
            inside: brace.place.end,
            fields: body.windows(4).filter_map(field).collect(),
        })
    }

    pub(super) fn field(&self, name: &str) -> Option<&'a str> {
        self.fields.iter().find(|it| it.0 == name).map(|it| it.1)
    }
}
