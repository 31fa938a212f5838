//! What this replica knows of the cluster, and what follows from each change.

use std::{collections::BTreeMap, sync::Arc};

use hitlane_crds::{CacheServer, ContentPool, StoredTable};
use hitlane_routing::PoolName;
use k8s_openapi::api::core::v1::{LimitRange, LimitRangeItem, Node, Pod};
use kube::{Api, Client, ResourceExt, core::DeserializeGuard, runtime::watcher::Config};
use parking_lot::RwLock;
use tokio::sync::Notify;

use crate::certs::{Certificates, Credentials};
use crate::counters::Counters;
use crate::made;
use crate::node::NodeFacts;
use crate::pod::PodFacts;
use crate::pool::handle::Handle;
use crate::rollout::{self, Image, Replica};
use crate::store::{Key, Store};

/// The watched objects. A resource that this release cannot read is stored as `None`, so that it
/// holds up no other.
#[derive(Default)]
pub struct Cluster {
    pub pools: Store<Option<ContentPool>>,
    pub servers: Store<Option<CacheServer>>,
    pub pods: Store<PodFacts>,
    /// Watched only if the operator runs tiers.
    pub made: made::Stores,
    nodes: Store<NodeFacts>,
    /// Each LimitRange's limits for containers.
    ranges: Store<Vec<LimitRangeItem>>,
    /// The operator's own pods.
    replicas: Store<Option<Replica>>,
    /// What the pools' keys for fill come from.
    credentials: RwLock<Option<Arc<Credentials>>>,
    /// The pools that are being planned here: all on the leader, none on a follower.
    pub workers: RwLock<BTreeMap<Key, Arc<Handle>>>,
    /// Signalled when a pool appears or goes.
    pub pools_changed: Notify,
}

impl Cluster {
    /// Follows the cluster for ever, and publishes each table that appears in a pool's status.
    pub async fn watch(
        &self,
        client: Client,
        own_namespace: &str,
        counters: &Counters,
        certificates: &Certificates,
        xds: &hitlane_xds::Server,
    ) {
        fn all<K: kube::Resource<DynamicType = ()>>(client: &Client) -> Api<K> {
            Api::all(client.clone())
        }
        tokio::join!(
            self.follow_keys(certificates, xds),
            self.pools.mirror(
                all(&client),
                Config::default(),
                counters,
                readable,
                |key, old, new| {
                    self.pool_changed(key, old.and_then(Option::as_ref), new, xds);
                }
            ),
            self.servers.mirror(
                all(&client),
                Config::default(),
                counters,
                readable,
                |key, old, new| {
                    self.server_changed(
                        key,
                        old.and_then(Option::as_ref),
                        new.and_then(Option::as_ref),
                    );
                }
            ),
            self.pods.mirror(
                all::<Pod>(&client),
                Config::default(),
                counters,
                PodFacts::from,
                |key, old, new| {
                    self.pod_changed(key, old, new);
                }
            ),
            self.ranges.mirror(
                all(&client),
                Config::default(),
                counters,
                of_containers,
                |_, _, _| {}
            ),
            self.replicas.mirror(
                Api::namespaced(client.clone(), own_namespace),
                Config::default().labels(rollout::SELECTOR),
                counters,
                Replica::of,
                |_, _, _| {}
            ),
            // Zones change rarely, and each worker's next round sees it.
            self.nodes.mirror(
                all::<Node>(&client),
                Config::default(),
                counters,
                NodeFacts::from,
                |_, _, _| {}
            ),
        );
    }

    pub fn is_synced(&self) -> bool {
        self.pools.is_synced()
            && self.servers.is_synced()
            && self.pods.is_synced()
            && self.nodes.is_synced()
            && self.ranges.is_synced()
    }

    /// Planning before this would take every member for absent.
    pub async fn synced(&self) {
        tokio::join!(
            self.pools.synced(),
            self.servers.synced(),
            self.pods.synced(),
            self.nodes.synced()
        );
    }

    /// What the newest replica that is ready injects.
    pub fn newest_image(&self) -> Option<Image> {
        let replicas = self.replicas.all().into_iter().map(|(_, it)| it);
        Some(replicas.max()?.as_ref().as_ref()?.image.clone())
    }

    pub fn limit_ranges(&self, namespace: &str) -> Vec<LimitRangeItem> {
        let ranges = self.ranges.select(namespace, |_| true);
        ranges.iter().flat_map(|it| it.to_vec()).collect()
    }

    pub fn zone_of_node(&self, node: &str) -> Option<String> {
        self.nodes.get("", node)?.zone.clone()
    }

    /// A pod is admitted before it has a node, so one such node decides for all.
    pub fn trips_on_startup_probes(&self) -> bool {
        let tripping = self.nodes.select("", |it| it.trips_on_startup_probes);
        !tripping.is_empty()
    }

    pub fn worker(&self, namespace: &str, name: &str) -> Option<Arc<Handle>> {
        self.workers
            .read()
            .get(&(namespace.to_owned(), name.to_owned()))
            .cloned()
    }

    fn wake(&self, namespace: &str, pool: &str) {
        if let Some(worker) = self.worker(namespace, pool) {
            worker.controller.wake();
        }
    }

    fn pool_changed(
        &self,
        (namespace, name): &Key,
        old: Option<&ContentPool>,
        new: Option<&Option<ContentPool>>,
        xds: &hitlane_xds::Server,
    ) {
        let pool = PoolName {
            namespace: namespace.clone(),
            name: name.clone(),
        };
        let readable = new.and_then(Option::as_ref);
        if old.map(ResourceExt::uid) != readable.map(ResourceExt::uid) {
            self.pools_changed.notify_one();
        }
        self.wake(namespace, name);

        if new.is_none() {
            xds.withdraw(&pool);
        } else if stored(old) != stored(readable) {
            self.publish(&pool, readable, xds);
        }
    }

    /// `None` until the operator has its credentials.
    pub fn fill_keys(&self, pool: &PoolName) -> Option<hitlane_routing::settings::Fill> {
        Some(self.credentials.read().as_ref()?.fill(pool))
    }

    fn publish(&self, name: &PoolName, pool: Option<&ContentPool>, xds: &hitlane_xds::Server) {
        let key = self.fill_keys(name).map(|it| it.key);
        match stored(pool).map(|it| it.table_with_key(name.clone(), key.unwrap_or_default())) {
            Some(Ok(table)) => xds.publish(name, Arc::new(table)),
            Some(Err(error)) => tracing::warn!(pool = %name, %error, "keeping the last good table"),
            None => {}
        }
    }

    /// Publishes every pool again whenever the keys for fill may have changed.
    async fn follow_keys(&self, certificates: &Certificates, xds: &hitlane_xds::Server) {
        loop {
            let current = certificates.current();
            let before = std::mem::replace(&mut *self.credentials.write(), current.clone());
            if before.as_ref().map(Arc::as_ptr) != current.as_ref().map(Arc::as_ptr) {
                for pool in self
                    .pools
                    .all()
                    .iter()
                    .filter_map(|(_, it)| it.as_ref().as_ref())
                {
                    self.publish(&pool.pool_name(), Some(pool), xds);
                }
            }
            tokio::time::sleep(std::time::Duration::from_millis(250)).await;
        }
    }

    fn server_changed(&self, key: &Key, old: Option<&CacheServer>, new: Option<&CacheServer>) {
        if old.map(|server| &server.spec) != new.map(|server| &server.spec) {
            for server in old.into_iter().chain(new) {
                self.wake(&key.0, &server.spec.pool);
            }
        }
    }

    fn pod_changed(&self, (namespace, _): &Key, old: Option<&PodFacts>, new: Option<&PodFacts>) {
        let selects = |pool: &Option<ContentPool>| {
            let members = pool.as_ref().and_then(|it| it.spec.members(&it.name_any()));
            members
                .is_some_and(|(s, _)| old.into_iter().chain(new).any(|pod| s.matches(&pod.labels)))
        };
        for pool in self.pools.select(namespace, selects) {
            pool.iter()
                .for_each(|pool| self.wake(namespace, &pool.name_any()));
        }
    }
}

fn of_containers(range: LimitRange) -> Vec<LimitRangeItem> {
    let limits = range.spec.into_iter().flat_map(|spec| spec.limits);
    limits.filter(|limit| limit.type_ == "Container").collect()
}

fn stored(pool: Option<&ContentPool>) -> Option<&StoredTable> {
    pool?.status.as_ref()?.table.as_ref()
}

fn readable<K: kube::Resource>(object: DeserializeGuard<K>) -> Option<K> {
    match object.0 {
        Ok(mut object) => {
            // Half of a small object, and of no use here.
            object.meta_mut().managed_fields = None;
            Some(object)
        }
        Err(invalid) => {
            let namespace = invalid.metadata.namespace;
            let name = invalid.metadata.name;
            tracing::error!(
                namespace,
                name,
                error = invalid.error,
                "cannot read a resource"
            );
            None
        }
    }
}
