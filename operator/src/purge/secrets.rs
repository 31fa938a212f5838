//! Journals as Secrets in the operator's own namespace, where no reader of a pool sees them.

use std::{sync::Arc, time::Duration};

use hitlane_control::purge::{HEAD, Storage, StorageError, Stored};
use hitlane_routing::PoolName;
use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::api::{DeleteParams, ListParams, ObjectMeta};
use kube::{Api, ResourceExt};
use ring::digest::{SHA256, digest};

use crate::{api, counters::Counters};

/// Its value is a digest of the pool's name, which may be too long for a label.
const LABEL: &str = "hitlane.dev/journal";
const POOL_ANNOTATION: &str = "hitlane.dev/pool";
const KEY: &str = "purges";

const SWEEP_EVERY: Duration = Duration::from_secs(60);

/// One pool's.
pub struct Secrets {
    api: Api<Secret>,
    counters: Arc<Counters>,
    pool: String,
    digest: String,
}

impl Secrets {
    pub fn new(api: Api<Secret>, counters: Arc<Counters>, pool: &PoolName) -> Self {
        let pool = pool.to_string();
        let whole = digest(&SHA256, pool.as_bytes());
        let digest = whole.as_ref().iter().take(12).map(|it| format!("{it:02x}"));
        Self {
            digest: digest.collect(),
            api,
            counters,
            pool,
        }
    }

    fn name(&self, part: &str) -> String {
        format!("hitlane-purges-{}-{part}", self.digest)
    }
}

fn failure(error: kube::Error) -> StorageError {
    match api::is_stale(&error) {
        true => StorageError::Conflict,
        false => StorageError::Failed(api::describe(&error)),
    }
}

impl Storage for Secrets {
    async fn load(&self) -> Result<Stored, StorageError> {
        let own = ListParams::default().labels(&format!("{LABEL}={}", self.digest));
        let mut stored = Stored::default();
        let prefix = self.name("");
        for secret in api::call(self.api.list(&own)).await.map_err(failure)? {
            let part = secret.name_any().trim_start_matches(&prefix).to_owned();
            if part == HEAD {
                stored.version = secret.resource_version();
            }
            let bytes = secret.data.and_then(|mut data| data.remove(KEY));
            stored.parts.insert(part, bytes.unwrap_or_default().0);
        }
        Ok(stored)
    }

    async fn write(
        &self,
        part: &str,
        bytes: Vec<u8>,
        version: Option<&str>,
    ) -> Result<String, StorageError> {
        let name = self.name(part);
        let params = api::post();
        let secret = Secret {
            metadata: ObjectMeta {
                name: Some(name.clone()),
                resource_version: version.map(Into::into),
                labels: Some([(LABEL.into(), self.digest.clone())].into()),
                annotations: Some([(POOL_ANNOTATION.into(), self.pool.clone())].into()),
                ..ObjectMeta::default()
            },
            data: Some([(KEY.into(), ByteString(bytes))].into()),
            ..Secret::default()
        };
        let written = match version {
            Some(_) => api::call(self.api.replace(&name, &params, &secret)).await,
            None => api::call(self.api.create(&params, &secret)).await,
        };
        self.counters.write("Secret", &written);
        Ok(written
            .map_err(failure)?
            .resource_version()
            .unwrap_or_default())
    }

    async fn remove(&self, part: &str) -> Result<(), StorageError> {
        match api::call(self.api.delete(&self.name(part), &DeleteParams::default())).await {
            Err(error) if !api::is_stale(&error) => Err(failure(error)),
            _ => Ok(()),
        }
    }
}

/// Deletes the journals of pools that are gone, for ever. An owner reference cannot name another namespace.
pub async fn sweep(
    api: &Api<Secret>,
    is_gone: impl Fn(&PoolName) -> bool,
    leads: impl Fn() -> bool,
) {
    let all = ListParams::default().labels(LABEL);
    loop {
        tokio::time::sleep(SWEEP_EVERY).await;
        if !leads() {
            continue;
        }
        let secrets = api::call(api.list_metadata(&all)).await;
        for secret in secrets.into_iter().flatten() {
            let pool = secret.annotations().get(POOL_ANNOTATION);
            if pool
                .and_then(|it| it.parse().ok())
                .is_some_and(|it| is_gone(&it))
            {
                let deleted =
                    api::call(api.delete(&secret.name_any(), &DeleteParams::default())).await;
                if let Err(error) = deleted {
                    tracing::warn!(
                        pool,
                        error = api::describe(&error),
                        "cannot delete a journal"
                    );
                }
            }
        }
    }
}
