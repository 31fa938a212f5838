//! What a new gateway pod serves by while no operator runs: the table in a ConfigMap, and its key in a Secret.
//!
//! The Secret is only ever created, so that the operator needs no right to read Secrets.

use std::time::Duration;

use hitlane_upstream::agent::token;
use hitlane_xds::wire::{open_table, store_table};
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, ResourceExt, api::ObjectMeta};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::source::Tier;
use crate::api;
use crate::made::{Inventory, Kind};
use crate::pool::context::Context;

pub const VOLUME: &str = "hitlane-seed";

/// One that has been deleted is back after this long.
const CREATE_EVERY: Duration = Duration::from_secs(60);

pub fn table_name(tier: &Tier<'_>) -> String {
    tier.name("hitlane-table")
}

/// Nobody can make one of this name beforehand, and a new key has a new one.
fn key_name(tier: &Tier<'_>) -> Option<String> {
    let digest = token(&tier.settings.fill.as_ref()?.key, "/secret");
    Some(tier.name(&format!("hitlane-key-{digest:.12}")))
}

pub fn volume(tier: &Tier<'_>) -> Value {
    let table = json!({"configMap": {"name": table_name(tier), "optional": true}});
    let key = key_name(tier).map(|name| json!({"secret": {"name": name, "optional": true}}));
    let sources = Vec::from_iter([table].into_iter().chain(key));
    json!({"name": VOLUME, "projected": {"sources": sources}})
}

/// The ConfigMap's data. One table has many encodings, so the one that is there stays if it can.
pub fn data(tier: &Tier<'_>, made: &Inventory) -> Value {
    let old = made.get(&(Kind::ConfigMap, table_name(tier)));
    let old = old.and_then(|it| it.content["data"]["table"].as_str());
    let text = match tier.pool.table().and_then(Result::ok) {
        Some(table) => {
            let spec = table.spec();
            let stands =
                |it: &&str| open_table(it, &spec.pool).is_ok_and(|it| it.routes_like(spec));
            Some(
                old.filter(stands)
                    .map_or_else(|| store_table(spec), str::to_owned),
            )
        }
        None => old.map(str::to_owned),
    };
    text.map_or(json!({}), |it| json!({"table": it}))
}

/// Makes the Secret.
#[derive(Default)]
pub struct KeyMaker {
    tried: Option<(String, Instant)>,
}

impl KeyMaker {
    pub async fn step(&mut self, context: &Context, tier: &Tier<'_>) -> Option<()> {
        let name = tier.spec.gateway.as_ref().and(key_name(tier))?;
        if (self.tried.as_ref()).is_some_and(|it| it.0 == name && it.1.elapsed() < CREATE_EVERY) {
            return None;
        }
        self.tried = Some((name.clone(), Instant::now()));
        let secret = Secret {
            metadata: ObjectMeta {
                name: Some(name),
                owner_references: Some(vec![api::owner(tier.pool)?]),
                ..ObjectMeta::default()
            },
            immutable: Some(true),
            string_data: Some([("key".into(), tier.settings.fill.clone()?.key)].into()),
            ..Secret::default()
        };
        let secrets = Api::<Secret>::namespaced(context.client.clone(), &tier.pool.namespace()?);
        let created = api::call(secrets.create(&api::post(), &secret)).await;
        let error = created.err().filter(|it| !api::is_stale(it))?;
        let (pool, error) = (tier.pool.pool_name(), api::describe(&error));
        tracing::warn!(%pool, error, "cannot make the gateway's Secret, so its new pods need the operator");
        None
    }
}
