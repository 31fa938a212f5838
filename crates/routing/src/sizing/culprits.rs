//! The causes of requests to the origin, and the count of those that a user can mend.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The most names that are kept for one cause.
const MAX_NAMES: usize = 32;

/// Why a request has gone to the origin, as far as one client can tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Cause {
    /// The same object was fetched with other query parameters.
    Parameter,
    /// It was fetched under another host name.
    Host,
    /// It was fetched for other values of the headers in `Vary`.
    Vary,
    /// The request's cookies have kept it from the cache.
    Cookie,
    /// `Set-Cookie` has kept a response out of the cache that is the same for all.
    SetCookie,
    /// Its lifetime has ended.
    Expired,
    /// It is new, or has been evicted.
    Absent,
    /// The response may not be stored.
    Uncacheable,
    /// The response is a 5xx.
    Error,
    /// It is no read.
    Write,
}

/// The requests that one cause has cost.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blame {
    /// How many.
    pub requests: u64,
    /// Those with each parameter, cookie or header. Values are never kept.
    pub names: BTreeMap<String, u64>,
}

/// By the causes that a user can mend.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Culprits(pub BTreeMap<Cause, Blame>);

/// Whether it is short and plain. Anything else may be a secret, or be meant for a terminal.
pub(super) fn is_name(text: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.[]".contains(&byte);
    (1..=40).contains(&text.len()) && text.bytes().all(is_plain)
}

impl Blame {
    /// A new name takes from the others when there is no room, so the frequent ones stay.
    fn add_name(&mut self, name: &str, count: u64) {
        if let Some(known) = self.names.get_mut(name) {
            *known = known.saturating_add(count);
        } else if self.names.len() >= MAX_NAMES {
            self.names.retain(|_, known| {
                *known = known.saturating_sub(count);
                *known > 0
            });
        } else if is_name(name) {
            self.names.insert(name.into(), count);
        }
    }
}

impl Culprits {
    /// Whether nothing is blamed.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn blame<'a>(
        &mut self,
        cause: Cause,
        names: impl Iterator<Item = &'a str>,
    ) -> Cause {
        let blame = self.0.entry(cause).or_default();
        blame.requests += 1;
        names.take(MAX_NAMES).for_each(|it| blame.add_name(it, 1));
        cause
    }

    /// No cause of `other` counts for more than its client's `requests`.
    pub(super) fn add(&mut self, other: &Self, requests: u64) {
        for (&cause, more) in other.0.range(..=Cause::SetCookie) {
            let blame = self.0.entry(cause).or_default();
            blame.requests = blame.requests.saturating_add(more.requests.min(requests));
            for (name, &count) in more.names.iter().take(MAX_NAMES) {
                blame.add_name(name, count.min(requests));
            }
        }
    }
}
