//! Telling a log's format from its first lines.

use std::collections::HashSet;

use crate::entry::{Parts, Reject, is_key, is_url};
use crate::error::excerpt;
use crate::json::{self, Json};
use crate::lines::Line;
use crate::own::{self, Own};
use crate::table::{Header, SEPARATORS, Table, cells};
use crate::{Error, Field, Format, Options, UrlFields, access};

/// A format, with what was learnt of its fields.
pub(super) enum Parser {
    Access {
        hosts: bool,
    },
    Own(Box<Own>),
    Json(Box<Json>),
    Table(Box<Table>),
    /// Keys hold spaces only on the user's word: otherwise such a line is a title or a note.
    Keys {
        spaces: bool,
    },
}

pub(super) struct Detected {
    pub parser: Parser,
    pub description: String,
    /// How many lines of the sample are titles.
    pub titles: usize,
    /// Whether a header follows them.
    pub header: bool,
}

impl Parser {
    pub fn split<'a>(&'a mut self, line: &'a str) -> Result<Parts<'a>, Reject> {
        match self {
            Self::Access { hosts } => access::split(line, *hosts),
            Self::Own(own) => own.split(line),
            Self::Json(json) => json.split(line),
            Self::Table(table) => table.split(line),
            Self::Keys { spaces } => match line.trim() {
                key if *spaces || is_key(key) => Ok(Parts {
                    target: key,
                    ..Parts::default()
                }),
                _ => Err(Reject::Unreadable("it is not a single key")),
            },
        }
    }
}

pub(super) fn detect(
    sample: &[Line],
    options: &Options,
    url: &UrlFields,
) -> Result<Detected, Error> {
    let plain = |parser, description: String, titles| Detected {
        parser,
        description,
        titles,
        header: false,
    };
    let is_open = options.format.is_none() && options.key_field.is_none();
    if is_open && sample.iter().any(|line| own::matches(&line.text)) {
        return Ok(plain(
            Parser::Own(Box::default()),
            "Hitlane's access log".into(),
            0,
        ));
    }
    let format = options.format.map_or_else(|| guess(sample, options), Ok)?;
    let named = [
        ("--key-field", options.key_field.is_some()),
        ("--size-field", options.size_field.is_some()),
        ("--host-field", matches!(url.host, Field::Named(_))),
        ("--query-field", matches!(url.query, Field::Named(_))),
    ];
    if let (Format::Common | Format::Keys, Some((flag, _))) =
        (format, named.iter().find(|(_, given)| *given))
    {
        return Err(Error::NoNamedFields(flag));
    }
    Ok(match format {
        Format::Common => {
            let hosts = url.host != Field::Unused;
            plain(
                Parser::Access { hosts },
                access::describe(sample, hosts).into(),
                0,
            )
        }
        Format::Json => {
            let (json, description) = Json::detect(sample, options, url)?;
            plain(Parser::Json(Box::new(json)), description, 0)
        }
        Format::Csv => {
            let header = Header::find(sample, options).ok_or_else(|| no_header(sample, options))?;
            let titles = header.index;
            let (table, description) = Table::new(header, &sample[titles + 1..], options, url)?;
            Detected {
                parser: Parser::Table(Box::new(table)),
                description,
                titles,
                header: true,
            }
        }
        Format::Keys => {
            let spaces = options.format.is_some();
            plain(
                Parser::Keys { spaces },
                "one key a line".into(),
                titles(sample),
            )
        }
    })
}

fn guess(sample: &[Line], options: &Options) -> Result<Format, Error> {
    let count =
        |test: &dyn Fn(&str) -> bool| sample.iter().filter(|line| test(line.text.trim())).count();
    let first = |test: fn(&str) -> bool| {
        sample
            .iter()
            .find(|line| test(&line.text))
            .map_or(0, |line| line.number)
    };
    if count(&|line| line.contains(|c: char| c.is_control() && !matches!(c, '\t' | '\x1b'))) * 2
        > sample.len()
    {
        return Err(Error::Binary);
    }
    // A quarter is enough: a container's log has the server's own messages between the requests.
    let many = |lines: usize| lines > 0 && lines * 4 >= sample.len();
    match (many(count(&access::matches)), many(count(&json::matches))) {
        (true, true) => {
            return Err(Error::Mixed {
                common: first(access::matches),
                json: first(json::matches),
            });
        }
        (true, false) => return Ok(Format::Common),
        (false, true) => return Ok(Format::Json),
        (false, false) => {}
    }
    let opening = sample.first().map_or("", |line| line.text.trim());
    if matches!(opening, "[" | "{") || opening.starts_with("[{") {
        return Err(Error::JsonDocument);
    }
    if Header::find(sample, options).is_some() || widest(sample).is_some() {
        return Ok(Format::Csv);
    }
    if count(&is_key) * 2 >= sample.len() {
        return Ok(Format::Keys);
    }
    let line = sample
        .iter()
        .find(|line| !is_key(line.text.trim()))
        .cloned()
        .unwrap_or_default();
    let text = excerpt(&line.text);
    let line = line.number;
    // Lines that are whole keys repeat. Those with a time in them never do.
    let distinct: HashSet<_> = sample.iter().map(|line| line.text.trim()).collect();
    Err(match distinct.len() < sample.len() {
        true => Error::Unknown { line, text },
        false => Error::UnknownLayout { line, text },
    })
}

/// The first of the lines that nearly all have the same number of cells, if that is more than one.
fn widest(sample: &[Line]) -> Option<&Line> {
    SEPARATORS.iter().find_map(|&separator| {
        let width = |line: &Line| cells(line.text.trim(), Some(separator)).count();
        let usual = width(sample.get(sample.len() / 2)?);
        let alike: Vec<_> = sample.iter().filter(|line| width(line) == usual).collect();
        alike
            .first()
            .copied()
            .filter(|_| usual > 1 && alike.len() * 5 >= sample.len() * 4)
    })
}

fn no_header(sample: &[Line], options: &Options) -> Error {
    let line = widest(sample)
        .or(sample.first())
        .cloned()
        .unwrap_or_default();
    let wanted = options
        .key_field
        .as_deref()
        .unwrap_or("url, uri, path, request or key");
    Error::NoHeader {
        wanted: wanted.to_owned(),
        line: line.number,
        text: excerpt(&line.text),
    }
}

/// A one-word title shows only above keys that are all of another sort: numbers, or URLs.
fn titles(sample: &[Line]) -> usize {
    let sorts: [fn(&str) -> bool; 2] =
        [is_url, |key| key.bytes().all(|byte| byte.is_ascii_digit())];
    let above = |sort: fn(&str) -> bool| {
        let titles = sample.iter().position(|line| sort(line.text.trim()))?;
        let mut keys = sample[titles..]
            .iter()
            .map(|line| line.text.trim())
            .filter(|line| is_key(line));
        (titles <= 3 && sample.len() > titles * 4 && keys.all(sort)).then_some(titles)
    };
    sorts.into_iter().find_map(above).unwrap_or(0)
}
