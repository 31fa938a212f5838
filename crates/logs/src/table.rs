//! CSV and TSV with a header, and W3C logs, whose header is a `#Fields:` line.
//!
//! Cells are split here and not by a CSV crate, because a log is read a line at a time: one stray
//! quote must cost one line, and not the rest of the file.

use std::borrow::Cow;

use super::columns::{Cells, Column, MAX_FIELDS, Roles, header_score};
use super::entry::{Parts, Reject, is_key, is_url};
use super::lines::Line;
use super::{Error, Options, UrlFields};

pub(super) const SEPARATORS: [char; 4] = ['\t', ',', ';', '|'];

/// How far down a header is looked for, below titles and notes.
const HEADER_WITHIN: usize = 20;

pub(super) struct Table {
    /// `None` in a table of one column, whose keys may hold any separator.
    separator: Option<char>,
    roles: Roles,
    /// The key column's name, to know the header when joined files repeat it.
    key_name: String,
    width: usize,
    cells: Cells,
}

/// A line that names the columns.
pub(super) struct Header {
    /// Its place in the sample.
    pub index: usize,
    separator: Option<char>,
    names: Vec<String>,
}

impl Header {
    /// The line and separator that give the most known column names.
    pub fn find(sample: &[Line], options: &Options) -> Option<Self> {
        let top = sample.iter().take(HEADER_WITHIN).enumerate();
        let candidates = top.flat_map(|(index, line)| {
            let split = SEPARATORS.map(Some).into_iter().chain([None]);
            let headers = split.map(move |separator| Self {
                index,
                separator,
                names: cells(&line.text, separator).map(Cow::into_owned).collect(),
            });
            // A lone name counts only at the top: further down it is as likely to be a key.
            headers
                .filter(|h| h.names.len() > 1 || (h.separator.is_none() && h.index < 3))
                .chain(Self::w3c(sample, index))
        });
        // `/url` and `http://a/?fields=id,url` are keys, however much they look like names.
        let named = candidates.filter(|header| !header.names.iter().any(|name| is_url(name)));
        let scored =
            named.filter_map(|header| Some((header_score(&header.names, options)?, header)));
        let best =
            scored.max_by_key(|(score, h)| (*score, h.names.len(), std::cmp::Reverse(h.index)));
        best.map(|(_, header)| header)
    }

    fn w3c(sample: &[Line], index: usize) -> Option<Self> {
        let names = sample[index].text.strip_prefix("#Fields:")?;
        let names = names.split_whitespace().map(str::to_owned).collect();
        let tabs = sample[index + 1..]
            .iter()
            .any(|line| line.text.contains('\t'));
        Some(Self {
            index,
            separator: Some(if tabs { '\t' } else { ' ' }),
            names,
        })
    }
}

impl Table {
    /// Picks the columns, and describes the choice.
    pub fn new(
        header: Header,
        rows: &[Line],
        options: &Options,
        url: &UrlFields,
    ) -> Result<(Self, String), Error> {
        let Header {
            separator, names, ..
        } = header;
        let column = |name| Column {
            name,
            values: Vec::new(),
        };
        let width = names.len();
        let mut columns: Vec<_> = names.into_iter().take(MAX_FIELDS).map(column).collect();
        for row in rows {
            let mut values = cells(&row.text, separator);
            for column in &mut columns {
                column
                    .values
                    .push(values.next().unwrap_or_default().into_owned());
            }
        }
        let roles = Roles::choose(&columns, options, url)?;
        let kind = match separator {
            Some('\t') => "TSV",
            Some(' ') => "W3C log",
            _ => "CSV",
        };
        let description = format!("{kind} ({})", roles.describe(&columns));
        let key_name = roles.0[0]
            .map(|i| columns[i].name.clone())
            .unwrap_or_default();
        Ok((
            Self {
                separator,
                roles,
                key_name,
                width,
                cells: Cells::default(),
            },
            description,
        ))
    }

    pub fn split(&mut self, line: &str) -> Result<Parts<'_>, Reject> {
        self.cells.iter_mut().for_each(String::clear);
        let mut count = 0;
        for (column, cell) in cells(line, self.separator).enumerate() {
            count += 1;
            if column >= self.width && !cell.is_empty() {
                return Err(Reject::Unreadable("it has more cells than the header"));
            }
            if let Some(role) = self.roles.0.iter().position(|&i| i == Some(column)) {
                cell.as_ref().clone_into(&mut self.cells[role]);
            }
        }
        // A footer, or the end of a cell that spans lines, can have text where the key belongs.
        let is_prose = |key: &str| !is_key(key) || key.ends_with('"');
        let is_short = count < self.width;
        if self.roles.needed().any(|column| column >= count) || is_short && is_prose(&self.cells[0])
        {
            return Err(Reject::Unreadable("it has fewer cells than the header"));
        }
        let first = cells(line, self.separator).next().unwrap_or_default();
        if self.cells[0] == self.key_name
            || first.starts_with('#')
            || first.eq_ignore_ascii_case("total")
        {
            return Err(Reject::Unreadable("it is a header, a comment or a total"));
        }
        Ok(self.roles.parts(&self.cells))
    }
}

/// The trimmed cells of a line, with RFC 4180's quoting undone.
pub(super) fn cells(line: &str, separator: Option<char>) -> impl Iterator<Item = Cow<'_, str>> {
    let mut rest = Some(line);
    std::iter::from_fn(move || {
        let text = rest?;
        let quoted = text
            .trim_start_matches(|c| c == ' ' && separator != Some(' '))
            .strip_prefix('"');
        let closed = quoted.and_then(|inside| Some(inside.split_at(closing_quote(inside)?)));
        let tail = closed.map_or(text, |(_, tail)| tail);
        let split = separator.and_then(|separator| tail.split_once(separator));
        rest = split.map(|(_, rest)| rest);
        Some(match closed {
            Some((inside, _)) if inside.contains('"') => inside.trim().replace("\"\"", "\"").into(),
            Some((inside, _)) => inside.trim().into(),
            None => split.map_or(text, |(cell, _)| cell).trim().into(),
        })
    })
}

fn closing_quote(text: &str) -> Option<usize> {
    let mut from = 0;
    loop {
        let quote = from + text[from..].find('"')?;
        if !text[quote + 1..].starts_with('"') {
            return Some(quote);
        }
        from = quote + 2;
    }
}
