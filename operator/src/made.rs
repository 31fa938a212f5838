//! The objects that the operator has made for pools' tiers, as its watches show them.

use std::{collections::BTreeMap, sync::Arc};

use futures::future::join_all;
use hitlane_crds::names::POOL_LABEL;
use kube::core::{ApiResource, DynamicObject, GroupVersionKind};
use kube::{Api, Client, ResourceExt, runtime::watcher::Config};
use serde_json::{Value, json};

use crate::api::{MANAGED_BY_LABEL, MANAGER};
use crate::{counters::Counters, store::Store};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    ConfigMap,
    Service,
    PodDisruptionBudget,
    Deployment,
    ReplicaSet,
    StatefulSet,
}

impl Kind {
    const ALL: [Self; 6] = [
        Self::ConfigMap,
        Self::Service,
        Self::PodDisruptionBudget,
        Self::Deployment,
        Self::ReplicaSet,
        Self::StatefulSet,
    ];

    fn group_and_name(self) -> (&'static str, &'static str) {
        match self {
            Self::ConfigMap => ("", "ConfigMap"),
            Self::Service => ("", "Service"),
            Self::PodDisruptionBudget => ("policy", "PodDisruptionBudget"),
            Self::Deployment => ("apps", "Deployment"),
            Self::ReplicaSet => ("apps", "ReplicaSet"),
            Self::StatefulSet => ("apps", "StatefulSet"),
        }
    }

    pub fn name(self) -> &'static str {
        self.group_and_name().1
    }

    pub fn resource(self) -> ApiResource {
        let (group, name) = self.group_and_name();
        ApiResource::from_gvk(&GroupVersionKind::gvk(group, "v1", name))
    }
}

/// One object.
#[derive(Debug, PartialEq)]
pub struct Made {
    pub name: String,
    pub uid: Option<String>,
    /// The pool that the operator has made it for, if the operator has.
    pool: Option<String>,
    /// All that the operator sets. A change of this is drift.
    pub content: Value,
    /// Why its controller cannot make pods.
    pub failure: Option<String>,
}

impl From<DynamicObject> for Made {
    fn from(object: DynamicObject) -> Self {
        let labels = object.labels();
        let is_ours = labels.get(MANAGED_BY_LABEL).is_some_and(|it| it == MANAGER);
        let mut owners = object.owner_references().iter();
        let owner = owners
            .find(|it| it.kind == "ContentPool" && it.controller == Some(true))
            .map(|it| &it.name);
        let conditions = object.data["status"]["conditions"].as_array();
        let failure = (conditions.into_iter().flatten()).find(|it| it["type"] == "ReplicaFailure");
        Self {
            name: object.name_any(),
            uid: object.uid(),
            // A restore from a backup loses the owner, and an edit may lose the labels.
            pool: labels
                .get(POOL_LABEL)
                .filter(|_| is_ours)
                .or(owner)
                .cloned(),
            content: json!({
                "labels": labels,
                "owners": object.owner_references(),
                "spec": object.data["spec"],
                "data": object.data["data"],
            }),
            failure: failure.and_then(|it| Some(it["message"].as_str()?.into())),
        }
    }
}

impl Made {
    pub fn is_of(&self, pool: &str) -> bool {
        self.pool.as_deref() == Some(pool)
    }

    pub fn replicas(&self) -> u32 {
        self.content["spec"]["replicas"].as_u64().unwrap_or(0) as u32
    }
}

/// Objects by their kinds and names.
pub type Inventory = BTreeMap<(Kind, String), Arc<Made>>;

/// A store for each kind.
#[derive(Default)]
pub struct Stores([Store<Made>; Kind::ALL.len()]);

impl Stores {
    pub async fn mirror(&self, client: &Client, counters: &Counters) {
        let mirrors = Kind::ALL.iter().zip(&self.0).map(|(kind, store)| {
            let api = Api::<DynamicObject>::all_with(client.clone(), &kind.resource());
            let ours = Config::default().labels(&format!("{MANAGED_BY_LABEL}={MANAGER}"));
            store.mirror_kind(kind.name(), api, ours, counters, Made::from, |_, _, _| {})
        });
        join_all(mirrors).await;
    }

    /// `None` until every kind has been listed.
    pub fn of_pool(&self, namespace: &str, pool: &str) -> Option<Inventory> {
        let found = Kind::ALL.iter().zip(&self.0).flat_map(|(&kind, store)| {
            let made = store.select(namespace, |it| it.is_of(pool)).into_iter();
            made.map(move |it| ((kind, it.name.clone()), it))
        });
        self.0.iter().all(Store::is_synced).then(|| found.collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_that_is_only_to_go_with_its_pool_is_not_the_operators() {
        for controller in [true, false] {
            let owner = json!({"apiVersion": "v", "kind": "ContentPool", "name": "shop", "uid": "1", "controller": controller});
            let object = json!({"metadata": {"name": "shop", "ownerReferences": [owner]}});
            let object: DynamicObject = serde_json::from_value(object).unwrap();
            assert_eq!(Made::from(object).is_of("shop"), controller);
        }
    }
}
