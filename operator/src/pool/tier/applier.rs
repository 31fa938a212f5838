//! Makes a tier's objects as they should be, with server-side apply, and leaves everybody else's alone.

use std::{collections::BTreeMap, time::Duration};

use hitlane_crds::ContentPool;
use kube::api::{DeleteParams, Patch, Preconditions};
use kube::{Api, ResourceExt, core::DynamicObject};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::objects::{Change, Wanted};
use crate::api;
use crate::made::{Inventory, Kind, Made};
use crate::pool::context::Context;

/// Between two writes of one object that are the same, which gives the watch time to show the first.
const REPEAT_AFTER: Duration = Duration::from_secs(3);

/// Why an object is not as it should be.
#[derive(Clone, Debug, PartialEq)]
pub enum Problem {
    NameTaken(String),
    Refused(String),
    /// The API server does not respond.
    Unknown,
}

struct Written {
    change: Change,
    at: Instant,
    /// With the content that an applied object had afterwards.
    outcome: Result<Option<Value>, Problem>,
}

pub struct Applier<'a> {
    context: &'a Context,
    namespace: &'a str,
    written: BTreeMap<(Kind, String), Written>,
}

impl<'a> Applier<'a> {
    pub fn new(context: &'a Context, namespace: &'a str) -> Self {
        Self {
            context,
            namespace,
            written: BTreeMap::new(),
        }
    }

    /// Gives the first problem, having done all that it can.
    pub async fn bring_about(
        &mut self,
        pool: &ContentPool,
        wanted: &Wanted,
        made: &Inventory,
    ) -> Result<(), Problem> {
        self.written.retain(|id, _| wanted.changes.contains_key(id));
        let mut result = Ok(());
        for (id, change) in &wanted.changes {
            let made = made.get(id).map(AsRef::as_ref);
            let stands = |it: &&Written| {
                let is_kept = matches!(&it.outcome, Ok(Some(own)) if made.is_some_and(|it| it.content == *own));
                it.change == *change && (is_kept || it.at.elapsed() < REPEAT_AFTER)
            };
            let outcome = match self.written.get(id).filter(stands) {
                Some(written) => written.outcome.as_ref().map(drop).map_err(Problem::clone),
                None => {
                    let outcome = self.write(pool, id, change, made).await;
                    let written = Written {
                        change: change.clone(),
                        at: Instant::now(),
                        outcome: outcome.clone(),
                    };
                    self.written.insert(id.clone(), written);
                    outcome.map(drop)
                }
            };
            // ConfigMaps come first, and no pod may trust a stranger's.
            if outcome == Err(Problem::Unknown) || (outcome.is_err() && id.0 == Kind::ConfigMap) {
                return outcome;
            }
            result = result.and(outcome);
        }
        result
    }

    async fn write(
        &self,
        pool: &ContentPool,
        (kind, name): &(Kind, String),
        change: &Change,
        made: Option<&Made>,
    ) -> Result<Option<Value>, Problem> {
        let client = self.context.client.clone();
        let objects =
            Api::<DynamicObject>::namespaced_with(client, self.namespace, &kind.resource());
        let object = format!("{} {name}", kind.name());
        let failed = |error: kube::Error| {
            let why = api::describe(&error);
            tracing::warn!(
                namespace = self.namespace,
                object,
                error = why,
                "cannot write an object; will retry"
            );
            match api::is_refusal(&error) && !api::is_stale(&error) {
                true => Problem::Refused(format!("The API server refuses the {object}: {why}")),
                false => Problem::Unknown,
            }
        };
        let uid = made.and_then(|it| it.uid.clone());
        let written = match change {
            Change::Keep => return Ok(None),
            Change::Apply(manifest) => {
                let found = api::call(objects.get_opt(name)).await.map_err(failed)?;
                let mut params = api::patch();
                if let Some(found) = found.map(Made::from) {
                    if !found.is_of(&pool.name_any()) {
                        return Err(Problem::NameTaken(object));
                    }
                    params = params.force();
                }
                let applied =
                    api::call(objects.patch(name, &params, &Patch::Apply(manifest))).await;
                applied.map(|it| Some(Made::from(it).content))
            }
            Change::Scale(replicas) => {
                let patch =
                    Patch::Merge(json!({"metadata": {"uid": uid}, "spec": {"replicas": replicas}}));
                api::call(objects.patch(name, &api::patch(), &patch))
                    .await
                    .map(|_| None)
            }
            Change::Delete => {
                let same = Preconditions {
                    uid,
                    resource_version: None,
                };
                let params = DeleteParams::background().preconditions(same);
                api::call(objects.delete(name, &params)).await.map(|_| None)
            }
        };
        self.context.counters.write(kind.name(), &written);
        written.map_err(failed)
    }
}
