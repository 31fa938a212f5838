//! Finds out that clients are suffering, and the likely cause.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::report::Responses;
use crate::{Millis, TrafficReport};

/// The seconds that the error ratio covers.
const WINDOW: u64 = 30;

/// Those that the cause is found from. A cause also stands for this long.
const LATELY: u64 = 10;

/// An outage begins at this error ratio, and ends below half of it.
const TOO_MANY: f64 = 0.05;

/// One failed request, or one bad moment, is no outage.
const FEWEST_ERRORS: u64 = 3;
const FEWEST_SECONDS: usize = 5;

/// The likely cause of an outage.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outage {
    /// No member is in service.
    NoMember,
    /// The proxies have refused most of the requests that failed.
    Overload,
    /// Most clients have ejected these members.
    Ejected(BTreeSet<String>),
    /// Nearly all errors are this member's, and others serve.
    Member(String),
    /// Members fail alike.
    Origin,
}

/// How a pool's clients fare.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Service {
    /// The share of requests that got a 5xx in the last 30 seconds, if there were any.
    pub error_ratio: Option<f64>,
    /// Set while they suffer.
    pub outage: Option<Outage>,
    /// Whether reports have been heard for long enough to end an outage that an earlier leader found.
    pub is_certain: bool,
    /// The members that most busy clients have ejected for some seconds.
    pub ejected: BTreeSet<String>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Member {
    requests: u64,
    faults: u64,
    /// The reports that have it ejected.
    ejections: u64,
}

#[derive(Debug, Default)]
struct Second {
    number: u64,
    responses: Responses,
    /// Those of clients with traffic.
    reports: u64,
    members: BTreeMap<String, Member>,
}

#[derive(Debug, Default)]
pub(super) struct Outages {
    /// Only those that had traffic.
    seconds: VecDeque<Second>,
    /// The members in service. Other names are not kept, which bounds the tables.
    serving: BTreeSet<String>,
    started: Option<u64>,
    /// With the second in which its cause was named.
    outage: Option<(Outage, u64)>,
}

impl Outages {
    pub(super) fn record(&mut self, report: &TrafficReport, now: Millis) {
        let number = now / 1000;
        if report.responses.total == 0 {
            return;
        }
        self.forget_before(number);
        if self.seconds.back().is_none_or(|it| it.number < number) {
            self.seconds.push_back(Second {
                number,
                ..Second::default()
            });
        }
        let Some(second) = self.seconds.back_mut() else {
            return;
        };
        second.responses.add(&report.responses);
        second.reports += 1;
        let members = report.members.iter();
        for member in members.filter(|it| self.serving.contains(&it.name)) {
            let sum = second.members.entry(member.name.clone()).or_default();
            sum.requests += member.counts.requests;
            sum.faults += member.counts.server_errors + member.counts.errors;
        }
        let ejected = report
            .ejected
            .iter()
            .filter(|it| self.serving.contains(*it));
        for name in ejected.collect::<BTreeSet<_>>() {
            second.members.entry(name.clone()).or_default().ejections += 1;
        }
    }

    fn forget_before(&mut self, now: u64) {
        self.seconds.retain(|it| it.number.abs_diff(now) < WINDOW);
    }

    pub(super) fn judge(&mut self, serving: BTreeSet<String>, now: Millis) -> Service {
        let now = now / 1000;
        self.serving = serving;
        self.forget_before(now);
        let all = sum(self.seconds.iter());
        let ratio = all.responses.error_ratio();
        let is_bad = |it: &Second| it.responses.error_ratio() >= Some(TOO_MANY);
        let suffers = match self.outage {
            Some(_) => ratio >= Some(TOO_MANY / 2.0),
            None => {
                ratio >= Some(TOO_MANY)
                    && all.responses.errors >= FEWEST_ERRORS
                    && self.lasting(is_bad, now) >= FEWEST_SECONDS
            }
        };
        let lately = sum(self.seconds.iter().filter(|it| it.number + LATELY > now));
        // The tail of an outage would name another cause.
        let goes_on = is_bad(&lately) && self.seconds.back().is_some_and(is_bad);
        self.outage = match self.outage.take() {
            _ if !suffers => None,
            Some(known) if known.1 + LATELY > now || !goes_on => Some(known),
            _ if is_bad(&lately) => Some((self.cause(&lately), now)),
            _ => Some((self.cause(&all), now)),
        };
        let has_lasted = |name: &String| {
            let is_out = |it: &Second| it.members.get(name).is_some_and(|it| it.ejections > 0);
            self.lasting(is_out, now) >= LATELY as usize
        };
        Service {
            error_ratio: ratio,
            outage: self.outage.clone().map(|it| it.0),
            ejected: self.ejected(&lately).filter(has_lasted).collect(),
            is_certain: *self.started.get_or_insert(now) + WINDOW <= now,
        }
    }

    /// For how many seconds `test` has held. One with no traffic is like the last that had some.
    fn lasting(&self, test: impl Fn(&Second) -> bool, now: u64) -> usize {
        let ends = self.seconds.iter().skip(1).map(|it| it.number).chain([now]);
        let spans = self.seconds.iter().zip(ends).filter(|it| test(it.0));
        spans
            .map(|(it, end)| end.saturating_sub(it.number) as usize)
            .sum()
    }

    fn ejected(&self, sum: &Second) -> impl Iterator<Item = String> {
        let members = sum.members.iter().filter(|it| self.serving.contains(it.0));
        let most = members.filter(|it| 2 * it.1.ejections > sum.reports);
        most.map(|it| it.0.clone())
    }

    fn cause(&self, sum: &Second) -> Outage {
        let ejected: BTreeSet<_> = self.ejected(sum).collect();
        let faults: u64 = sum.members.values().map(|it| it.faults).sum();
        let others_serve = |name: &String| {
            let mut others = sum.members.iter().filter(|it| it.0 != name);
            others.any(|it| it.1.requests > it.1.faults)
        };
        let mut members = sum.members.iter();
        let alone = members.find(|(name, it)| 10 * it.faults > 9 * faults && others_serve(name));
        match alone {
            _ if self.serving.is_empty() => Outage::NoMember,
            _ if 2 * sum.responses.shed > sum.responses.errors => Outage::Overload,
            _ if !ejected.is_empty() => Outage::Ejected(ejected),
            Some((name, _)) => Outage::Member(name.clone()),
            None => Outage::Origin,
        }
    }
}

fn sum<'a>(seconds: impl Iterator<Item = &'a Second>) -> Second {
    let mut all = Second::default();
    for second in seconds {
        all.responses.add(&second.responses);
        all.reports += second.reports;
        for (name, member) in &second.members {
            let sum = all.members.entry(name.clone()).or_default();
            sum.requests += member.requests;
            sum.faults += member.faults;
            sum.ejections += member.ejections;
        }
    }
    all
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Counts, report::MemberReport};

    /// Three members get `each` requests, of which these fail.
    fn report(each: u64, failing: [u64; 3], ejected: &[&str]) -> TrafficReport {
        let member = |(name, server_errors): (&str, u64)| MemberReport {
            name: name.into(),
            counts: Counts {
                requests: each,
                server_errors,
                ..Counts::default()
            },
        };
        TrafficReport {
            members: ["a", "b", "c"]
                .into_iter()
                .zip(failing)
                .map(member)
                .collect(),
            responses: Responses {
                total: 3 * each,
                errors: failing.iter().sum(),
                shed: 0,
            },
            ejected: ejected.iter().map(|&it| it.into()).collect(),
            ..TrafficReport::default()
        }
    }

    /// Each change of the outage in two minutes, with its second.
    fn changes(at: impl Fn(u64) -> TrafficReport) -> Vec<(u64, Option<Outage>)> {
        let mut outages = Outages::default();
        let mut all = Vec::from_iter((0..120).map(|second| {
            outages.record(&at(second), second * 1000);
            let serving = ["a", "b", "c"].map(String::from).into();
            (second, outages.judge(serving, second * 1000).outage)
        }));
        all.dedup_by(|a, b| a.1 == b.1);
        all.split_off(1)
    }

    fn during(seconds: std::ops::Range<u64>, bad: TrafficReport) -> Vec<(u64, Option<Outage>)> {
        changes(|it| match seconds.contains(&it) {
            true => bad.clone(),
            false => report(100, [0; 3], &[]),
        })
    }

    #[test]
    fn names_the_cause_within_seconds_and_ends_when_the_errors_have() {
        let mut shed = report(100, [0; 3], &[]);
        (shed.responses.errors, shed.responses.shed) = (90, 90);
        let two = Outage::Ejected(["a".into(), "b".into()].into());
        for (bad, cause) in [
            (report(100, [74; 3], &[]), Outage::Origin),
            (report(100, [0, 95, 1], &[]), Outage::Member("b".into())),
            (report(100, [0, 0, 90], &["a", "b", "stranger"]), two),
            (shed, Outage::Overload),
        ] {
            let [(began, named), (ended, None)] = &during(30..70, bad)[..] else {
                panic!("{cause:?} has flapped, or has not shown");
            };
            assert_eq!((*began, named), (35, &Some(cause)));
            assert!((70..=100).contains(ended), "{ended}");
        }
    }

    #[test]
    fn a_bad_moment_and_a_few_errors_are_no_outage() {
        assert_eq!(during(30..34, report(100, [100; 3], &[])), []);
        assert_eq!(during(0..120, report(100, [4; 3], &[])), []);
        assert_eq!(
            changes(|it| report(u64::from(it == 9), [u64::from(it == 9), 0, 0], &[])),
            []
        );
    }

    #[test]
    fn errors_that_come_and_go_are_one_outage() {
        let near_the_limit = changes(|it| report(100, [[3, 8][it as usize / 20 % 2]; 3], &[]));
        let in_bursts = changes(|it| report(100, [[0, 90][it as usize / 12 % 2]; 3], &[]));
        for changes in [near_the_limit, in_bursts] {
            assert!(
                matches!(changes[..], [(_, Some(Outage::Origin))]),
                "{changes:?}"
            );
        }
    }

    #[test]
    fn a_quiet_pool_whose_every_request_fails_has_an_outage() {
        let each = |second: u64| u64::from(second % 10 == 1);
        let changes = changes(|it| report(each(it), [each(it); 3], &[]));
        assert_eq!(changes, [(6, Some(Outage::Origin))]);
    }
}
