//! Why a log cannot be read.

use std::io;

use serde::Serialize;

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

/// The start of a line, safe for a terminal: a log holds whatever clients sent.
pub(crate) fn excerpt(text: &str) -> String {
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
