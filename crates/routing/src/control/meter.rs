//! Turns reports into rates.
//!
//! Reports do not keep time with the operator's slots, so a sum over one slot would count a client
//! twice in some and not at all in others. Each client's last report stands until its next instead.

use std::collections::BTreeMap;

use crate::{MAX_REPORT_INTERVAL, Millis, TrafficReport, hash, millis};

/// The most (client, member, class) rates held: about 30 MiB. Later clients go uncounted.
const MAX_ENTRIES: usize = 500_000;

/// Traffic, per second.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Rates {
    pub sent: f64,
    pub answered: f64,
    pub hits: f64,
    pub misses: f64,
    /// Seconds of waiting a second, which by Little's law is the mean number of requests in flight.
    pub waiting: f64,
}

impl Rates {
    pub fn add(&mut self, other: &Self) {
        self.sent += other.sent;
        self.answered += other.answered;
        self.hits += other.hits;
        self.misses += other.misses;
        self.waiting += other.waiting;
    }
}

/// The traffic of one zone's clients. Each list has an entry for each member asked about.
#[derive(Clone, Debug)]
pub(crate) struct ZoneRates {
    /// All classes together: `answered` and `waiting`.
    pub members: Vec<Rates>,
    /// Each class with traffic: all but `waiting`.
    pub classes: BTreeMap<u8, Vec<Rates>>,
}

#[derive(Debug)]
struct Latest {
    at: Millis,
    span: Millis,
    zone: Option<String>,
    /// By the hash of the member's name, and by class or for all of them.
    rates: Vec<(u64, Option<u8>, Rates)>,
}

#[derive(Debug, Default)]
pub(super) struct Meter {
    /// Ordered, so that sums come out the same in every run.
    clients: BTreeMap<String, Latest>,
    entries: usize,
}

fn tag(name: &str) -> u64 {
    hash::bytes(name.as_bytes(), 0)
}

impl Meter {
    /// `interval` is how often clients are asked to report. A shorter gap means that the last
    /// report was late, not that this one covers less.
    pub fn record(&mut self, client: &str, report: &TrafficReport, interval: Millis, now: Millis) {
        let gap = self
            .remove(client)
            .map_or(0, |last| now.saturating_sub(last));
        let span = gap.min(millis(MAX_REPORT_INTERVAL)).max(interval);
        let entries = report.members.len() + report.flows.len();
        if self.entries + entries >= MAX_ENTRIES {
            return;
        }
        let rate = |count: u64| count as f64 * 1000.0 / span as f64;
        let members = report.members.iter().map(|member| {
            let rates = Rates {
                answered: rate(member.counts.requests),
                waiting: rate(member.counts.latency_micros) / 1e6,
                ..Rates::default()
            };
            (tag(&member.name), None, rates)
        });
        let flows = report.flows.iter().map(|flow| {
            let [sent, answered, hits, misses] =
                [flow.sent, flow.answered, flow.hits, flow.misses].map(rate);
            (
                tag(&flow.member),
                Some(flow.class),
                Rates {
                    sent,
                    answered,
                    hits,
                    misses,
                    waiting: 0.0,
                },
            )
        });
        let latest = Latest {
            at: now,
            span,
            zone: report.zone.clone(),
            rates: members.chain(flows).collect(),
        };
        self.entries += entries + 1;
        self.clients.insert(client.to_owned(), latest);
    }

    /// Forgets a client, and says when it last reported.
    pub fn remove(&mut self, client: &str) -> Option<Millis> {
        let latest = self.clients.remove(client)?;
        self.entries -= latest.rates.len() + 1;
        Some(latest.at)
    }

    /// The traffic to `members` now. Zones beyond the `max_zones` busiest count as no zone.
    pub fn read<'a>(
        &mut self,
        members: impl ExactSizeIterator<Item = &'a str>,
        max_zones: usize,
        now: Millis,
    ) -> BTreeMap<Option<String>, ZoneRates> {
        self.clients
            .retain(|_, latest| now.saturating_sub(latest.at) < 3 * latest.span);
        self.entries = self
            .clients
            .values()
            .map(|latest| latest.rates.len() + 1)
            .sum();

        let blank = vec![Rates::default(); members.len()];
        let positions: BTreeMap<u64, usize> = members.map(tag).zip(0..).collect();
        let busiest = self.busiest_zones(max_zones);
        let mut zones = BTreeMap::new();
        for latest in self
            .clients
            .values()
            .filter(|latest| !latest.rates.is_empty())
        {
            let zone = latest
                .zone
                .clone()
                .filter(|zone| busiest.contains(&zone.as_str()));
            let zone = zones.entry(zone).or_insert_with(|| ZoneRates {
                members: blank.clone(),
                classes: BTreeMap::new(),
            });
            for (member, class, rates) in &latest.rates {
                let Some(&position) = positions.get(member) else {
                    continue;
                };
                let list = match class {
                    Some(class) => zone.classes.entry(*class).or_insert_with(|| blank.clone()),
                    None => &mut zone.members,
                };
                list[position].add(rates);
            }
        }
        zones
    }

    fn busiest_zones(&self, count: usize) -> Vec<&str> {
        let mut totals = BTreeMap::<&str, f64>::new();
        for latest in self.clients.values() {
            if let Some(zone) = &latest.zone {
                *totals.entry(zone).or_default() +=
                    latest.rates.iter().map(|entry| entry.2.sent).sum::<f64>();
            }
        }
        let mut totals: Vec<_> = totals.into_iter().collect();
        totals.sort_by(|a, b| b.1.total_cmp(&a.1));
        totals
            .into_iter()
            .take(count)
            .map(|(zone, _)| zone)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::Flow;

    fn report(zone: &str, sent: u64) -> TrafficReport {
        let flow = Flow {
            member: "a".into(),
            sent,
            ..Flow::default()
        };
        TrafficReport {
            zone: Some(zone.into()),
            flows: vec![flow],
            ..TrafficReport::default()
        }
    }

    fn sent(meter: &mut Meter, now: Millis) -> Vec<(Option<String>, f64)> {
        let zones = meter.read(["a"].into_iter(), 2, now).into_iter();
        zones
            .map(|(zone, rates)| (zone, rates.classes[&0][0].sent))
            .collect()
    }

    #[test]
    fn a_rate_stands_between_reports_and_lapses_without_them() {
        let mut meter = Meter::default();
        let steady = [(Some("x".into()), 100.0)];
        meter.record("client", &report("x", 100), 1000, 0);
        meter.record("client", &report("x", 100), 1000, 10);
        assert_eq!(sent(&mut meter, 1500), steady);
        meter.record("client", &report("x", 200), 1000, 2010);
        assert_eq!(sent(&mut meter, 2010), steady);
        assert_eq!(sent(&mut meter, 9000), []);
        assert_eq!(meter.entries, 0);
    }

    #[test]
    fn quiet_zones_past_the_limit_are_counted_together() {
        let mut meter = Meter::default();
        for (zone, sent) in [("w", 1), ("x", 30), ("y", 2), ("z", 40)] {
            meter.record(zone, &report(zone, sent), 1000, 0);
        }
        assert_eq!(
            sent(&mut meter, 0),
            [
                (None, 3.0),
                (Some("x".into()), 30.0),
                (Some("z".into()), 40.0)
            ]
        );
    }
}
