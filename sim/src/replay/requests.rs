//! From a log's entries to what the simulated pools are asked.

use std::sync::Arc;

use hitlane_routing::Key;
use hitlane_routing::key::KeyRule;
use hitlane_routing::settings::KeySettings;

use super::log::Log;
use super::sizes::Sizes;
use super::{Capacity, Caveat, Error, Setup};

/// Requests handed to the threads at a time.
const BATCH: usize = 8192;

#[derive(Clone, Copy)]
pub(super) struct Request {
    pub key: Key,
    /// What caches store it under. They ignore what the pool's key does, but know nothing of groups.
    pub stored_as: u64,
    /// What it takes of a cache's capacity.
    pub cost: u64,
    pub bytes: u64,
}

pub(super) struct Requests {
    rule: KeyRule,
    /// The rule without its group, if it has one.
    ungrouped: Option<KeyRule>,
    /// For caches that are sized in bytes.
    sizes: Option<Sizes>,
}

impl Requests {
    pub fn new(setup: &Setup) -> Result<Self, Error> {
        let key = &setup.settings.key;
        let ungrouped = key.group.is_some().then(|| KeySettings {
            group: None,
            ..key.clone()
        });
        Ok(Self {
            rule: KeyRule::new(key)?,
            ungrouped: ungrouped.as_ref().map(KeyRule::new).transpose()?,
            sizes: match setup.cache {
                Capacity::Objects(_) => None,
                Capacity::Bytes(capacity) => Some(Sizes::new(capacity)),
            },
        })
    }

    /// Empty at the end of the log.
    pub fn next_batch(&mut self, log: &mut Log<'_>) -> Result<Arc<[Request]>, Error> {
        let no_headers = http::HeaderMap::new();
        let mut batch = Vec::with_capacity(BATCH);
        while batch.len() < BATCH
            && let Some((entry, body)) = log.next_with_body()?
        {
            let key_by =
                |rule: &KeyRule| rule.key(entry.host.as_bytes(), &entry.target, &no_headers);
            let key = key_by(&self.rule);
            let stored_as = self.ungrouped.as_ref().map_or(key, key_by).content;
            let cost = match &mut self.sizes {
                Some(sizes) => sizes.cost(stored_as, entry.size.ok_or(Error::NoSizes)?, body),
                None => 1,
            };
            batch.push(Request {
                key,
                stored_as,
                cost,
                bytes: entry.size.unwrap_or(0),
            });
        }
        Ok(batch.into())
    }

    /// What only the whole log shows of its sizes.
    pub fn finish(self) -> Result<Option<Caveat>, Error> {
        match self.sizes {
            Some(sizes) if sizes.are_missing() => Err(Error::NoSizes),
            sizes => Ok(sizes.and_then(|sizes| sizes.caveat())),
        }
    }
}
