//! One round of planning: from a pool and its members to the status that it should have.

use std::collections::{BTreeMap, HashMap, HashSet};

use hitlane_control::purge::{ADMIT_ANNOTATION, explain};
use hitlane_control::{Controller, Inputs};
use hitlane_crds::conditions::{CONFIGURED, DEPLOYED};
use hitlane_crds::names::CACHE_LABEL;
use hitlane_crds::{
    CacheServerStatus, ContentPool, ContentPoolSpec, ContentPoolStatus, FieldError, Figures, Phase,
    StoredTable,
};
use hitlane_routing::control::{Adjustment, Service, Stats, Traffic};
use hitlane_routing::fill::{AgentReport, transfer, transfer::Progress};
use hitlane_routing::purge::Backlog;
use hitlane_routing::settings::Signal;
use hitlane_routing::{Millis, Plan, Settings};
use kube::ResourceExt;

use super::conditions::{self, TierFindings};
use super::{backup, listing::listing, membership::Membership, places, sizing};
use crate::events::Notice;

/// The spec that a pool is run by.
pub struct InForce {
    pub spec: ContentPoolSpec,
    pub settings: Settings,
    /// Why the pool's own spec is not this one.
    refused: Option<FieldError>,
}

impl InForce {
    /// The pool's spec if it is valid, else the last one that was.
    pub fn of(pool: &ContentPool) -> Result<Self, FieldError> {
        let valid = |spec: ContentPoolSpec| {
            let settings = spec.settings()?;
            Ok(Self {
                spec,
                settings,
                refused: None,
            })
        };
        valid(pool.spec.clone()).or_else(|error: FieldError| {
            let stored = pool
                .status
                .as_ref()
                .and_then(|status| status.table.as_ref());
            match stored.map(|table| table.spec().and_then(valid)) {
                Some(Ok(last)) => Ok(Self {
                    refused: Some(error),
                    ..last
                }),
                _ => Err(error),
            }
        })
    }
}

/// What a round found, for CacheServers and metrics.
#[derive(Debug, Default)]
pub struct Summary {
    /// The pool's status, without its table.
    pub status: ContentPoolStatus,
    /// The status of each member.
    pub members: BTreeMap<String, CacheServerStatus>,
    /// Members that have vanished and still have intervals, and since when.
    pub absent: HashMap<String, Millis>,
    /// Members whose names die with their pods.
    pub replaceable: HashSet<String>,
    /// The members that owe purges, present or not.
    pub backlogs: BTreeMap<String, Backlog>,
    /// What the members' agents have lately said.
    pub agents: BTreeMap<String, AgentReport>,
    /// Whether some clients have yet to report, so that the members' figures are too low.
    pub incomplete: bool,
}

/// The result of a round.
#[derive(Debug, Default)]
pub struct Round {
    pub status: ContentPoolStatus,
    /// `None` for a pool that has never had a valid spec.
    pub summary: Option<Summary>,
    /// How the backup annotation should change.
    pub backup: Option<backup::Rewrite>,
    /// To publish once the status is stored.
    pub notices: Vec<Notice>,
}

impl Round {
    /// The round of a pool that has no spec to be run by.
    pub fn never_valid(pool: &ContentPool, error: &FieldError, now: Millis) -> Self {
        let old = pool.status.clone().unwrap_or_default();
        let generation = pool.metadata.generation.unwrap_or_default();
        let status = ContentPoolStatus {
            observed_generation: generation,
            conditions: conditions::stamp(conditions::never_valid(error), &old, generation, now),
            ..old.clone()
        };
        Self {
            notices: conditions::notices(&old, &status),
            status,
            ..Self::default()
        }
    }

    /// Plans the pool.
    pub fn new(
        pool: &ContentPool,
        in_force: &InForce,
        membership: &mut Membership,
        controller: &Controller,
        survives: &dyn Fn(&str) -> bool,
        tier: &TierFindings,
        now: Millis,
    ) -> Self {
        let never = ContentPoolStatus::default();
        let old = pool.status.as_ref().unwrap_or(&never);
        let mut notices = Vec::new();
        let annex = old.table.as_ref().map(StoredTable::read_annex);
        let level = (annex.iter().flatten().next()).map_or(0, |it| it.steering.sample_level);
        if let Some(Err(error)) = annex {
            notices.push(Notice::warning("TableDamaged", error.to_string()));
        }
        let stored = old.table.as_ref().and_then(|table| table.plan().ok());
        // Who owes purges stands even where the intervals cannot be read.
        let stored = stored.unwrap_or_else(|| Plan {
            purges: old
                .table
                .as_ref()
                .map(|it| it.annex().records.purges)
                .unwrap_or_default(),
            ..restore(pool, &mut notices)
        });
        let spec = &in_force.spec;
        let desired = sizing::autoscale(spec, old, pods(membership), controller, &mut notices, now);
        if let Some(cache) = spec.cache.as_ref().filter(|it| it.storage.is_none()) {
            let replicas = desired.unwrap_or(cache.replicas);
            places::assign(&mut membership.entries, &stored, replicas, now);
        }
        let inputs = Inputs {
            stored: &stored,
            settings: &in_force.settings,
            caches: membership.caches(),
            survives,
            tickets: pool
                .annotations()
                .get(ADMIT_ANNOTATION)
                .map_or("", String::as_str),
            given: sizing::given(spec, old, level),
            planned: &|holds| holds.apply(membership.specs()),
        };
        let outcome = controller.plan(inputs, now);
        let mut round = Self::describe(pool, in_force, membership, outcome, tier, now);
        round.status.desired_replicas = desired;
        (round.summary.iter_mut()).for_each(|it| it.status.desired_replicas = desired);
        notices.append(&mut round.notices);
        Self { notices, ..round }
    }

    /// The status that the `outcome` of planning comes to.
    pub(super) fn describe(
        pool: &ContentPool,
        in_force: &InForce,
        membership: &mut Membership,
        outcome: hitlane_control::Round,
        tier: &TierFindings,
        now: Millis,
    ) -> Self {
        let never = ContentPoolStatus::default();
        let old = pool.status.as_ref().unwrap_or(&never);
        let generation = pool.metadata.generation.unwrap_or_default();
        let spec = &in_force.spec;
        membership.hold(outcome.journal);
        let specs = membership.specs();
        let plan = &outcome.plan;
        let stats = outcome.stats;
        let unanswered = outcome.is_unanswered;
        let mut findings = vec![
            conditions::ready(membership, plan, unanswered),
            conditions::resolved(membership, unanswered),
            conditions::accepted(in_force.refused.as_ref()),
            conditions::hit_signal(&stats, &in_force.settings.signal, old),
            conditions::settled(plan, &outcome.agents),
            conditions::purged(&membership.holds),
            conditions::healthy(&outcome.service, old),
        ];
        if in_force.settings.fill.is_some() {
            findings.push(conditions::fill(plan, &specs, &outcome.agents, old));
        }
        if in_force.settings.stripes.is_some() {
            findings.push(conditions::stripes(outcome.slice_mismatches, old));
        }
        let is_managed = spec.cache.is_some();
        for (kind, applies) in [
            (DEPLOYED, is_managed || spec.gateway.is_some()),
            (CONFIGURED, is_managed),
        ] {
            findings.extend(applies.then(|| tier.get(kind, old, generation)));
        }
        let mut status = ContentPoolStatus {
            observed_generation: generation,
            replicas: is_managed.then(|| pods(membership)),
            selector: is_managed.then(|| format!("{CACHE_LABEL}={}", pool.name_any())),
            ready_servers: specs.iter().filter(|spec| spec.is_up()).count() as u32,
            servers: specs.len() as u32,
            clients: stats.clients as u32,
            figures: figures(&stats.pool, &old.figures),
            error_ratio: (outcome.service.error_ratio).map(|it| (it * 1000.0).round() / 1000.0),
            figures_time: (stats.reported.map(|it| conditions::time(it - it % 10_000)))
                .or(old.figures_time.clone()),
            conditions: conditions::stamp(findings, old, generation, now),
            ..ContentPoolStatus::default()
        };
        sizing::describe(&outcome.estimate, old, &mut status);
        let summary = summarise(
            status.clone(),
            membership,
            plan,
            &stats,
            &outcome.agents,
            &outcome.service,
            &in_force.settings.signal,
        );
        status.table = Some(StoredTable::new(
            &in_force.spec,
            plan,
            &specs,
            &outcome.steering,
        ));
        let mut notices = conditions::notices(old, &status);
        notices.extend(tuning_notice(&outcome.adjustments));
        Self {
            status,
            summary: Some(summary),
            backup: backup::rewrite(pool, plan),
            notices,
        }
    }
}

/// Those that are not terminating.
fn pods(membership: &Membership) -> u32 {
    let entries = membership.entries.values();
    entries
        .filter(|it| it.pod.is_some() && it.deleted.is_none())
        .count() as u32
}

/// The plan in the backup annotation, or else none at all.
fn restore(pool: &ContentPool, notices: &mut Vec<Notice>) -> Plan {
    let Some(plan) = backup::restore(pool) else {
        return Plan::default();
    };
    let note = format!("Restored the intervals of {} members.", plan.members.len());
    notices.push(Notice::normal("TableRestored", note));
    plan
}

/// Whether `new` differs from `old` in more than traffic, which can wait.
pub fn is_urgent(old: &ContentPoolStatus, new: &ContentPoolStatus) -> bool {
    old.table != new.table
        || old.conditions != new.conditions
        || (old.servers, old.ready_servers) != (new.servers, new.ready_servers)
        || (old.replicas, old.desired_replicas) != (new.replicas, new.desired_replicas)
        || old.operator_namespace != new.operator_namespace
}

/// An idle pool keeps its last hit ratio, also when a new leader has seen no traffic at all.
fn figures(traffic: &Traffic, old: &Figures) -> Figures {
    let mut figures = Figures::from(traffic);
    if traffic.counts.requests == 0 {
        figures.hit_ratio = old.hit_ratio;
        figures.origin_ratio = old.origin_ratio;
        figures.fill_ratio = old.fill_ratio;
    }
    figures
}

fn summarise(
    status: ContentPoolStatus,
    membership: &Membership,
    plan: &Plan,
    stats: &Stats,
    agents: &BTreeMap<String, AgentReport>,
    service: &Service,
    signal: &Signal,
) -> Summary {
    let mut summary = Summary {
        status,
        backlogs: membership.holds.backlogs.clone(),
        agents: agents.clone(),
        ..Summary::default()
    };
    let mean_bytes = stats.pool.counts.bytes / stats.pool.counts.requests.max(1);
    for (allocation, share) in plan.shares() {
        let name = allocation.name.clone();
        let Some(entry) = membership.entries.get(&name) else {
            summary
                .absent
                .insert(name, allocation.absent_since.unwrap_or_default());
            continue;
        };
        if allocation.replaceable {
            summary.replaceable.insert(name.clone());
        }
        let is_spare = entry.is_spare && entry.spec.is_up();
        let drained = entry.spec.is_up() && allocation.serving.is_empty() && !is_spare;
        let transfer = (agents
            .get(&name)
            .filter(|_| drained && entry.spec.is_leaving()))
        .map(|it| it.transfer.unwrap_or_default());
        let message = entry.down.or(match transfer {
            Some(transfer) if !transfer.is_over => Some("it is handing over its objects"),
            _ if is_spare => Some("it waits to take another member's place"),
            _ if service.ejected.contains(&name) => Some("most sidecars have ejected it"),
            _ => drained.then_some("it answers for no keys"),
        });
        let percent = transfer.map(Progress::percent).or(drained.then_some(100));
        let backlog = membership.holds.backlogs.get(&name);
        let held = backlog
            .filter(|it| !it.is_absent)
            .map(|it| format!("it {}", explain(it)));
        let message = Vec::from_iter(message.into_iter().chain(held.as_deref())).join("; ");
        let traffic = stats.members.get(&name);
        let status = CacheServerStatus {
            observed_generation: entry.generation,
            phase: if is_spare {
                Phase::Warming
            } else {
                allocation.phase(&entry.spec).into()
            },
            config: agents
                .get(&name)
                .and_then(|it| it.config.as_ref()?.active.clone()),
            progress: (allocation.progress_percent().or(percent))
                .map(|percent| format!("{percent}%")),
            message: entry
                .mistake
                .clone()
                .or(Some(message).filter(|it| !it.is_empty())),
            queued_purges: backlog.and_then(|backlog| backlog.purges),
            ejected: service.ejected.contains(&name),
            transfer_seconds: (agents.get(&name))
                .map(|it| transfer::seconds(it.objects, mean_bytes)),
            pod: entry.pod.clone(),
            address: entry.spec.address.as_ref().map(ToString::to_string),
            zone: entry.spec.zone.clone(),
            weight: entry.spec.weight,
            tuned: allocation.tuned.map(Into::into),
            intervals: allocation.serving.to_string(),
            share: (share * 10_000.0).round() / 10_000.0,
            hit_signal: traffic
                .and_then(|traffic| traffic.header(signal))
                .map(str::to_owned),
            figures: traffic.map(Figures::from).unwrap_or_default(),
        };
        summary.members.insert(name, status);
    }
    summary
}

fn tuning_notice(adjustments: &[Adjustment]) -> Option<Notice> {
    let steps = adjustments.iter().map(|Adjustment { member, from_percent, to }| {
        format!(
            "{member} goes from {from_percent}% to {}% of its weight, having had {}% of the pool's misses per weight",
            to.percent, to.misses_percent
        )
    });
    (!adjustments.is_empty()).then(|| Notice::normal("WeightTuned", listing(steps, "; ")))
}
