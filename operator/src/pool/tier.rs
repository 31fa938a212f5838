//! Runs the pods of a pool's `spec.cache` and `spec.gateway`.
//!
//! ```text
//!  spec ─► pods ─► objects ─► applier ─► ReplicaSets or a StatefulSet, a Deployment, a Service, budgets
//!                    ▲ surge
//!  ConfigMap ─► versions ─► courier ─► each member's agent
//! ```
//!
//! Only `applier`, `courier` and `seed` do I/O.

mod applier;
mod courier;
mod objects;
mod pods;
mod progress;
mod seed;
mod source;
mod surge;
#[cfg(test)]
mod tests;
mod versions;

use std::{sync::Arc, time::SystemTime};

use hitlane_crds::ContentPool;
use hitlane_crds::conditions::{CONFIGURED, DEPLOYED};
use hitlane_crds::names::REVISION_LABEL;
use kube::ResourceExt;

use super::conditions::{Finding, TierFindings, finding};
use super::round::{InForce, Summary};
use super::{context::Context, handle::Handle};
use crate::store::Key;
use applier::Applier;
use courier::Courier;
use objects::Observed;
use seed::KeyMaker;
use source::Tier;

/// Follows the pool's summaries for ever.
pub async fn run(context: &Context, (namespace, name): &Key, handle: &Handle) {
    let mut summaries = handle.summary.subscribe();
    let mut applier = Applier::new(context, namespace);
    let mut courier = Courier::new(context, namespace);
    let mut keys = KeyMaker::default();
    while summaries.changed().await.is_ok() {
        let summary = summaries.borrow_and_update().clone();
        let stored = context.cluster.pools.get(namespace, name);
        let pool = stored.as_deref().and_then(Option::as_ref);
        let pool = pool.filter(|pool| pool.metadata.deletion_timestamp.is_none());
        let Some((pool, summary)) = pool.zip(summary) else {
            continue;
        };
        let findings = step(
            context,
            pool,
            &summary,
            &mut applier,
            &mut courier,
            &mut keys,
        )
        .await;
        let found = TierFindings {
            generation: pool.metadata.generation.unwrap_or_default(),
            findings: findings.unwrap_or_default(),
        };
        if std::mem::replace(&mut *handle.tier.lock(), found.clone()) != found {
            handle.controller.wake();
        }
    }
}

/// `None` while there is too little to go by.
async fn step(
    context: &Context,
    pool: &ContentPool,
    summary: &Summary,
    applier: &mut Applier<'_>,
    courier: &mut Courier<'_>,
    keys: &mut KeyMaker,
) -> Option<Vec<Finding>> {
    if !context.config.managed {
        let message = "The chart's value managed.enabled is false, so the operator runs no pods.";
        return Some(
            [DEPLOYED, CONFIGURED]
                .map(|it| finding(it, false, "Disabled", message))
                .into(),
        );
    }
    let (namespace, name) = (pool.namespace()?, pool.name_any());
    let cluster = &context.cluster;
    let made = cluster.made.of_pool(&namespace, &name)?;
    if made.is_empty() && pool.spec.cache.is_none() && pool.spec.gateway.is_none() {
        return None;
    }
    let mut in_force = InForce::of(pool).ok()?;
    if let Some(fill) = &mut in_force.settings.fill {
        *fill = cluster.fill_keys(&pool.pool_name())?;
    }
    if let Some(cache) = (in_force.spec.cache.as_mut()).filter(|it| it.autoscale.is_some()) {
        cache.replicas = summary.status.desired_replicas?;
    }
    let pods = (cluster.pods).select(&namespace, |it| {
        !it.finished && it.labels.contains_key(REVISION_LABEL)
    });
    let observed = Observed {
        made: &made,
        pods: pods.iter().map(Arc::as_ref).collect(),
        summary,
        now: SystemTime::now(),
    };
    let tier = Tier {
        pool,
        spec: &in_force.spec,
        settings: &in_force.settings,
        config: &context.config,
        bundle: &context.certificates.current()?.bundle,
    };
    keys.step(context, &tier).await;
    let (good, configured) = courier.step(&tier, &observed).await;
    let outcome = match tier.objects(&observed, good.as_ref()) {
        Ok(wanted) => (applier.bring_about(pool, &wanted, &made).await).map(|()| wanted.workloads),
        Err(error) => Err(applier::Problem::Refused(error.to_string())),
    };
    let deployed = progress::deployed(outcome, &observed);
    Some(deployed.into_iter().chain(configured).collect())
}
