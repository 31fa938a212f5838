//! Which CacheServers a pool should have, and what to write to get there.
//!
//! The operator never changes a CacheServer's spec. That is why users' edits survive.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use hitlane_crds::names::POOL_LABEL;
use hitlane_crds::{CacheServer, CacheServerSpec, CacheServerStatus, ContentPool};
use hitlane_routing::{Millis, address::is_dns_name};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::ResourceExt;

use super::overrides::{by_member, has_settings, is_made_here};
use super::round::Summary;
use crate::api::{self, MANAGED_BY_LABEL, MANAGER};

/// Marks the CacheServer of a pod whose name will not be used again.
const REPLACEABLE_ANNOTATION: &str = "hitlane.dev/replaceable";
/// Argo CD refreshes an app whenever an object that the app's pool owns is written, unless it has this.
pub const ARGO_ANNOTATION: &str = "argocd.argoproj.io/ignore-resource-updates";
/// A StatefulSet's pod is back within this time, and keeps its CacheServer.
const LINGER: Millis = 10_000;
const MAX_NAME_BYTES: usize = 253;

/// One write, in order of urgency.
#[derive(Debug, PartialEq)]
pub enum Change<'a> {
    /// Point a restored CacheServer at the restored pool, before it is collected as garbage.
    Adopt(&'a CacheServer, OwnerReference),
    Create(Box<CacheServer>),
    Delete(&'a CacheServer),
    /// Write a status that differs in what the member is.
    Status(&'a CacheServer, Box<CacheServerStatus>),
    /// Write a status that differs only in traffic, in its count of purges, or slightly in share.
    Figures(&'a CacheServer, Box<CacheServerStatus>),
}

impl Change<'_> {
    /// The name of the object that it writes.
    pub fn name(&self) -> &str {
        let server = match self {
            Self::Create(server) => server.as_ref(),
            Self::Adopt(server, _)
            | Self::Delete(server)
            | Self::Status(server, _)
            | Self::Figures(server, _) => server,
        };
        server.metadata.name.as_deref().unwrap_or_default()
    }
}

/// What differs between `servers`, which name the pool, and what `summary` calls for.
pub fn changes<'a>(
    pool: &ContentPool,
    summary: &Summary,
    servers: &[&'a CacheServer],
    is_taken: impl Fn(&str) -> bool,
    now: Millis,
) -> Vec<Change<'a>> {
    let Some(owner) = api::owner(pool) else {
        return Vec::new();
    };
    let speaking = by_member(servers);
    let mut changes = Vec::new();
    for &server in servers {
        let name = server.member_name();
        let speaks = server.spec.member.is_none()
            || speaking
                .get(name.as_str())
                .is_some_and(|chosen| std::ptr::eq(*chosen, server));
        let status = summary
            .members
            .get(&name)
            .filter(|status| speaks && status.pod.is_some() == server.spec.member.is_some());
        if is_made_here(server) {
            if status.is_none() && !is_worth_keeping(server, summary, now) {
                changes.push(Change::Delete(server));
                continue;
            }
            if !server
                .owner_references()
                .iter()
                .any(|given| given.uid == owner.uid)
            {
                changes.push(Change::Adopt(server, owner.clone()));
                continue;
            }
        }
        changes.extend(match status {
            Some(status) => {
                let mut status = status.clone();
                if let Some(old) = server.status.as_ref().filter(|_| summary.incomplete) {
                    status.figures = old.figures.clone();
                }
                update(server, status)
            }
            // Too new for this summary, or one too many.
            None if server.spec.member.is_none() => None,
            None if speaks => update(server, vacant(server, "no selected pod has this name")),
            None => update(
                server,
                vacant(server, "another CacheServer speaks for this member"),
            ),
        });
    }
    for (member, status) in &summary.members {
        if status.pod.is_some() && !speaking.contains_key(member.as_str()) {
            // Two pools may select one pod.
            let names = [member.clone(), second_name(member, &pool.name_any())];
            let free = names.into_iter().find(|name| !is_taken(name));
            let replaceable = summary.replaceable.contains(member);
            changes.extend(
                free.map(|name| Change::Create(Box::new(made(&name, member, replaceable, &owner)))),
            );
        }
    }
    changes.sort_by_key(|change| match change {
        Change::Adopt(..) => 0,
        Change::Create(_) | Change::Delete(_) => 1,
        Change::Status(..) => 2,
        Change::Figures(..) => 3,
    });
    changes
}

/// `MEMBER.POOL`, or if that is too long for a name, its start and a hash of the whole.
fn second_name(member: &str, pool: &str) -> String {
    let whole = format!("{member}.{pool}");
    if is_dns_name(&whole) {
        return whole;
    }
    let start: String = whole.chars().take(MAX_NAME_BYTES - 17).collect();
    let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(&whole);
    format!("{}-{hash:016x}", start.trim_end_matches('.'))
}

fn made(name: &str, member: &str, replaceable: bool, pool: &OwnerReference) -> CacheServer {
    let spec = CacheServerSpec {
        pool: pool.name.clone(),
        member: Some(member.into()),
        ..CacheServerSpec::default()
    };
    let mut server = CacheServer::new(name, spec);
    server
        .labels_mut()
        .insert(MANAGED_BY_LABEL.into(), MANAGER.into());
    // A label's value is shorter than a name may be.
    if pool.name.len() <= 63 {
        server
            .labels_mut()
            .insert(POOL_LABEL.into(), pool.name.clone());
    }
    (server.annotations_mut()).insert(ARGO_ANNOTATION.into(), "true".into());
    if replaceable {
        server
            .annotations_mut()
            .insert(REPLACEABLE_ANNOTATION.into(), "true".into());
    }
    server.owner_references_mut().push(pool.clone());
    server
}

/// Whether to keep the CacheServer of a pod that is gone. A user's settings wait for the pod
/// however long it takes, but `drain` only while the pod keeps its intervals: it is set before a
/// scale-in, and must not greet next week's scale-out.
fn is_worth_keeping(server: &CacheServer, summary: &Summary, now: Millis) -> bool {
    let absent = summary.absent.get(&server.member_name());
    let may_return = !server.annotations().contains_key(REPLACEABLE_ANNOTATION);
    may_return
        && (has_settings(&server.spec)
            || absent.is_some_and(|since| server.spec.drain || now.saturating_sub(*since) < LINGER))
}

fn vacant(server: &CacheServer, message: &str) -> CacheServerStatus {
    CacheServerStatus {
        observed_generation: server.metadata.generation.unwrap_or_default(),
        message: Some(message.into()),
        ..CacheServerStatus::default()
    }
}

fn update(server: &CacheServer, mut new: CacheServerStatus) -> Option<Change<'_>> {
    let Some(old) = &server.status else {
        return Some(Change::Status(server, Box::new(new)));
    };
    if new.figures.request_rate == 0.0 {
        new.transfer_seconds = new.transfer_seconds.or(old.transfer_seconds);
        let new = &mut new.figures;
        let old = &old.figures;
        if new.hit_ratio.is_none() {
            new.hit_ratio = old.hit_ratio;
            new.fill_ratio = old.fill_ratio;
        }
        new.origin_ratio = new.origin_ratio.or(old.origin_ratio);
    }
    // In a large pool one newcomer changes every share a little.
    let close = (new.share - old.share).abs() < 0.0005;
    let as_old = CacheServerStatus {
        share: old.share,
        queued_purges: new
            .queued_purges
            .and(old.queued_purges.or(new.queued_purges)),
        figures: old.figures.clone(),
        transfer_seconds: old.transfer_seconds,
        ..new.clone()
    };
    if new == *old {
        None
    } else if close && as_old == *old {
        Some(Change::Figures(server, Box::new(new)))
    } else {
        Some(Change::Status(server, Box::new(new)))
    }
}
