//! The purges that wait for the operator, as lines of JSON. A damaged line costs only its own purge.

use base64::{Engine, engine::general_purpose::STANDARD};
use hitlane_routing::{Millis, purge::MAX_REQUEST, purge::PurgeRecord};
use serde::{Deserialize, Serialize};

use super::files::{StateFile, now};

#[derive(Serialize, Deserialize)]
struct Line {
    /// When it was first sent.
    at: Millis,
    authorized: bool,
    settled: Vec<u64>,
    request: String,
}

/// Each starts a line as well as ends it, since a full disk may have cut the last short.
pub(crate) fn encode(purges: &[PurgeRecord]) -> Vec<u8> {
    let lines = purges.iter().map(|purge| {
        let line = Line {
            at: now().saturating_sub(purge.age),
            authorized: purge.is_authorized,
            settled: purge.settled.clone(),
            request: STANDARD.encode(&purge.request),
        };
        format!("\n{}\n", serde_json::to_string(&line).unwrap_or_default())
    });
    lines.collect::<String>().into()
}

pub(crate) async fn read(file: &StateFile) -> Vec<PurgeRecord> {
    let bytes = file.read().await.unwrap_or_default();
    let lines = bytes.split(|&it| it == b'\n').filter(|it| !it.is_empty());
    let purges = Vec::from_iter(lines.clone().filter_map(decode));
    if let damaged @ 1.. = lines.count() - purges.len() {
        tracing::warn!(path = %file.path.display(), damaged, "some stored purges cannot be read");
    }
    purges
}

fn decode(line: &[u8]) -> Option<PurgeRecord> {
    let mut line: Line = serde_json::from_slice(line).ok()?;
    let request = STANDARD.decode(line.request).ok()?;
    line.settled.sort_unstable();
    (request.len() <= MAX_REQUEST).then(|| PurgeRecord {
        request: request.into(),
        is_authorized: line.authorized,
        settled: line.settled,
        age: now().saturating_sub(line.at),
    })
}
