//! The objects that a pool's tier should have.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use hitlane_caches::managed::{Files, version};
use hitlane_crds::names::{CACHE_LABEL, GATEWAY_LABEL, POOL_LABEL, REVISION_LABEL};
use hitlane_crds::pool::{Cache, Gateway};
use hitlane_crds::{FieldError, Phase};
use hitlane_routing::fill::Ability;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::pods::{self, OBJECTS_VOLUME};
use super::surge::{self, Set};
use super::{seed, source::Tier};
use crate::api::{self, MANAGED_BY_LABEL, MANAGER};
use crate::made::{Inventory, Kind};
use crate::pod::PodFacts;
use crate::pool::round::Summary;

/// A cache that lets no anonymous request in shows that it fills only once it has keys, so it is not waited for.
const PROVEN_WITHIN: Duration = Duration::from_secs(45);

/// What there is.
pub struct Observed<'a> {
    pub made: &'a Inventory,
    /// Those of all tiers in the namespace.
    pub pods: Vec<&'a PodFacts>,
    pub summary: &'a Summary,
    pub now: SystemTime,
}

/// The pods of one role, as they should be.
pub struct Workload {
    pub role: &'static str,
    /// The label that they have, and its value.
    label: (&'static str, String),
    revision: String,
    pub replicas: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Apply(Value),
    /// These two are for a ReplicaSet of an old template.
    Scale(u32),
    Keep,
    Delete,
}

#[derive(Default)]
pub struct Wanted {
    pub changes: BTreeMap<(Kind, String), Change>,
    pub workloads: Vec<Workload>,
}

impl Workload {
    pub fn is_current(&self, pod: &PodFacts) -> bool {
        pod.labels.get(REVISION_LABEL) == Some(&self.revision)
    }
}

impl Observed<'_> {
    pub fn pods_of(&self, workload: &Workload) -> impl Iterator<Item = &PodFacts> {
        let (label, value) = &workload.label;
        (self.pods.iter().copied()).filter(move |it| it.labels.get(*label) == Some(value))
    }

    /// A cache must also be in the table, and its agent must know whether it can fill.
    pub fn is_ready(&self, pod: &PodFacts) -> bool {
        let Summary {
            members, agents, ..
        } = self.summary;
        let is_late = pod.created + PROVEN_WITHIN <= self.now;
        let is_member = members.get(&pod.name).is_some_and(|it| match it.phase {
            Phase::Active => true,
            Phase::Down => false,
            _ => {
                (agents.get(&pod.name)).is_some_and(|it| is_late || it.ability != Ability::Unproven)
            }
        });
        pod.ready && pod.deletion.is_none() && (is_member || !pod.labels.contains_key(CACHE_LABEL))
    }
}

impl Tier<'_> {
    /// The last of the user's files that a member has run.
    pub fn last_good(&self, observed: &Observed<'_>) -> Option<Files> {
        let made = observed
            .made
            .get(&(Kind::ConfigMap, self.name("hitlane-config")))?;
        Some(serde_json::from_value(made.content["data"].clone()).unwrap_or_default())
    }

    /// `good` is to be the next [`Self::last_good`].
    pub fn objects(
        &self,
        observed: &Observed<'_>,
        good: Option<&Files>,
    ) -> Result<Wanted, FieldError> {
        let mut wanted = Wanted::default();
        if let Some(cache) = &self.spec.cache {
            self.add_caches(&mut wanted, cache, observed)?;
        }
        if let Some(gateway) = &self.spec.gateway {
            self.add_gateway(&mut wanted, gateway)?;
            let table = seed::data(self, observed.made);
            self.add(&mut wanted, Kind::ConfigMap, seed::table_name(self), table);
        }
        if !wanted.workloads.is_empty() {
            let data = json!({"ca.crt": self.bundle});
            self.add(&mut wanted, Kind::ConfigMap, self.name("hitlane-ca"), data);
        }
        if let Some(files) = good {
            self.add(
                &mut wanted,
                Kind::ConfigMap,
                self.name("hitlane-config"),
                json!(files),
            );
        }
        for id in observed.made.keys() {
            wanted.changes.entry(id.clone()).or_insert(Change::Delete);
        }
        Ok(wanted)
    }

    /// `body` is its spec, or a ConfigMap's data.
    fn add(&self, wanted: &mut Wanted, kind: Kind, name: String, body: Value) {
        let field = if kind == Kind::ConfigMap {
            "data"
        } else {
            "spec"
        };
        let manifest = json!({
            "apiVersion": kind.resource().api_version,
            "kind": kind.name(),
            "metadata": {
                "name": name,
                "labels": {MANAGED_BY_LABEL: MANAGER, POOL_LABEL: self.pool.name_any()},
                "ownerReferences": [api::owner(self.pool)],
            },
            field: body,
        });
        wanted.changes.insert((kind, name), Change::Apply(manifest));
    }

    fn add_budget(&self, wanted: &mut Wanted, name: String, labels: &Value) {
        let spec = json!({
            "maxUnavailable": 1,
            "unhealthyPodEvictionPolicy": "AlwaysAllow",
            "selector": {"matchLabels": labels},
        });
        self.add(wanted, Kind::PodDisruptionBudget, name, spec);
    }

    fn add_caches(
        &self,
        wanted: &mut Wanted,
        cache: &Cache,
        observed: &Observed<'_>,
    ) -> Result<(), FieldError> {
        let (name, mut labels) = (
            self.name("cache"),
            json!({CACHE_LABEL: self.pool.name_any()}),
        );
        let mut template = pods::cache(self, cache, &labels)?;
        let workload = Workload {
            role: "cache",
            label: (CACHE_LABEL, self.pool.name_any()),
            revision: revise(&mut template),
            replicas: cache.replicas,
        };
        self.add_budget(wanted, name.clone(), &labels);
        if let Some(storage) = &cache.storage {
            let mut claim = json!({
                "accessModes": ["ReadWriteOnce"],
                "resources": {"requests": {"storage": storage.size}},
            });
            if let Some(class) = &storage.storage_class_name {
                claim["storageClassName"] = json!(class);
            }
            let is_done = |ordinal| {
                let pod = format!("{name}-{ordinal}");
                let mut pods = observed.pods_of(&workload);
                pods.any(|it| it.name == pod && workload.is_current(it) && observed.is_ready(it))
            };
            let spec = json!({
                "replicas": cache.replicas,
                "serviceName": name,
                "podManagementPolicy": "Parallel",
                "updateStrategy": {"rollingUpdate": {"partition": surge::partition(cache.replicas, is_done)}},
                "selector": {"matchLabels": labels},
                "template": template,
                "volumeClaimTemplates": [{"metadata": {"name": OBJECTS_VOLUME}, "spec": claim}],
            });
            self.add(wanted, Kind::StatefulSet, name, spec);
        } else {
            let current = format!("{name}-{}", workload.revision);
            let replicas = size_sets(wanted, &workload, &current, observed);
            labels[REVISION_LABEL] = json!(workload.revision);
            let spec = json!({"replicas": replicas, "selector": {"matchLabels": labels}, "template": template});
            self.add(wanted, Kind::ReplicaSet, current, spec);
        }
        wanted.workloads.push(workload);
        Ok(())
    }

    fn add_gateway(&self, wanted: &mut Wanted, gateway: &Gateway) -> Result<(), FieldError> {
        let name = self.name("gateway");
        let labels = json!({GATEWAY_LABEL: name, POOL_LABEL: self.pool.name_any()});
        let mut template = pods::gateway(self, gateway, &labels)?;
        wanted.workloads.push(Workload {
            role: "gateway",
            label: (GATEWAY_LABEL, name.clone()),
            revision: revise(&mut template),
            replicas: gateway.replicas,
        });
        let spec = json!({
            "replicas": gateway.replicas,
            "strategy": {"rollingUpdate": {"maxUnavailable": 0, "maxSurge": 1}},
            "selector": {"matchLabels": labels},
            "template": template,
        });
        self.add(wanted, Kind::Deployment, name.clone(), spec);
        self.add_budget(wanted, name, &labels);
        let port = json!({"name": "http", "port": 80, "targetPort": "http"});
        let spec = json!({"type": gateway.service_type, "selector": labels, "ports": [port]});
        self.add(wanted, Kind::Service, self.pool.name_any(), spec);
        Ok(())
    }
}

/// Labels a pod template with its hash, and gives that.
fn revise(template: &mut Value) -> String {
    let revision = version(&Files::from([(String::new(), template.to_string())]));
    template["metadata"]["labels"][REVISION_LABEL] = json!(revision);
    revision
}

/// Adds the changes of the old ReplicaSets, and gives the size of the `current` one.
fn size_sets(
    wanted: &mut Wanted,
    workload: &Workload,
    current: &str,
    observed: &Observed<'_>,
) -> u32 {
    let set = |name: &str, size| {
        let revision = name.rsplit('-').next();
        let pods = || {
            let all = observed.pods_of(workload);
            all.filter(|it| it.labels.get(REVISION_LABEL).map(String::as_str) == revision)
        };
        Set {
            size,
            pods: pods().count() as u32,
            ready: pods().filter(|it| observed.is_ready(it)).count() as u32,
        }
    };
    let all = observed.made.iter().filter(|it| it.0.0 == Kind::ReplicaSet);
    let (own, old): (Vec<_>, Vec<_>) = all.map(|it| it.1).partition(|it| it.name == current);
    let sets: Vec<_> = old.iter().map(|it| set(&it.name, it.replicas())).collect();
    let own = set(current, own.first().map_or(0, |it| it.replicas()));
    let (replicas, sizes) = surge::sizes(workload.replicas, own, &sets);
    for ((made, set), size) in old.iter().zip(sets).zip(sizes) {
        let change = match size {
            _ if set == Set::default() => Change::Delete,
            _ if size == set.size => Change::Keep,
            size => Change::Scale(size),
        };
        wanted
            .changes
            .insert((Kind::ReplicaSet, made.name.clone()), change);
    }
    replicas
}
