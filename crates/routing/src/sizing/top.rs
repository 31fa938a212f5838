//! The URLs and the prefixes that cost the origin most.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::culprits::{Cause, is_name};
use super::fetch::name;
use crate::key::{parameters, split_target, without_port};

const MAX_ROWS: usize = 256;
const MAX_TEXT: usize = 160;

/// Requests to the origin, by cause.
pub type Costs = BTreeMap<Cause, u64>;

/// What some clients have sent to the origin. It has no value of a query parameter.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Top {
    /// All of the clients' requests meanwhile, hits included.
    pub requests: u64,
    /// Such as `shop.example/list?page=*`.
    pub urls: BTreeMap<String, Costs>,
    /// A host and its first folder.
    pub prefixes: BTreeMap<String, Costs>,
}

fn count(rows: &mut BTreeMap<String, Costs>, mut text: String, cause: Cause, requests: u64) {
    text.truncate(text.floor_char_boundary(MAX_TEXT));
    if rows.len() >= MAX_ROWS && !rows.contains_key(&text) {
        // The cheaper half at once, which spreads the cost of the search.
        let mut totals: Vec<u64> = rows.values().map(|it| it.values().sum()).collect();
        let median = *totals.select_nth_unstable(MAX_ROWS / 2).1;
        rows.retain(|_, it| it.values().sum::<u64>() > median);
    }
    let sum = rows.entry(text).or_default().entry(cause).or_default();
    *sum += requests.min(u32::MAX.into());
}

impl Top {
    /// Takes in one request to the origin.
    pub fn note(&mut self, host: &[u8], target: &str, cause: Cause) {
        let host = String::from_utf8_lossy(without_port(host)).to_ascii_lowercase();
        let (path, query) = split_target(target);
        // Java puts a session's id after a semicolon.
        let path = path.split([';', '#']).next().unwrap_or_default();
        let hide = |pair: &str| match name(pair) {
            Some(name) if is_name(name) => format!("{name}=*"),
            _ => "*".into(),
        };
        let query = Vec::from_iter(parameters(query).take(16).map(hide)).join("&");
        let mark = if query.is_empty() { "" } else { "?" };
        count(
            &mut self.urls,
            format!("{host}{path}{mark}{query}"),
            cause,
            1,
        );
        let folder = path.match_indices('/').nth(1);
        let folder = folder.map_or("/", |(end, _)| &path[..=end]);
        count(&mut self.prefixes, format!("{host}{folder}"), cause, 1);
    }

    /// Adds another client's.
    pub fn add(&mut self, other: Self) {
        self.requests = self.requests.saturating_add(other.requests);
        for (rows, more) in [
            (&mut self.urls, other.urls),
            (&mut self.prefixes, other.prefixes),
        ] {
            for (text, costs) in more {
                for (cause, requests) in costs {
                    count(rows, text.clone(), cause, requests);
                }
            }
        }
    }
}
