//! The access log of Hitlane's own sidecars and gateways, as text or as JSON.

use serde::Deserialize;

use crate::entry::{Parts, Reject};
use crate::layouts::is_iso_time;

const MARK: &str = " request pool=";

/// The last line that was read.
#[derive(Default)]
pub(super) struct Own {
    record: Record,
    status: String,
    bytes: Option<String>,
}

#[derive(Default, Deserialize)]
struct Record {
    #[serde(rename = "pool")]
    _pool: String,
    timestamp: String,
    method: String,
    host: String,
    target: String,
    status: u16,
    #[serde(default)]
    result: String,
    bytes: Option<u64>,
}

fn text(line: &str) -> Option<Record> {
    let (before, rest) = line.split_once(MARK)?;
    let (method, rest) = rest.split_once(" method=\"")?.1.split_once("\" host=\"")?;
    let (host, rest) = rest.split_once("\" target=\"")?;
    let (target, rest) = rest.split_once("\" status=")?;
    let field = |name| {
        Some(
            rest.split(' ')
                .find_map(|it| it.strip_prefix(name))?
                .trim_matches('"'),
        )
    };
    Some(Record {
        _pool: String::new(),
        timestamp: before.split(' ').rfind(|it| is_iso_time(it))?.into(),
        method: method.into(),
        host: host.into(),
        target: target.into(),
        status: rest.split(' ').next()?.parse().ok()?,
        result: field("result=").unwrap_or_default().into(),
        bytes: field("bytes=").and_then(|it| it.parse().ok()),
    })
}

fn read(line: &str) -> Option<Record> {
    text(line.trim()).or_else(|| serde_json::from_str(&line[line.find('{')?..]).ok())
}

pub(super) fn matches(line: &str) -> bool {
    read(line).is_some()
}

impl Own {
    pub fn split(&mut self, line: &str) -> Result<Parts<'_>, Reject> {
        self.record = read(line).ok_or(Reject::Unreadable("it is no request"))?;
        self.status = self.record.status.to_string();
        self.bytes = self.record.bytes.map(|it| it.to_string());
        Ok(Parts {
            target: &self.record.target,
            host: &self.record.host,
            method: &self.record.method,
            size: self.bytes.as_deref(),
            status: &self.status,
            time: &self.record.timestamp,
            cache_status: match &*self.record.result {
                "fill" => "hit",
                "uncacheable" => "pass",
                result => result,
            },
            ..Parts::default()
        })
    }
}
