//! Several logs as one, in the order of their times.

use std::{cmp::Reverse, collections::BinaryHeap};

use hitlane_logs::{Entry, Facts, Log, Summary};

use super::Error;

/// Logs that have no times follow each other in the order given.
pub(super) struct Merge<'a> {
    logs: Vec<(String, Log<'a>)>,
    /// The time of each log's next request, and its place.
    heads: BinaryHeap<Reverse<(u64, usize)>>,
    /// The logs that have to be read on, each with its last time.
    behind: Vec<(u64, usize)>,
}

impl<'a> Merge<'a> {
    pub fn new(logs: Vec<(String, Log<'a>)>) -> Self {
        Self {
            behind: (0..logs.len()).map(|place| (0, place)).collect(),
            heads: BinaryHeap::new(),
            logs,
        }
    }

    pub fn next(&mut self) -> Result<Option<(&Entry, Facts)>, Error> {
        let is_alone = self.logs.len() == 1;
        while let Some((last, place)) = self.behind.pop() {
            let (name, log) = &mut self.logs[place];
            match log.next_entry().map(|entry| entry.is_some()) {
                Ok(true) => {
                    let time = log.current().and_then(|(_, facts)| facts.time);
                    self.heads.push(Reverse((time.unwrap_or(last), place)));
                }
                Err(error) if is_alone => return Err(error.into()),
                Ok(false) | Err(hitlane_logs::Error::NoRequests(_)) => {}
                Err(error) => return Err(Error::InFile(name.clone(), error)),
            }
        }
        let Some(Reverse((time, place))) = self.heads.pop() else {
            return match self.summary() {
                Summary {
                    requests: 0,
                    first_skipped,
                    ..
                } => Err(hitlane_logs::Error::NoRequests(first_skipped).into()),
                _ => Ok(None),
            };
        };
        self.behind.push((time, place));
        Ok(self.logs[place].1.current())
    }

    pub fn summary(&self) -> Summary {
        let mut summary = Summary::default();
        self.logs
            .iter()
            .for_each(|(_, log)| summary.add(log.summary()));
        summary
    }
}
