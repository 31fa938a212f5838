//! Who is reporting, and whether their reports can be true.

use std::collections::HashMap;

use crate::report::{GROUPS, MAX_REPORTED_CONTENTS};
use crate::settings::MAX_CLASSES;
use crate::sizing::MAX_SAMPLES;
use crate::table::MAX_MEMBERS;
use crate::table::moves::MAX_PROPOSALS;
use crate::{Counts, MAX_REPORT_INTERVAL, Millis, TrafficReport, millis};

const MAX_CLIENTS: usize = 50_000;

/// Several times what one proxy thread can carry.
const MAX_REQUESTS_PER_MILLI: u64 = 250;

/// 100 Gbit/s.
const MAX_BYTES_PER_MILLI: u64 = 12_500_000;

/// A long download's bytes are all counted when it ends, so a client may save up for 70 s.
const MAX_SAVED_BYTES: u64 = 70_000 * MAX_BYTES_PER_MILLI;

/// The longest that a pool can let an answer take: a day.
const MAX_LATENCY_MICROS: u64 = 86_400_000_000;

const SILENT_FOR_TOO_LONG: Millis = 30_000;

/// A client that returns within an hour has its old group and rate limit. If it were dealt new ones,
/// it could vote in every group by reconnecting.
const REMEMBER: Millis = 3_600_000;
const MAX_DEPARTED: usize = 10_000;

/// Why a report was ignored.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum ReportError {
    /// Its parts are larger than their wholes.
    #[error("its counts contradict each other")]
    Inconsistent,
    /// It claims more than any client can carry.
    #[error("it claims more traffic than one client can carry")]
    Implausible,
    /// The pool has as many clients as it can track.
    #[error("the pool already has {MAX_CLIENTS} clients")]
    TooManyClients,
}

#[derive(Debug)]
struct Client {
    last_report: Millis,
    /// The time that its reports have not yet claimed traffic for, in microseconds.
    unclaimed: u64,
    /// The bytes that it could have carried, and has not claimed.
    saved_bytes: u64,
    group: usize,
}

#[derive(Debug, Default)]
pub(super) struct Clients {
    by_id: HashMap<String, Client>,
    departed: HashMap<String, Client>,
    dealt: usize,
}

impl Clients {
    /// Checks a report, and gives its client's group.
    pub(super) fn admit(
        &mut self,
        id: &str,
        report: &TrafficReport,
        now: Millis,
    ) -> Result<usize, ReportError> {
        let claim = claim(report)?;
        if !self.by_id.contains_key(id) && self.by_id.len() < MAX_CLIENTS {
            let client = self.departed.remove(id).unwrap_or_else(|| {
                self.dealt = (self.dealt + 1) % GROUPS;
                Client {
                    last_report: now,
                    unclaimed: 2_000_000,
                    saved_bytes: MAX_SAVED_BYTES,
                    group: self.dealt,
                }
            });
            self.by_id.insert(id.to_owned(), client);
        }
        let client = self.by_id.get_mut(id).ok_or(ReportError::TooManyClients)?;
        let passed = now.saturating_sub(client.last_report);
        let earn = |held: u64, rate: u64| held.saturating_add(passed.saturating_mul(rate));
        client.last_report = now;
        client.unclaimed = earn(client.unclaimed, 1000).min(millis(MAX_REPORT_INTERVAL) * 1000);
        client.saved_bytes = earn(client.saved_bytes, MAX_BYTES_PER_MILLI).min(MAX_SAVED_BYTES);
        if claim.micros > client.unclaimed || claim.bytes > client.saved_bytes {
            return Err(ReportError::Implausible);
        }
        client.unclaimed -= claim.micros;
        client.saved_bytes -= claim.bytes;
        Ok(client.group)
    }

    pub(super) fn remove(&mut self, id: &str) {
        let Some((id, client)) = self.by_id.remove_entry(id) else {
            return;
        };
        if self.departed.len() >= MAX_DEPARTED {
            // The older half at once, which spreads the cost of the search.
            let mut all: Vec<_> = self.departed.drain().collect();
            all.sort_unstable_by(|(a, x), (b, y)| (y.last_report, a).cmp(&(x.last_report, b)));
            self.departed.extend(all.into_iter().take(MAX_DEPARTED / 2));
        }
        self.departed.insert(id, client);
    }

    pub(super) fn expire(&mut self, now: Millis) {
        let silence = |client: &Client| now.saturating_sub(client.last_report);
        let silent: Vec<_> = (self.by_id.iter())
            .filter(|(_, client)| silence(client) >= SILENT_FOR_TOO_LONG)
            .map(|(id, _)| id.clone())
            .collect();
        silent.iter().for_each(|id| self.remove(id));
        self.departed.retain(|_, client| silence(client) < REMEMBER);
    }

    pub(super) fn len(&self) -> usize {
        self.by_id.len()
    }
}

/// What a report takes from its client's rate limit.
struct Claim {
    /// The least time in which one client could have carried its requests.
    micros: u64,
    bytes: u64,
}

fn claim(report: &TrafficReport) -> Result<Claim, ReportError> {
    let mut total = Counts::default();
    for counts in report.members.iter().map(|member| &member.counts) {
        // Misses are left out, as a client may have learnt only now that earlier responses were some.
        let judged = (counts.hits.saturating_add(counts.fills)).saturating_add(counts.unknown);
        let too_slow = counts.latency_micros > counts.requests.saturating_mul(MAX_LATENCY_MICROS);
        if judged > counts.requests || counts.copy_misses > counts.copies || too_slow {
            return Err(ReportError::Inconsistent);
        }
        total.add(counts);
    }
    if report.proposals.len() > MAX_PROPOSALS
        || report.fill.finds > report.fill.searches
        || report.members.len() > 16 * MAX_MEMBERS
        || report.ejected.len() > MAX_MEMBERS
        || (report.sampled.as_ref()).is_some_and(|it| it.samples.len() > MAX_SAMPLES)
        || report.responses.errors > report.responses.total
        || report.responses.shed > report.responses.errors
    {
        return Err(ReportError::Inconsistent);
    }
    let mut flowed = 0_u64;
    for flow in &report.flows {
        if flow.hits.saturating_add(flow.misses) > flow.answered
            || usize::from(flow.class) > MAX_CLASSES
        {
            return Err(ReportError::Inconsistent);
        }
        flowed = flowed.saturating_add(flow.sent.max(flow.answered).max(1));
    }
    if report.contents.len() > MAX_REPORTED_CONTENTS {
        return Err(ReportError::Inconsistent);
    }
    let readers = report.contents.iter().map(|it| it.readers.max(it.requests));
    let exchanges = total
        .requests
        .max(readers.fold(0, u64::saturating_add))
        .max(flowed)
        .max(total.misses)
        .max(total.copies)
        .max(total.errors)
        .max(total.server_errors)
        .max(report.responses.total)
        .max(report.fill.searches);
    Ok(Claim {
        micros: exchanges.saturating_mul(1000) / MAX_REQUESTS_PER_MILLI,
        bytes: total.bytes,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_departed_are_bounded_in_number_and_in_time() {
        let mut clients = Clients::default();
        for now in 0..=MAX_DEPARTED as Millis {
            let id = now.to_string();
            clients.admit(&id, &TrafficReport::default(), now).unwrap();
            clients.remove(&id);
        }
        assert_eq!(clients.len(), 0);
        assert_eq!(clients.departed.len(), MAX_DEPARTED / 2 + 1);
        assert!(clients.departed.contains_key("9999") && !clients.departed.contains_key("0"));
        clients.expire(2 * REMEMBER);
        assert!(clients.departed.is_empty());
    }
}
