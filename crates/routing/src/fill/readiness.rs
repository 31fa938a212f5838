//! Which members can fill, and for how long former owners are worth asking.

use std::collections::HashMap;

use super::{Ability, AgentReport, MAX_LISTED_UNAVAILABLE, Unavailable};
use crate::{Address, MemberSpec, Millis, Plan, TrafficReport};

/// An agent's word lasts for this long, and a member gets as long to have one. It is more than the
/// longest wait between reports.
const CHECK_LASTS: Millis = 15_000;

/// Former owners are judged over at least this time, and this many searches.
const PERIOD: Millis = 60_000;
const SAMPLE: u64 = 100;

/// They are dropped once they have less than one in this many of the objects asked of them.
const WORTHWHILE: u64 = 200;

/// A quiet pool is judged after this long, on whatever searches it had.
const LONGEST_PERIOD: Millis = 3_600_000;

#[derive(Debug)]
struct Member {
    address: Option<Address>,
    /// When it was last seen down, or first seen at this address.
    since: Millis,
    /// What its agent last said, and when.
    checked: Option<(AgentReport, Millis)>,
}

#[derive(Debug, Default)]
pub(crate) struct Readiness {
    /// Empty while the pool has no fill.
    members: HashMap<String, Member>,
    /// Until when the pool is taken to have clients that give no hints.
    unhinted_until: Millis,
    /// The step of the plan that is being judged, and since when.
    period: Option<(u64, Millis)>,
    searches: u64,
    finds: u64,
}

impl Readiness {
    pub(crate) fn record_agent(&mut self, reports: &[AgentReport], now: Millis) {
        for report in reports {
            if let Some(member) = self.members.get_mut(&report.member) {
                member.checked = Some((report.clone(), now));
            }
        }
    }

    pub(crate) fn record(&mut self, report: &TrafficReport, now: Millis) {
        let has_traffic = report.members.iter().any(|it| it.counts.requests > 0);
        if has_traffic && !report.fill.gives_hints && !self.members.is_empty() {
            self.unhinted_until = now.saturating_add(CHECK_LASTS);
        }
        self.searches = self.searches.saturating_add(report.fill.searches);
        self.finds = self.finds.saturating_add(report.fill.finds);
    }

    /// Brings the stored plan's list of unavailable members up to date, and drops its former lines once they are spent.
    pub(crate) fn update(&mut self, plan: &mut Plan, specs: &[MemberSpec], now: Millis) {
        let mut before = std::mem::take(&mut self.members);
        let listed = std::mem::take(&mut plan.fill.unavailable);
        for spec in specs {
            let known = before.remove(&spec.name);
            // What an earlier leader found stands until there is news.
            let inherited = listed.get(&spec.name).copied();
            let is_elsewhere = known.as_ref().is_some_and(|it| it.address != spec.address);
            let mut member = known.filter(|_| !is_elsewhere).unwrap_or(Member {
                address: spec.address.clone(),
                since: now,
                checked: None,
            });
            (member.checked).take_if(|(_, at)| now.saturating_sub(*at) > CHECK_LASTS);
            let reason = match member.checked.as_ref().map(|it| it.0.ability) {
                _ if !spec.is_up() => {
                    member.since = now;
                    None
                }
                Some(Ability::Unable(_)) => Some(Unavailable::Configuration),
                Some(_) => None,
                None if now.saturating_sub(member.since) > CHECK_LASTS => Some(Unavailable::Agent),
                None => inherited.filter(|_| !is_elsewhere),
            };
            if let Some(reason) =
                reason.filter(|_| plan.fill.unavailable.len() < MAX_LISTED_UNAVAILABLE)
            {
                plan.fill.unavailable.insert(spec.name.clone(), reason);
            }
            self.members.insert(spec.name.clone(), member);
        }
        if self.are_former_owners_spent(plan.step, now) {
            plan.fill.former_lines.clear();
        }
    }

    fn are_former_owners_spent(&mut self, step: u64, now: Millis) -> bool {
        let age = (self.period.filter(|&(judged, _)| judged == step))
            .map(|(_, since)| now.saturating_sub(since));
        let is_due = |age| age >= LONGEST_PERIOD || (age >= PERIOD && self.searches >= SAMPLE);
        if age.is_some_and(|age| !is_due(age)) {
            return false;
        }
        let are_spent = age.is_some() && self.finds.saturating_mul(WORTHWHILE) <= self.searches;
        self.period = Some((step, now));
        self.searches = 0;
        self.finds = 0;
        are_spent
    }

    /// What a member's agent has lately said.
    pub(crate) fn report(&self, name: &str) -> Option<&AgentReport> {
        Some(&self.members.get(name)?.checked.as_ref()?.0)
    }

    /// Whether a member has shown that it fills.
    pub(crate) fn is_able(&self, name: &str) -> bool {
        self.report(name).map(|it| it.ability) == Some(Ability::Proven)
    }

    /// Whether a key that moves can be filled, whoever asks for it and whoever in service has it.
    pub(crate) fn covers(&self, plan: &Plan, specs: &[MemberSpec], now: Millis) -> bool {
        let unable = (specs.iter()).filter(|spec| spec.is_up() && !self.is_able(&spec.name));
        let unable: std::collections::HashSet<_> = unable.map(|spec| &spec.name).collect();
        now >= self.unhinted_until
            && (plan.members.iter()).all(|it| it.serving.is_empty() || !unable.contains(&it.name))
    }
}
