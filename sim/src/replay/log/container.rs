//! Taking off what container runtimes and their tools put around each line of a server's log.

use std::borrow::Cow;

use serde::Deserialize;

use super::json::{self, Json};
use super::lines::Line;
use super::{Error, Format, Options, UrlFields, access};

/// What is around every line.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wrapping {
    None,
    /// See [`without_prefix`].
    Prefix,
    /// The files of Docker's `json-file` driver: `{"log":"LINE\n","stream":...}`.
    Docker,
}

#[derive(Deserialize)]
struct Record<'a> {
    #[serde(borrow)]
    log: Cow<'a, str>,
}

impl Wrapping {
    pub fn detect(sample: &[Line], options: &Options) -> Self {
        if matches!(options.format, Some(Format::Csv | Format::Keys)) {
            return Self::None;
        }
        let texts = || sample.iter().map(|line| line.text.as_str());
        // A log shipper may keep the raw line beside the fields that it parsed, and those are better.
        let has_no_key = || {
            matches!(
                Json::detect(sample, options, &UrlFields::default()),
                Err(Error::NoField {
                    flag: "--key-field",
                    ..
                })
            )
        };
        // A time at the start of a line is also how many tables begin, so what follows decides.
        let is_prefixed = |line: &str| {
            let rest = without_prefix(line);
            rest.len() < line.len() && (access::matches(rest) || json::matches(rest))
        };
        if texts().filter_map(record).count() * 2 > sample.len() && has_no_key() {
            Self::Docker
        } else if texts().any(is_prefixed) {
            Self::Prefix
        } else {
            Self::None
        }
    }

    /// Leaves what the server wrote. False if that is blank.
    pub fn remove(self, line: &mut Line) -> bool {
        match self {
            Self::None => return true,
            Self::Prefix => {
                let length = line.text.len() - without_prefix(&line.text).len();
                line.text.drain(..length);
            }
            Self::Docker => {
                if let Some(inner) = record(&line.text) {
                    line.text = inner.into_owned();
                    line.text
                        .truncate(line.text.trim_end_matches(['\r', '\n']).len());
                }
            }
        }
        !line.text.trim_start().is_empty()
    }

    /// The end of the format's description.
    pub fn describe(self) -> &'static str {
        match self {
            Self::None | Self::Prefix => "",
            Self::Docker => " in Docker's JSON",
        }
    }
}

fn record(line: &str) -> Option<Cow<'_, str>> {
    let line = Some(line).filter(|line| line.trim_start().starts_with('{'))?;
    Some(serde_json::from_str::<Record<'_>>(line).ok()?.log)
}

/// Drops, in this order: the source (`[pod/NAME/CONTAINER]` from kubectl, `NAME |` from Compose), the
/// time of `--timestamps`, and the `stdout F` that follows it in a node's own files.
fn without_prefix(line: &str) -> &str {
    let (first, rest) = word(line);
    let line = match word(rest.trim_start()) {
        _ if first.starts_with("[pod/") => rest,
        ("|", rest) => rest,
        _ => line,
    };
    let (time, rest) = word(line);
    if !matches!(
        time.as_bytes(),
        [b'0'..=b'9', _, _, _, b'-', _, _, b'-', _, _, b'T', ..]
    ) {
        return line;
    }
    match word(rest) {
        ("stdout" | "stderr", tagged) => word(tagged).1,
        _ => rest,
    }
}

fn word(text: &str) -> (&str, &str) {
    text.split_once(' ').unwrap_or((text, ""))
}
