//! A pool's conditions, and the Events that follow from a change of status.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use hitlane_control::purge::{JournalStatus, explain};
use hitlane_crds::{ContentPoolStatus, FieldError, Phase, conditions::*};
use hitlane_routing::control::{Outage, Service, Stats};
use hitlane_routing::fill::{Ability, AgentReport, Problem, Unavailable};
use hitlane_routing::purge::Backlog;
use hitlane_routing::stripes::SliceMismatch;
use hitlane_routing::{MemberSpec, Millis, Plan};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;

use super::listing::listing;
use super::membership::{Membership, NO_SUCH_PORT};
use crate::events::Notice;

/// A condition without its bookkeeping.
#[derive(Clone, Debug, PartialEq)]
pub struct Finding {
    kind: &'static str,
    holds: Option<bool>,
    reason: String,
    message: String,
}

pub fn finding(
    kind: &'static str,
    holds: bool,
    reason: &str,
    message: impl Into<String>,
) -> Finding {
    Finding {
        kind,
        holds: Some(holds),
        reason: reason.into(),
        message: message.into(),
    }
}

/// All that can be said of a pool that has never had a valid spec.
pub fn never_valid(error: &FieldError) -> Vec<Finding> {
    [READY, ACCEPTED]
        .map(|kind| finding(kind, false, "InvalidSpec", error.to_string()))
        .into()
}

pub fn accepted(error: Option<&FieldError>) -> Finding {
    match error {
        None => finding(ACCEPTED, true, "Valid", "The spec is in force."),
        Some(error) => {
            let message = format!("{error}. The last valid spec stays in force.");
            finding(ACCEPTED, false, "InvalidSpec", message)
        }
    }
}

pub fn resolved(membership: &Membership, unanswered: bool) -> Finding {
    match &membership.problem {
        None if unanswered => {
            let message = "Clients send requests, and no member responds to any of them.";
            finding(RESOLVED, false, "NoAnswers", message)
        }
        None => finding(RESOLVED, true, "Resolved", "No member is misconfigured."),
        Some((reason, message)) => finding(RESOLVED, false, reason, message),
    }
}

/// Its messages have no figures, which would have status written in every round.
pub fn healthy(service: &Service, old: &ContentPoolStatus) -> Finding {
    let (reason, cause) = match &service.outage {
        None => {
            return match old.condition(HEALTHY) {
                Some(old) if old.status == "False" && !service.is_certain => {
                    finding(HEALTHY, false, &old.reason, &old.message)
                }
                _ => finding(
                    HEALTHY,
                    true,
                    "FewErrors",
                    "Clients report few errors or none.",
                ),
            };
        }
        Some(Outage::NoMember) => ("NoMember", "no member is in service".into()),
        Some(Outage::Overload) => (
            "Overloaded",
            "sidecars or gateways refuse them, as too many are waiting".into(),
        ),
        Some(Outage::Ejected(names)) => (
            "MembersEjected",
            format!(
                "most sidecars have ejected {}, for not responding or for not reaching the origin",
                listing(names, ", ")
            ),
        ),
        Some(Outage::Member(name)) => (
            "MemberFailing",
            format!("nearly all errors come from {name}, or from a URL that it owns"),
        ),
        Some(Outage::Origin) => (
            "OriginFailing",
            "members fail alike, so the origin is the likely cause".into(),
        ),
    };
    finding(HEALTHY, false, reason, format!("Requests fail: {cause}."))
}

/// One failed request makes a quiet pool `unanswered`, so that changes only the reason, which `kubectl get` shows.
pub fn ready(membership: &Membership, plan: &Plan, unanswered: bool) -> Finding {
    let serving = plan.members.iter().any(|member| !member.serving.is_empty());
    let any_up = membership.entries.values().any(|entry| entry.spec.is_up());
    match &membership.problem {
        Some((NO_SUCH_PORT, message)) if membership.is_port_open != Some(true) => {
            finding(READY, false, NO_SUCH_PORT, message)
        }
        _ if serving && membership.is_port_open == Some(false) => {
            let message = "The pods refuse the operator's connections to spec.port, and no client has had a response.";
            finding(READY, false, "PortClosed", message)
        }
        _ if serving && unanswered => {
            let message = "Every key has an owner, but no member responds to clients.";
            finding(READY, true, "NoAnswers", message)
        }
        _ if serving => finding(READY, true, "Serving", "Every key has an owner."),
        _ if any_up => finding(
            READY,
            false,
            "AllDrained",
            "Every member is drained or has weight 0.",
        ),
        Some((reason, message)) => finding(READY, false, reason, message),
        None if membership.entries.is_empty() => {
            let message = "The pool has no selector, no pod of spec.cache, and no CacheServer with an address.";
            finding(READY, false, "NoServers", message)
        }
        None => finding(READY, false, "NoneReady", "No member is ready."),
    }
}

pub fn settled(plan: &Plan, agents: &BTreeMap<String, AgentReport>) -> Finding {
    let transfer = |name| agents.get(name).and_then(|it| it.transfer);
    let moving = (plan.members.iter())
        .filter(|it| it.pace.is_some() || transfer(&it.name).is_some_and(|it| !it.is_over));
    match listing(moving.map(|member| &member.name), ", ") {
        names if names.is_empty() => finding(SETTLED, true, "Settled", "No handoff is under way."),
        names => finding(
            SETTLED,
            false,
            "HandingOff",
            format!("Keys are moving for {names}."),
        ),
    }
}

/// A member that has left does no harm, so it is only mentioned.
pub fn purged(holds: &JournalStatus) -> Finding {
    let (absent, present): (Vec<_>, Vec<_>) = holds.backlogs.iter().partition(|it| it.1.is_absent);
    let tell = |members: &[(&String, &Backlog)]| {
        let texts = members
            .iter()
            .map(|(name, it)| format!("{name} {}", explain(it)));
        listing(texts, ". ") + "."
    };
    let reason = if present.iter().any(|it| it.1.is_last_resort) {
        "ServingUnpurged"
    } else if present.iter().any(|it| it.1.purges.is_none()) {
        "JournalOverflow"
    } else {
        "HeldBack"
    };
    match &holds.problem {
        Some(problem) => finding(
            PURGED,
            false,
            "NoJournal",
            format!("The operator {problem}."),
        ),
        None if !present.is_empty() => finding(PURGED, false, reason, tell(&present)),
        None if !holds.state.held.is_empty() => finding(
            PURGED,
            false,
            reason,
            "The operator is reading the journal.",
        ),
        None if !absent.is_empty() => finding(PURGED, true, "Purged", tell(&absent)),
        None => finding(PURGED, true, "Purged", "No member owes a purge."),
    }
}

/// A member that has just come up has some seconds to be found able, and leaves `True` as it is.
pub fn fill(
    plan: &Plan,
    members: &[MemberSpec],
    agents: &BTreeMap<String, AgentReport>,
    old: &ContentPoolStatus,
) -> Finding {
    // By problem. `None` is for the members with no agent.
    let mut unable = BTreeMap::<_, Vec<_>>::new();
    for (name, reason) in &plan.fill.unavailable {
        let problem = match (reason, agents.get(name).map(|it| it.ability)) {
            (Unavailable::Agent, _) => None,
            (_, Some(Ability::Unable(problem))) => Some(problem),
            // A new leader has yet to hear why.
            _ => return as_before(FILL, old, "Not every member's agent has reported yet."),
        };
        unable.entry(problem).or_default().push(name);
    }
    let tell =
        |(problem, names): (&Option<Problem>, &Vec<&String>)| match (problem, listing(names, ", "))
        {
            (None, names) => format!("No agent reports on {names}. {AGENT_ADVICE}"),
            (Some(problem), names) => format!("{names} cannot fill: {problem}."),
        };
    if let Some(first) = unable.keys().next() {
        let reason = first.map_or("NoListener", |_| "NotConfigured");
        return finding(
            FILL,
            false,
            reason,
            Vec::from_iter(unable.iter().map(tell)).join(" "),
        );
    }
    let is_able = |member: &MemberSpec| {
        agents
            .get(&member.name)
            .is_some_and(|it| it.ability == Ability::Proven)
    };
    let mut up = members.iter().filter(|member| member.is_up()).peekable();
    let was_true = old.condition(FILL).is_some_and(|old| old.status == "True");
    if up.peek().is_some() && (was_true || up.all(is_able)) {
        return finding(FILL, true, "Configured", "Every member can fill.");
    }
    Finding {
        holds: None,
        ..finding(
            FILL,
            false,
            "Checking",
            "Not every member has shown yet that it fills.",
        )
    }
}

/// `slice_mismatches` is `None` with no evidence. What was known before then stands.
pub fn stripes(
    slice_mismatches: Option<BTreeMap<String, SliceMismatch>>,
    old: &ContentPoolStatus,
) -> Finding {
    let Some(slice_mismatches) = slice_mismatches else {
        return as_before(STRIPES, old, "No client has reported a large object.");
    };
    let reason = match slice_mismatches.values().next() {
        Some(SliceMismatch::WholeObjects) => "WholeObjects",
        Some(SliceMismatch::Mixed) => "MixedStripes",
        _ => "OtherSize",
    };
    let texts = slice_mismatches
        .iter()
        .map(|(name, it)| format!("{name} {it}"));
    match listing(texts, ". ") {
        text if text.is_empty() => finding(
            STRIPES,
            true,
            "Striped",
            "No member is found to store anything but stripes.",
        ),
        text => finding(STRIPES, false, reason, format!("{text}. {STRIPES_ADVICE}")),
    }
}

/// With no evidence, as after a change of leader, what was known before stands.
pub fn hit_signal(
    stats: &Stats,
    signal: &hitlane_routing::settings::Signal,
    old: &ContentPoolStatus,
) -> Finding {
    let silent = stats
        .members
        .iter()
        .filter(|(_, traffic)| traffic.lacks_signal());
    let silent = listing(silent.map(|(name, _)| name), ", ");
    if !silent.is_empty() {
        let message =
            format!("Responses from {silent} do not say hit or miss. {HIT_SIGNAL_ADVICE}");
        return finding(HIT_SIGNAL, false, "NoHitSignal", message);
    }
    let headers = (stats.members.values()).filter_map(|traffic| traffic.header(signal));
    let headers = listing(headers.collect::<BTreeSet<_>>(), ", ");
    if stats.pool.hit_ratio().is_some() && !headers.is_empty() {
        let message = format!("Responses say hit or miss in {headers}.");
        return finding(HIT_SIGNAL, true, "Detected", message);
    }
    as_before(
        HIT_SIGNAL,
        old,
        "No client has reported a cacheable response.",
    )
}

/// What is known of the pods that the operator runs for a pool.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TierFindings {
    /// Of the pool's spec.
    pub generation: i64,
    pub findings: Vec<Finding>,
}

impl TierFindings {
    /// What was found of an earlier spec does not count, so `kubectl wait` can follow `kubectl apply`.
    pub fn get(&self, kind: &'static str, old: &ContentPoolStatus, generation: i64) -> Finding {
        let found =
            (self.findings.iter()).find(|it| it.kind == kind && self.generation == generation);
        let stored = (old.condition(kind)).filter(|it| it.observed_generation == Some(generation));
        match (found, stored) {
            (Some(found), _) => found.clone(),
            (_, Some(old)) => finding(kind, old.status == "True", &old.reason, &old.message),
            _ => finding(kind, false, PROGRESSING, "The spec has changed."),
        }
    }
}

/// A condition that takes traffic to judge, while there is none.
fn as_before(kind: &'static str, old: &ContentPoolStatus, unknown: &str) -> Finding {
    match old.condition(kind).filter(|old| old.status != "Unknown") {
        Some(old) => finding(kind, old.status == "True", &old.reason, &old.message),
        None => Finding {
            holds: None,
            ..finding(kind, false, "NoTraffic", unknown)
        },
    }
}

/// A moment as status has it.
pub fn time(moment: Millis) -> Time {
    Time(Timestamp::from_second((moment / 1000) as i64).unwrap_or_default())
}

/// The conditions to store. Each keeps its time for as long as its status stays the same.
pub fn stamp(
    findings: Vec<Finding>,
    old: &ContentPoolStatus,
    generation: i64,
    now: Millis,
) -> Vec<Condition> {
    let now = time(now);
    let stamp = |finding: Finding| {
        let status = match finding.holds {
            Some(true) => "True",
            Some(false) => "False",
            None => "Unknown",
        };
        let unchanged = old
            .condition(finding.kind)
            .filter(|old| old.status == status);
        Condition {
            type_: finding.kind.into(),
            status: status.into(),
            reason: finding.reason,
            message: finding.message,
            observed_generation: Some(generation),
            last_transition_time: unchanged
                .map_or(&now, |old| &old.last_transition_time)
                .clone(),
        }
    };
    findings.into_iter().map(stamp).collect()
}

/// What to tell the pool's owner about a change: at most one notice a phase and one a condition.
pub fn notices(old: &ContentPoolStatus, new: &ContentPoolStatus) -> Vec<Notice> {
    let before = phases(old);
    let after = phases(new);
    let mut changes = BTreeMap::<_, Vec<_>>::new();
    for (name, phase) in &after {
        // A pod that is starting is down, and then has no keys if it is a spare. That is no news.
        let was = before.get(name).copied().unwrap_or(Phase::Down);
        if *phase != was && (was, *phase) != (Phase::Down, Phase::Draining) {
            changes.entry(format!("{phase:?}")).or_default().push(*name);
        }
    }
    for name in before.keys().filter(|name| !after.contains_key(*name)) {
        changes.entry("Gone".into()).or_default().push(*name);
    }
    let members = changes.into_iter().map(|(change, mut names)| {
        names.sort_unstable();
        Notice::normal(
            format!("Member{change}"),
            format!("{change}: {}", listing(names, ", ")),
        )
    });
    let is_starting = new
        .condition(DEPLOYED)
        .is_some_and(|it| it.reason == PROGRESSING)
        && old.condition(READY).is_none_or(|it| it.status != "True");
    let failures = new.conditions.iter().filter(|new| {
        let is_expected = new.reason == PROGRESSING || (is_starting && new.type_ == READY);
        let known = old
            .condition(&new.type_)
            .is_some_and(|old| old.reason == new.reason);
        new.status == "False" && new.type_ != SETTLED && !is_expected && !known
    });
    let warning = |c: &Condition| Notice::warning(&c.reason, c.message.clone());
    let mut warnings: Vec<_> = failures.map(warning).collect();
    warnings.dedup();
    let recovered = (old.condition(HEALTHY).zip(new.condition(HEALTHY)))
        .filter(|(old, new)| old.status == "False" && new.status == "True")
        .map(|(_, new)| Notice::normal("Recovered", new.message.clone()));
    members.chain(warnings).chain(recovered).collect()
}

fn phases(status: &ContentPoolStatus) -> HashMap<&str, Phase> {
    let members = status.table.iter().flat_map(|table| &table.members);
    let present = members.filter(|member| member.absent_since.is_none());
    present
        .map(|member| (member.name.as_str(), member.phase))
        .collect()
}
