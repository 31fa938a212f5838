//! Reading requests from an access log, as a stream.
//!
//! ```text
//! bytes ─ text::decode ─ lines ─ container ─ detect (first lines) ─ access | json | table | keys ─ Entry
//! ```

mod access;
mod columns;
mod container;
mod detect;
mod entry;
mod json;
mod layouts;
mod lines;
mod table;
#[cfg(test)]
mod tests;
pub mod text;
mod time;

use std::collections::VecDeque;
use std::io::{self, Read};

use serde::Serialize;

use self::container::Wrapping;
use self::detect::{Detected, Parser};
use self::entry::Reject;
pub use self::entry::{Body, Entry, Facts, Logged};
use self::lines::{Line, Lines};
use self::time::Times;

/// How many lines decide the format.
const SAMPLE: usize = 200;

/// How many lines of a server's own may come before its first request.
const MAX_NOISE: usize = 20_000;

/// The formats that are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// The common and combined formats of Apache, nginx and varnishncsa, and the default ones of Envoy,
    /// HAProxy, Squid, Traffic Server, S3 and AWS's load balancers.
    Common,
    /// One JSON object a line.
    Json,
    /// A table with a header, separated by commas, tabs, semicolons or bars.
    Csv,
    /// One key or URL a line.
    Keys,
}

/// What the user says of a log. The rest is detected.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The log's format.
    pub format: Option<Format>,
    /// The column or JSON field that holds the URL or key.
    pub key_field: Option<String>,
    /// The column or JSON field that holds the size in bytes.
    pub size_field: Option<String>,
}

/// Where a log has the parts of a URL that its key field lacks.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct UrlFields {
    /// The host. An absolute URL keeps its own.
    pub host: Field,
    /// The query. A URL that has one keeps its own.
    pub query: Field,
}

/// The choice of a column or JSON field that a log may lack.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Field {
    /// One with a usual name, if there is one.
    #[default]
    Detected,
    /// The one with this name.
    Named(String),
    /// None, whatever the log has.
    Unused,
}

/// Why a log cannot be read. Messages name the flags of `hitlane replay` that settle the matter.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each message says what its variant means")]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is empty")]
    Empty,
    #[error("it is binary data, UTF-32, or UTF-16 with no byte-order mark; save it as UTF-8")]
    Binary,
    #[error(
        "it mixes the common log format (line {common}) with JSON (line {json}); choose one with --format"
    )]
    Mixed { common: u64, json: u64 },
    #[error("it is one JSON document, not one object a line; convert an array with `jq -c '.[]'`")]
    JsonDocument,
    #[error("line {line} is not valid JSON in UTF-8, at column {column}: {text}")]
    InvalidJson {
        line: u64,
        column: usize,
        text: String,
    },
    #[error(
        "its format is not recognised: line {line} is not a common or combined log line, a JSON object, \
         a table's header or a single key: {text}\nIf each whole line is a key, pass --format keys"
    )]
    Unknown { line: u64, text: String },
    #[error(
        "its format is not recognised: line {line} is not a known access log line, a JSON object, \
         a table's header or a single key: {text}\nCut out each line's URL, as with awk, and replay those"
    )]
    UnknownLayout { line: u64, text: String },
    #[error(
        "it is ambiguous: it looks like a table, but no header names a column {wanted}; line {line} is: {text}\n\
         Name the column with --key-field, add a header, or cut out each line's URL and replay those"
    )]
    NoHeader {
        wanted: String,
        line: u64,
        text: String,
    },
    #[error("it has no field named {wanted} (it has: {found}); name one with {flag}")]
    NoField {
        wanted: String,
        found: String,
        flag: &'static str,
    },
    #[error(
        "it is ambiguous: \"{0}\" and \"{1}\" could each be the key, and they differ; choose one with --key-field"
    )]
    TwoKeys(String, String),
    #[error("{0} is for CSV and JSON, and this log has no named fields")]
    NoNamedFields(&'static str),
    #[error("it has no GET or HEAD request{}", .0.as_ref().map(|first| format!("; {first}")).unwrap_or_default())]
    NoRequests(Option<Skipped>),
}

/// What was read, and what was left out.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    /// The format, and the fields that were used.
    pub format: String,
    /// GET and HEAD requests.
    pub requests: u64,
    /// Requests with other methods, which no cache answers.
    pub other_methods: u64,
    /// Lines that could not be read. Blank lines and a table's header do not count.
    pub skipped_lines: u64,
    /// The first of them.
    pub first_skipped: Option<Skipped>,
}

/// A line that could not be read.
#[derive(Clone, Debug, Serialize)]
pub struct Skipped {
    /// Its number, from 1.
    pub line: u64,
    /// What is wrong with it.
    pub reason: &'static str,
    /// Its start, with control characters escaped.
    pub text: String,
}

impl std::fmt::Display for Skipped {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "line {} was skipped because {}: {}",
            self.line, self.reason, self.text
        )
    }
}

/// A log being read.
pub struct Log<'a> {
    lines: Lines<Box<dyn Read + 'a>>,
    sample: VecDeque<Line>,
    wrapping: Wrapping,
    parser: Parser,
    line: Line,
    entry: Entry,
    facts: Option<Facts>,
    times: Times,
    summary: Summary,
}

impl<'a> Log<'a> {
    /// Reads enough of `source` to know its format.
    pub fn open(source: impl Read + 'a, options: &Options) -> Result<Self, Error> {
        Self::open_with(source, options, &UrlFields::default())
    }

    /// As [`Self::open`], with a say in where hosts and queries come from.
    pub fn open_with(
        source: impl Read + 'a,
        options: &Options,
        url: &UrlFields,
    ) -> Result<Self, Error> {
        let mut lines = Lines::new(Box::new(text::decode(source)?) as Box<dyn Read>);
        let mut sample = VecDeque::new();
        let mut line = Line::default();
        let mut refill = |sample: &mut VecDeque<Line>| {
            while sample.len() < SAMPLE && lines.next(&mut line)? {
                sample.push_back(line.clone());
            }
            io::Result::Ok(())
        };
        refill(&mut sample)?;
        let mut summary = Summary::default();
        let (wrapping, mut sample, detected) = match sniff(sample.make_contiguous(), options, url) {
            Ok(found) => found,
            Err(error) => {
                let is_request = |line: &Line| {
                    let found = sniff(std::slice::from_ref(line), options, url);
                    found.is_ok_and(|(_, lines, it)| match it.parser {
                        Parser::Access { .. } => access::matches(&lines[0].text),
                        parser => matches!(parser, Parser::Json(_)),
                    })
                };
                while let Some(noise) = sample.pop_front_if(|line| !is_request(line)) {
                    summary.skip(&noise, "it comes before the first request");
                    refill(&mut sample)?;
                    if sample.is_empty() || summary.skipped_lines > MAX_NOISE as u64 {
                        return Err(error);
                    }
                }
                sniff(sample.make_contiguous(), options, url)?
            }
        };
        summary.format = detected.description + &wrapping.describe();
        for title in &sample[..detected.titles] {
            summary.skip(title, "it is a title");
        }
        sample.drain(..detected.titles + usize::from(detected.header));
        let parser = detected.parser;
        let entry = Entry::default();
        Ok(Self {
            lines,
            sample: sample.into(),
            wrapping,
            parser,
            line,
            entry,
            facts: None,
            times: Times::default(),
            summary,
        })
    }

    /// The next GET or HEAD request. A log that ends with none is an error.
    pub fn next_entry(&mut self) -> Result<Option<&Entry>, Error> {
        loop {
            if let Some(line) = self.sample.pop_front() {
                self.line = line;
            } else if !self.lines.next(&mut self.line)? {
                return match self.summary.requests {
                    0 => Err(Error::NoRequests(self.summary.first_skipped.clone())),
                    _ => Ok(None),
                };
            } else if !self.wrapping.remove(&mut self.line) {
                continue;
            }
            let parts = if self.line.cut {
                Err(Reject::Unreadable("it is too long"))
            } else {
                self.parser.split(&self.line.text)
            };
            match parts.and_then(|parts| self.entry.fill(&parts, &mut self.times)) {
                Ok(facts) => {
                    self.facts = Some(facts);
                    self.summary.requests += 1;
                    return Ok(Some(&self.entry));
                }
                Err(Reject::Uncacheable) => self.summary.other_methods += 1,
                Err(Reject::Unreadable(reason)) => self.summary.skip(&self.line, reason),
            }
        }
    }

    /// The request that [`Self::next_entry`] last gave, and what else its line says.
    pub fn current(&self) -> Option<(&Entry, Facts)> {
        Some((&self.entry, self.facts?))
    }

    /// What has been read so far.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }
}

/// The format of these lines, and the lines without their wrapping.
fn sniff(
    lines: &[Line],
    options: &Options,
    url: &UrlFields,
) -> Result<(Wrapping, Vec<Line>, Detected), Error> {
    let wrapping = Wrapping::detect(lines, options);
    let mut lines = lines.to_vec();
    lines.retain_mut(|line| wrapping.remove(line));
    if lines.is_empty() {
        return Err(Error::Empty);
    }
    let detected = detect::detect(&lines, options, url)?;
    Ok((wrapping, lines, detected))
}

impl Summary {
    /// Adds what was read of another file.
    pub fn add(&mut self, other: &Self) {
        if !self.format.contains(&other.format) {
            let joint = if self.format.is_empty() { "" } else { "; " };
            self.format = format!("{}{joint}{}", self.format, other.format);
        }
        self.requests += other.requests;
        self.other_methods += other.other_methods;
        self.skipped_lines += other.skipped_lines;
        self.first_skipped = self.first_skipped.take().or(other.first_skipped.clone());
    }

    fn skip(&mut self, line: &Line, reason: &'static str) {
        self.skipped_lines += 1;
        self.first_skipped.get_or_insert_with(|| Skipped {
            line: line.number,
            reason,
            text: excerpt(&line.text),
        });
    }
}

/// The start of a line, safe for a terminal: a log holds whatever clients sent.
fn excerpt(text: &str) -> String {
    const LENGTH: usize = 160;
    let mut shown = String::new();
    for c in text.trim().chars().take(LENGTH) {
        if c.is_control() {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    if text.trim().chars().nth(LENGTH).is_some() {
        shown.push('…');
    }
    shown
}
