//! Keeps the Secret, the webhook's `caBundle`, the CA ConfigMaps and this replica's certificate.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hitlane_daemon::Backoff;
use k8s_openapi::ByteString;
use k8s_openapi::api::admissionregistration::v1::MutatingWebhookConfiguration;
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::{Api, Client, api::Patch};
use serde_json::json;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::authority::{Authorities, seconds};
use super::credentials::{Certificates, Credentials};
use crate::api;
use crate::config::{Config, NAME};
use crate::counters::Counters;
use crate::lease::Role;
use crate::store::{Store, named};

/// The Secret in the operator's namespace, and the ConfigMaps in any namespace, have this name.
const CA: &str = "hitlane-ca";
const AUTHORITIES_KEY: &str = "authorities.json";
const BUNDLE_KEY: &str = "ca.crt";

/// The task that keeps certificates current.
pub struct Renewer {
    client: Client,
    config: Arc<Config>,
    certificates: Arc<Certificates>,
    secrets: Store<Secret>,
    webhooks: Store<MutatingWebhookConfiguration>,
    config_maps: Store<Option<String>>,
}

/// What the keeper remembers between rounds.
#[derive(Default)]
struct Held {
    /// The last good content of the Secret. Injected pods trust these authorities for life, so a
    /// Secret that is deleted or damaged is written again from here.
    authorities: Authorities,
    /// The authority that signed this replica's certificate, and when that is due for renewal.
    issued: Option<(String, SystemTime)>,
}

impl Renewer {
    /// A keeper that fills `certificates`.
    pub fn new(client: Client, config: Arc<Config>, certificates: Arc<Certificates>) -> Self {
        Self {
            client,
            config,
            certificates,
            secrets: Store::default(),
            webhooks: Store::default(),
            config_maps: Store::default(),
        }
    }

    /// Runs for ever. It writes only while `role` is the leader's.
    pub async fn run(self, role: watch::Receiver<Role>, counters: Arc<Counters>) {
        let counters = &*counters;
        let wake = Notify::new();
        let client = || self.client.clone();
        let bundle = |map: ConfigMap| map.data?.remove(BUNDLE_KEY);
        tokio::join!(
            self.secrets.mirror(
                self.secret_api(),
                named(CA),
                counters,
                |s| s,
                |_, _, _| wake.notify_one()
            ),
            self.webhooks.mirror(
                Api::all(client()),
                named(NAME),
                counters,
                |w| w,
                |_, _, _| wake.notify_one()
            ),
            self.config_maps.mirror(
                Api::all(client()),
                named(CA),
                counters,
                bundle,
                |_, _, _| wake.notify_one()
            ),
            self.rounds(role, &wake),
        );
    }

    async fn rounds(&self, role: watch::Receiver<Role>, wake: &Notify) {
        self.secrets.synced().await;
        let mut held = Held::default();
        let mut backoff = Backoff::for_writes();
        // Only writes wait: this replica's own certificate is renewed on time.
        let mut writes_from = Instant::now();
        loop {
            let may_write = *role.borrow() == Role::Leader && Instant::now() >= writes_from;
            match self.round(&mut held, may_write).await {
                Ok(true) => {}
                Ok(false) => writes_from = Instant::now() + backoff.failed(),
                Err(error) => tracing::warn!("cannot update certificates: {error:#}"),
            }
            // A round with nothing to do makes no request.
            let _ = tokio::time::timeout(Duration::from_secs(1), wake.notified()).await;
        }
    }

    /// Gives whether no write failed, as do the functions that write.
    async fn round(&self, held: &mut Held, may_write: bool) -> anyhow::Result<bool> {
        let now = SystemTime::now();
        let secret = self.secrets.get(&self.config.namespace, CA);
        let stored = secret.as_deref().and_then(|secret| {
            Authorities::parse(&secret.data.as_ref()?.get(AUTHORITIES_KEY)?.0).ok()
        });
        if let Some(stored) = &stored {
            held.authorities = stored.clone();
        }
        self.renew(held, now)?;
        if !may_write {
            return Ok(true);
        }
        let due = held.authorities.advanced(now, self.config.ca_lifetime)?;
        if stored.as_ref() != Some(&due) {
            // Nothing is signed or published until the watch shows that this write won.
            return self.save(secret.as_deref(), &due).await;
        }
        Ok(self.publish(&due.bundle()).await)
    }

    fn renew(&self, held: &mut Held, now: SystemTime) -> anyhow::Result<()> {
        let Some(signer) = held.authorities.signer(now) else {
            return Ok(());
        };
        let bundle = held.authorities.bundle();
        let fresh = matches!(&held.issued, Some((by, due)) if by == signer && now < *due);
        let current = self.certificates.current();
        if fresh && current.is_some_and(|current| current.bundle == bundle) {
            return Ok(());
        }
        let lifetime = self.config.certificate_lifetime;
        let names = [self.config.host()];
        let key = Arc::new(held.authorities.issue(&names, now, lifetime)?);
        *self.certificates.0.write() = Some(Arc::new(Credentials {
            bundle,
            expires: seconds(now + lifetime),
            key,
            secret: held.authorities.shared_secret(),
        }));
        held.issued = Some((signer.to_owned(), now + lifetime / 2));
        tracing::info!("issued a server certificate");
        Ok(())
    }

    async fn save(&self, old: Option<&Secret>, authorities: &Authorities) -> anyhow::Result<bool> {
        let mut secret = old.cloned().unwrap_or_default();
        secret.metadata.name = Some(CA.into());
        let content = ByteString(serde_json::to_vec(authorities)?);
        secret.data = Some([(AUTHORITIES_KEY.into(), content)].into());
        let secrets = self.secret_api();
        let post = api::post();
        let written = match old {
            Some(_) => api::call(secrets.replace(CA, &post, &secret)).await,
            None => api::call(secrets.create(&post, &secret)).await,
        };
        Ok(report("Secret", &self.config.namespace, written))
    }

    async fn publish(&self, bundle: &str) -> bool {
        let params = api::patch();
        let mut all_well = true;
        let encoded = ByteString(bundle.into());
        if let Some(configuration) = self.webhooks.get("", NAME) {
            let stale: Vec<_> = (configuration.webhooks.iter().flatten())
                .filter(|hook| hook.client_config.ca_bundle.as_ref() != Some(&encoded))
                .map(|hook| json!({"name": hook.name, "clientConfig": {"caBundle": encoded}}))
                .collect();
            if !stale.is_empty() {
                let hooks = Api::<MutatingWebhookConfiguration>::all(self.client.clone());
                let patch = Patch::Strategic(json!({ "webhooks": stale }));
                let written = api::call(hooks.patch(NAME, &params, &patch)).await;
                all_well &= report("MutatingWebhookConfiguration", "", written);
            }
        }
        for ((namespace, _), current) in self.config_maps.all() {
            if current.as_deref() != Some(bundle) {
                let maps = Api::<ConfigMap>::namespaced(self.client.clone(), &namespace);
                let patch = Patch::Merge(json!({"data": {BUNDLE_KEY: bundle}}));
                let written = api::call(maps.patch(CA, &params, &patch)).await;
                all_well &= report("ConfigMap", &namespace, written);
            }
        }
        all_well
    }

    fn secret_api(&self) -> Api<Secret> {
        Api::namespaced(self.client.clone(), &self.config.namespace)
    }
}

/// One object that cannot be written must not keep the bundle from the others.
fn report<T>(kind: &str, namespace: &str, written: kube::Result<T>) -> bool {
    match written {
        Ok(_) => tracing::info!(kind, namespace, "wrote the certificate authorities"),
        Err(error) if api::is_stale(&error) => {}
        Err(error) => {
            let error = api::describe(&error);
            tracing::warn!(
                kind,
                namespace,
                error,
                "cannot write the certificate authorities"
            );
            return false;
        }
    }
    true
}
