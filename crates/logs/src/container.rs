//! Taking off what container runtimes, log shippers and their tools put around each line of a server's log.

use serde_json::Value;

use super::json::{self, Json};
use super::layouts::is_iso_time;
use super::lines::Line;
use super::{Format, Options, UrlFields, access};

/// Where Docker, Fluent Bit, Vector, Filebeat, Loki, journald, Splunk and the clouds keep the line.
const RAW_FIELDS: [&str; 11] = [
    "/log",
    "/message",
    "/msg",
    "/line",
    "/MESSAGE",
    "/textPayload",
    "/jsonPayload/message",
    "/event/original",
    "/_raw",
    "/body",
    "/@message",
];

/// What is around every line.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wrapping {
    None,
    /// See [`without_prefix`].
    Prefix,
    /// JSON, with the line in the field at this pointer.
    Record(&'static str),
}

impl Wrapping {
    pub fn detect(sample: &[Line], options: &Options) -> Self {
        if matches!(options.format, Some(Format::Csv | Format::Keys)) {
            return Self::None;
        }
        // A time at the start of a line is also how many tables begin, so what follows decides.
        let is_prefixed = |line: &Line| {
            let rest = without_prefix(&line.text);
            rest.len() < line.text.len() && (access::matches(rest) || json::matches(rest))
        };
        match sample.iter().find_map(|line| raw_field(line, options)) {
            Some(pointer) => Self::Record(pointer),
            None if sample.iter().any(is_prefixed) => Self::Prefix,
            None => Self::None,
        }
    }

    /// Leaves what the server wrote. False if that is blank.
    pub fn remove(self, line: &mut Line) -> bool {
        match self {
            Self::None => return true,
            Self::Prefix => {}
            Self::Record(pointer) => {
                if let Some(inner) = record(&line.text).and_then(|it| text_at(&it, pointer)) {
                    line.text = inner;
                }
            }
        }
        let length = line.text.len() - without_prefix(&line.text).len();
        line.text.drain(..length);
        !line.text.trim_start().is_empty()
    }

    /// The end of the format's description.
    pub fn describe(self) -> String {
        match self {
            Self::None | Self::Prefix => String::new(),
            Self::Record("/log") => " in Docker's JSON".into(),
            Self::Record(pointer) => {
                format!(" in the JSON field \"{}\"", pointer[1..].replace('/', "."))
            }
        }
    }
}

/// The field of a shipper's record that has a request's line. A shipper may keep that beside the fields
/// that it has parsed, and those are better. But a `path` that is not in the line is the log file's own.
fn raw_field(line: &Line, options: &Options) -> Option<&'static str> {
    let key_of = |line: &Line| {
        let sample = std::slice::from_ref(line);
        let (mut json, _) = Json::detect(sample, options, &UrlFields::default()).ok()?;
        Some(json.split(&line.text).ok()?.target.to_owned())
    };
    let record = record(&line.text)?;
    RAW_FIELDS.into_iter().find(|pointer| {
        text_at(&record, pointer).is_some_and(|text| {
            let inner = Line {
                text: without_prefix(&text).into(),
                ..Line::default()
            };
            (key_of(&inner).is_some() || access::matches(&inner.text))
                && key_of(line)
                    .is_none_or(|key| options.key_field.is_none() && !text.contains(&key))
        })
    })
}

fn record(line: &str) -> Option<Value> {
    serde_json::from_str(Some(without_prefix(line)).filter(|it| it.trim_start().starts_with('{'))?)
        .ok()
}

fn text_at(record: &Value, pointer: &str) -> Option<String> {
    let text = record.pointer(pointer)?.as_str()?;
    Some(text.trim_end_matches(['\r', '\n']).to_owned())
}

/// Drops, in this order: the source (`[pod/NAME/CONTAINER]` from kubectl, `NAME |` from Compose), the
/// time of `--timestamps`, and the `stdout F` that follows it in a node's own files. Before a JSON object,
/// it drops any words.
fn without_prefix(line: &str) -> &str {
    if line.trim_start().starts_with("{\"") {
        return line;
    }
    if let Some(start) = line.find(" {\"").filter(|_| line.trim_end().ends_with('}'))
        && !access::matches(&line[..start])
    {
        return &line[start + 1..];
    }
    let (first, rest) = word(line);
    let line = match word(rest.trim_start()) {
        _ if first.starts_with("[pod/") => rest,
        ("|", rest) => rest,
        _ => line,
    };
    let (time, rest) = word(line);
    // A load balancer's own line begins with a time too.
    if !is_iso_time(time) || (!access::matches(rest) && access::matches(line)) {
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
