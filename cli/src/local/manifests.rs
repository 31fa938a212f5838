//! The pools that a set of manifests describes.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::{Context, anyhow, bail, ensure};
use hitlane_crds::{CacheServer, ContentPool};
use hitlane_routing::{MemberSpec, PoolName, Settings, address::is_dns_name, table::MAX_MEMBERS};
use kube::{Resource, ResourceExt, api::ObjectMeta};
use serde::Deserialize;
use serde_json::Value;

use super::{Dialect, Source};

/// Every pool, by its name.
pub type Pools = BTreeMap<PoolName, Pool>;

/// A ContentPool with its CacheServers.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pool {
    /// How to route.
    pub settings: Settings,
    /// The caches, in the order of their names.
    pub members: Vec<MemberSpec>,
}

/// The same, as Kubernetes objects.
pub(super) struct Objects {
    pub pool: ContentPool,
    pub servers: Vec<CacheServer>,
}

/// Hitlane's objects in some files, each with where it came from.
pub struct Manifests {
    pools: Vec<(String, ContentPool)>,
    servers: Vec<(String, CacheServer)>,
    /// The files with documents that are no Kubernetes objects.
    strays: BTreeSet<String>,
}

impl Manifests {
    /// Picks out and parses the ContentPools, of which there must be one, and the CacheServers.
    pub fn parse(sources: &[Source]) -> anyhow::Result<Self> {
        let mut found = Self {
            pools: Vec::new(),
            servers: Vec::new(),
            strays: BTreeSet::new(),
        };
        for source in sources {
            for object in source
                .objects(Dialect::Plain)
                .context(source.name.clone())?
            {
                if is_stray(&object) {
                    found.strays.insert(source.name.clone());
                    continue;
                }
                let kind = object["kind"].as_str().unwrap_or("object").escape_debug();
                let name = object["metadata"]["name"]
                    .as_str()
                    .unwrap_or("with no name")
                    .escape_debug();
                let place = format!("{}: {kind} {name}", source.name);
                found.add(place.clone(), object).context(place)?;
            }
        }
        let names: Vec<_> = sources.iter().map(|source| source.name.as_str()).collect();
        ensure!(
            !found.pools.is_empty(),
            "there is no ContentPool in {}",
            names.join(", ")
        );
        Ok(found)
    }

    fn add(&mut self, place: String, object: Value) -> anyhow::Result<()> {
        let field = |name| {
            object[name]
                .as_str()
                .with_context(|| format!("{name}: is missing"))
        };
        let version = field("apiVersion")?;
        let kind = field("kind")?;
        let ours = ContentPool::api_version(&());
        let group = version.split('/').next().unwrap_or_default().to_lowercase();
        // Another project may have a kind of the same name. A near miss is a mistake, and to pass
        // over it would lose a member in silence.
        let meant_for_us = group.contains("hitlane")
            || strsim::damerau_levenshtein(&group, &ContentPool::group(&())) <= 2
            || (matches!(kind, "ContentPool" | "CacheServer") && !version.contains('.'));
        if !meant_for_us {
            return Ok(());
        }
        ensure!(version == ours, "apiVersion: is {version:?}, not {ours}");
        check_metadata(&object["metadata"])?;
        match kind {
            "ContentPool" => {
                let pool: ContentPool = hitlane_crds::parse(object)?;
                if pool.spec.cache.is_some() {
                    pool.spec.settings()?;
                }
                ensure!(
                    pool.spec.cache.is_none(),
                    "spec.cache: needs a cluster, where the operator runs the caches. Here, start your own and give each a CacheServer"
                );
                self.pools.push((place, pool));
            }
            "CacheServer" => self.servers.push((place, hitlane_crds::parse(object)?)),
            _ => bail!("kind: {ours} has only ContentPool and CacheServer"),
        }
        Ok(())
    }

    /// Each pool's settings, whatever its members are.
    pub fn settings(&self) -> anyhow::Result<Vec<Settings>> {
        self.pools
            .iter()
            .map(|(place, pool)| pool.spec.settings().context(place.clone()))
            .collect()
    }

    /// Each pool's objects, as a cluster would have them before they get a status.
    pub(super) fn objects(&self) -> BTreeMap<PoolName, Objects> {
        let admit = |metadata: &mut ObjectMeta| {
            metadata.namespace.get_or_insert_with(|| "default".into());
            metadata.generation = Some(1);
        };
        let mut all = BTreeMap::new();
        for mut pool in self.pools.iter().map(|it| it.1.clone()) {
            admit(&mut pool.metadata);
            pool.status = None;
            let servers = Vec::new();
            all.insert(pool.pool_name(), Objects { pool, servers });
        }
        for mut server in self.servers.iter().map(|it| it.1.clone()) {
            admit(&mut server.metadata);
            let pool = PoolName {
                namespace: server.namespace().unwrap_or_default(),
                name: server.spec.pool.clone(),
            };
            all.entry(pool).and_modify(|it| it.servers.push(server));
        }
        all
    }

    /// The pool that comes first in the files.
    pub fn first(&self) -> Option<PoolName> {
        self.pools.first().map(|(_, pool)| pool.pool_name())
    }

    /// The pools with their members, all checked.
    pub fn pools(&self) -> anyhow::Result<Pools> {
        let mut pools = Pools::new();
        for ((place, pool), settings) in self.pools.iter().zip(self.settings()?) {
            let earlier = pools.insert(
                pool.pool_name(),
                Pool {
                    settings,
                    members: Vec::new(),
                },
            );
            ensure!(
                earlier.is_none(),
                "{place}: metadata.name: two ContentPools have this name"
            );
        }
        let mut servers = BTreeMap::new();
        for (place, server) in &self.servers {
            let namespace = server.namespace().unwrap_or_else(|| "default".into());
            let earlier = servers.insert((namespace, server.name_any()), (place, server));
            ensure!(
                earlier.is_none(),
                "{place}: metadata.name: two CacheServers have this name"
            );
        }
        for ((namespace, _), (place, server)) in servers {
            let member = server.member().context(place.clone())?;
            let name = PoolName {
                namespace,
                name: server.spec.pool.clone(),
            };
            let Some(pool) = pools.get_mut(&name) else {
                return Err(no_such_pool(&name, &pools).context(format!("{place}: spec.pool")));
            };
            ensure!(
                pool.members.len() < MAX_MEMBERS,
                "{place}: a pool has at most {MAX_MEMBERS} members"
            );
            pool.members.push(member);
        }
        Ok(pools)
    }

    /// What is valid, but will not do what its author may expect.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (place, pool) in &self.pools {
            if pool.spec.selector.is_some() {
                warnings.push(format!("{place}: spec.selector needs a cluster; here only CacheServers with an address are members"));
            }
            if pool.spec.gateway.is_some() {
                warnings.push(format!(
                    "{place}: spec.gateway needs a cluster; here use --listen"
                ));
            }
            if pool.spec.weights.from_memory_limit {
                warnings.push(format!("{place}: spec.weights.fromMemoryLimit needs a cluster; give each CacheServer a weight"));
            }
        }
        for file in &self.strays {
            warnings.push(format!(
                "{file}: skipped what is not a Kubernetes object with an apiVersion and a kind"
            ));
        }
        let mut owners = HashMap::new();
        for (place, server) in &self.servers {
            let Some(address) = server.member().ok().and_then(|member| member.address) else {
                continue;
            };
            let namespace = server.namespace().unwrap_or_else(|| "default".into());
            if let Some(other) =
                owners.insert((namespace, &server.spec.pool, address.clone()), server)
            {
                warnings.push(format!(
                    "{place}: spec.address: CacheServer {} has {address} too, so that one cache gets the keys of both",
                    other.name_any()
                ));
            }
        }
        warnings
    }
}

/// Whether a document is some other tool's, as a `kustomization.yaml` or a chart's values are, and
/// not an object whose `apiVersion` or `kind` is missing or misspelt.
fn is_stray(document: &Value) -> bool {
    let is_near = |text: &str, words: &[&str]| {
        let text = text.to_lowercase();
        words
            .iter()
            .any(|word| strsim::damerau_levenshtein(&text, word) <= word.len() / 4)
    };
    let version = ContentPool::api_version(&());
    let ours = [version.as_ref(), "contentpool", "cacheserver"];
    let is_hint = |(name, value): (&String, &Value)| {
        is_near(name, &["metadata", "spec", "items"])
            || value.as_str().is_some_and(|text| is_near(text, &ours))
    };
    let is_typed = document["apiVersion"].is_string() && document["kind"].is_string();
    !is_typed && !document.as_object().into_iter().flatten().any(is_hint)
}

/// The API server checks these before any schema does. A misspelt `namespace` would mean `default`.
fn check_metadata(metadata: &Value) -> anyhow::Result<()> {
    // What is of the wrong type is left for the typed parse to name.
    let Ok(parsed) = ObjectMeta::deserialize(metadata) else {
        return Ok(());
    };
    let known = serde_json::to_value(&parsed)?;
    let mut fields = metadata.as_object().into_iter().flatten();
    if let Some((name, _)) =
        fields.find(|(name, value)| !value.is_null() && known.get(name).is_none())
    {
        bail!("metadata.{}: unknown field", name.escape_debug());
    }
    let is_label = |name: &str| is_dns_name(name) && !name.contains('.');
    ensure!(
        parsed.namespace.as_deref().is_none_or(is_label),
        "metadata.namespace: must be a name of lower-case letters, digits and '-'"
    );
    Ok(())
}

pub(super) fn no_such_pool(name: &PoolName, pools: &Pools) -> anyhow::Error {
    let known: Vec<_> = pools.keys().map(ToString::to_string).collect();
    anyhow!(
        "there is no ContentPool {name}; the manifests have {}",
        known.join(", ")
    )
}
