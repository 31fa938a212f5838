//! Reading requests from an access log, as a stream.
//!
//! ```text
//! bytes ─ text::decode ─ lines ─ container ─ detect (first lines) ─ access | own | json | table | keys ─ Entry
//! ```

mod access;
mod columns;
mod container;
mod detect;
mod entry;
mod error;
mod json;
mod layouts;
mod lines;
mod options;
mod own;
mod range;
mod table;
#[cfg(test)]
mod tests;
pub mod text;
mod time;

use container::Wrapping;
use detect::{Detected, Parser};
use entry::Reject;
use error::excerpt;
use lines::{Line, Lines};
use time::Times;

use std::collections::VecDeque;
use std::io::{self, Read};

use serde::Serialize;

pub use self::entry::{Body, Entry, Facts, Logged};
pub use error::{Error, Skipped};
pub use options::{Field, Format, Options, UrlFields};
pub use range::Range;

/// How many lines decide the format.
const SAMPLE: usize = 200;

/// How many lines of a server's own may come before its first request.
const MAX_NOISE: usize = 20_000;

/// What was read, and what was left out.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    /// The format, and the fields that were used.
    pub format: String,
    /// Whether Hitlane has written it.
    #[serde(skip)]
    pub is_own: bool,
    /// GET and HEAD requests.
    pub requests: u64,
    /// Requests with other methods, which no cache answers.
    pub other_methods: u64,
    /// Lines that could not be read. Blank lines and a table's header do not count.
    pub skipped_lines: u64,
    /// The first of them.
    pub first_skipped: Option<Skipped>,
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
                        parser => matches!(parser, Parser::Json(_) | Parser::Own(_)),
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
        summary.is_own = matches!(detected.parser, Parser::Own(_));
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
                Ok(mut facts) => {
                    if let Body::Part(range) = &mut facts.body {
                        *range = Range::find(&self.line.text);
                    }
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
        self.is_own |= other.is_own;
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
