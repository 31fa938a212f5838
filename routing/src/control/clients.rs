//! Who is reporting, and whether their reports can be true.

use std::collections::HashMap;

use crate::{
    Counts, Millis, Report, millis, report::MAX_REPORT_INTERVAL, settings::MAX_CLASSES,
    table::MAX_MEMBERS,
};

const MAX_CLIENTS: usize = 50_000;

/// Several times what one proxy thread can carry.
const MAX_REQUESTS_PER_MILLI: u64 = 250;

/// 100 Gbit/s.
const MAX_BYTES_PER_MILLI: u64 = 12_500_000;

/// The longest that a pool can let an answer take: a day.
const MAX_LATENCY_MICROS: u64 = 86_400_000_000;

const SILENT_FOR_TOO_LONG: Millis = 30_000;

/// Clients are dealt into this many juries. A judgement that takes the median over the juries
/// cannot be swung by one client.
pub(super) const JURIES: usize = 5;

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
    jury: usize,
}

#[derive(Debug, Default)]
pub(super) struct Clients {
    by_id: HashMap<String, Client>,
    dealt: usize,
}

impl Clients {
    /// Checks a report, and gives its client's jury.
    pub(super) fn admit(
        &mut self,
        id: &str,
        report: &Report,
        now: Millis,
    ) -> Result<usize, ReportError> {
        let needed = least_micros(report)?;
        if !self.by_id.contains_key(id) && self.by_id.len() < MAX_CLIENTS {
            self.dealt = (self.dealt + 1) % JURIES;
            self.by_id.insert(
                id.to_owned(),
                Client {
                    last_report: now,
                    unclaimed: 2_000_000,
                    jury: self.dealt,
                },
            );
        }
        let client = self.by_id.get_mut(id).ok_or(ReportError::TooManyClients)?;
        let earned = now.saturating_sub(client.last_report).saturating_mul(1000);
        client.last_report = now;
        client.unclaimed = client
            .unclaimed
            .saturating_add(earned)
            .min(millis(MAX_REPORT_INTERVAL) * 1000);
        client.unclaimed = client
            .unclaimed
            .checked_sub(needed)
            .ok_or(ReportError::Implausible)?;
        Ok(client.jury)
    }

    pub(super) fn remove(&mut self, id: &str) {
        self.by_id.remove(id);
    }

    pub(super) fn expire(&mut self, now: Millis) {
        self.by_id
            .retain(|_, client| now.saturating_sub(client.last_report) < SILENT_FOR_TOO_LONG);
    }

    pub(super) fn len(&self) -> usize {
        self.by_id.len()
    }
}

/// The least time in which one client could have carried what `report` claims.
fn least_micros(report: &Report) -> Result<u64, ReportError> {
    let mut total = Counts::default();
    for counts in report.members.iter().map(|member| &member.counts) {
        let judged = counts
            .hits
            .saturating_add(counts.misses)
            .saturating_add(counts.unknown);
        let too_slow = counts.latency_micros > counts.requests.saturating_mul(MAX_LATENCY_MICROS);
        if judged > counts.requests || counts.copy_misses > counts.copies || too_slow {
            return Err(ReportError::Inconsistent);
        }
        total.add(counts);
    }
    let band = &report.band;
    if band.incumbent_hits > band.requests || report.members.len() > 16 * MAX_MEMBERS {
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
    let exchanges = total
        .requests
        .max(flowed)
        .max(total.copies)
        .max(total.errors)
        .max(band.requests)
        .max(band.challenger_hits);
    // A long download's bytes are all counted when it ends, so they get a minute's leeway.
    let for_bytes = (total.bytes / MAX_BYTES_PER_MILLI)
        .saturating_sub(60_000)
        .saturating_mul(1000);
    Ok((exchanges.saturating_mul(1000) / MAX_REQUESTS_PER_MILLI).max(for_bytes))
}
