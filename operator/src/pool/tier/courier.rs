//! Reads the user's ConfigMap, and takes its files to the members' agents. A mounted ConfigMap would follow an
//! edit a minute late, and would give a new pod a version that does not compile.

use std::{collections::HashMap, time::Duration};

use futures::future::join_all;
use hitlane_caches::managed::Files;
use hitlane_upstream::{Reach, agent::AgentDialer};
use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, ResourceExt};
use tokio::time::Instant;

use super::versions::{Version, Versions};
use super::{objects::Observed, source::Tier};
use crate::api;
use crate::pool::{conditions::Finding, context::Context};

const READ_EVERY: Duration = Duration::from_millis(1500);

/// By then an agent has said what became of a version, unless it has lost it.
const SEND_AGAIN_AFTER: Duration = Duration::from_secs(5);
const SENT_WITHIN: Duration = Duration::from_secs(1);

/// The members that are sent a version in one step.
const AT_ONCE: usize = 64;

const MAX_RECENT: usize = 4;

/// What a ConfigMap was last seen to hold.
struct Read {
    name: Option<String>,
    resource_version: Option<String>,
    at: Instant,
    version: Result<Version, String>,
}

pub struct Courier<'a> {
    namespace: &'a str,
    maps: Api<ConfigMap>,
    read: Option<Read>,
    recent: Vec<Version>,
    /// When each member was last sent which version.
    sent: HashMap<(String, String), Instant>,
}

impl<'a> Courier<'a> {
    pub fn new(context: &Context, namespace: &'a str) -> Self {
        Self {
            namespace,
            maps: Api::namespaced(context.client.clone(), namespace),
            read: None,
            recent: Vec::new(),
            sent: HashMap::new(),
        }
    }

    /// Gives the last files that have worked, and the condition `Configured`.
    pub async fn step(
        &mut self,
        tier: &Tier<'_>,
        observed: &Observed<'_>,
    ) -> (Option<Files>, Option<Finding>) {
        let Some(cache) = &tier.spec.cache else {
            return (None, None);
        };
        if let Err(error) = self.read(cache.config.as_ref()).await {
            let error = api::describe(&error);
            tracing::warn!(
                namespace = self.namespace,
                error,
                "cannot read a pool's ConfigMap; will retry"
            );
        }
        let good = tier.last_good(observed).map(Version::from);
        let Some(read) = &self.read else {
            return (good.map(|it| it.files), None);
        };
        let mut versions = Versions {
            wanted: read.version.as_ref().map_err(String::as_str),
            recent: &self.recent,
            good: good.as_ref(),
        };
        let agents = observed.summary.agents.iter();
        let members: Vec<_> =
            (agents.filter_map(|(name, it)| Some((name.as_str(), it.config.as_ref()?)))).collect();

        versions.good = versions.next_good(&members);
        let secret = tier.settings.fill.as_ref().map_or("", |it| &it.secret);
        let dialer = AgentDialer::new(
            &tier.pool.pool_name(),
            tier.settings,
            secret,
            Reach::Network,
        );
        self.sent.retain(|_, at| at.elapsed() < SEND_AGAIN_AFTER);
        let calls = members.iter().filter_map(|&(name, report)| {
            let version = versions.due(report)?;
            let address = observed.summary.members.get(name)?.address.as_ref()?;
            let agent = dialer.as_ref()?.to(name, &address.parse().ok()?)?;
            let key = (name.to_owned(), version.id.clone());
            (!self.sent.contains_key(&key)).then(|| self.sent.insert(key, Instant::now()))?;
            Some(async move {
                if let Err(error) = agent.call::<()>("configure", &version.files, SENT_WITHIN).await {
                    tracing::warn!(member = name, %error, "cannot send a member its configuration; will retry");
                }
            })
        });
        join_all(Vec::from_iter(calls.take(AT_ONCE))).await;
        let good = versions.good.map(|it| it.files.clone());
        (good, versions.configured(&members))
    }

    async fn read(&mut self, name: Option<&String>) -> kube::Result<()> {
        self.read.take_if(|it| it.name.as_ref() != name);
        let map = match (name, &mut self.read) {
            (_, Some(read)) if name.is_none() || read.at.elapsed() < READ_EVERY => return Ok(()),
            (Some(name), known) => {
                if let Some(read) = known {
                    read.at = Instant::now();
                    let now = api::call(self.maps.get_metadata_opt(name)).await?;
                    if now.and_then(|it| it.resource_version()) == read.resource_version {
                        return Ok(());
                    }
                }
                api::call(self.maps.get_opt(name)).await?
            }
            (None, _) => Some(ConfigMap::default()),
        };
        let resource_version = map.as_ref().and_then(ResourceExt::resource_version);
        let version = files_of(map).map(Version::from);
        self.recent.extend(version.clone());
        self.recent
            .drain(..self.recent.len().saturating_sub(MAX_RECENT));
        self.read = Some(Read {
            name: name.cloned(),
            resource_version,
            at: Instant::now(),
            version,
        });
        Ok(())
    }
}

fn files_of(map: Option<ConfigMap>) -> Result<Files, String> {
    let map = map.ok_or("no ConfigMap has that name")?;
    match map.binary_data.iter().flatten().next() {
        Some((name, _)) => Err(format!("{name} is under binaryData: save it as UTF-8")),
        None => Ok(map.data.unwrap_or_default()),
    }
}
