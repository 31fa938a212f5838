//! In-memory copies of Kubernetes objects, kept current by a watch.
//!
//! A store holds a projection of each object and not the object: the operator sees every pod of
//! the cluster and needs a few fields of each. Changes that the projection does not show wake
//! nobody.

use std::{collections::BTreeMap, fmt::Debug, pin::pin, sync::Arc};

use futures::StreamExt;
use hitlane_daemon::Backoff;
use kube::runtime::watcher::{self, Event};
use kube::{Api, Resource, ResourceExt};
use parking_lot::RwLock;
use serde::de::DeserializeOwned;
use tokio::sync::watch;

use crate::{api::WATCH_SECONDS, counters::Counters};

/// A whole page of full objects is in memory at once, so it sets the peak on a large cluster.
const PAGE_SIZE: u32 = 200;

/// Namespace (empty for a cluster-wide kind) and name.
pub type Key = (String, String);

/// The projections of all objects of one kind.
pub struct Store<T> {
    objects: RwLock<BTreeMap<Key, Arc<T>>>,
    synced: watch::Sender<bool>,
}

impl<T> Default for Store<T> {
    fn default() -> Self {
        Self {
            objects: RwLock::default(),
            synced: watch::Sender::new(false),
        }
    }
}

impl<T: PartialEq> Store<T> {
    /// One object.
    pub fn get(&self, namespace: &str, name: &str) -> Option<Arc<T>> {
        let key = (namespace.to_owned(), name.to_owned());
        self.objects.read().get(&key).cloned()
    }

    /// The objects of one namespace that pass `keep`, in order of name.
    pub fn select(&self, namespace: &str, keep: impl Fn(&T) -> bool) -> Vec<Arc<T>> {
        let objects = self.objects.read();
        objects
            .range((namespace.to_owned(), String::new())..)
            .take_while(|((ns, _), _)| ns == namespace)
            .filter(|(_, object)| keep(object))
            .map(|(_, object)| object.clone())
            .collect()
    }

    /// Every object with its key.
    pub fn all(&self) -> Vec<(Key, Arc<T>)> {
        let objects = self.objects.read();
        objects
            .iter()
            .map(|(k, v)| (k.clone(), v.clone()))
            .collect()
    }

    /// Whether the first full list has arrived.
    pub fn is_synced(&self) -> bool {
        *self.synced.borrow()
    }

    /// Waits for the first full list. Before it, absence from the store means nothing.
    pub async fn synced(&self) {
        // The sender lives in `self`, so the wait cannot fail.
        let _ = self.synced.subscribe().wait_for(|synced| *synced).await;
    }

    /// Follows `api` for ever, and calls `changed` with the old and the new projection.
    ///
    /// While the API server is away the store keeps what it has.
    pub async fn mirror<K>(
        &self,
        api: Api<K>,
        config: watcher::Config,
        counters: &Counters,
        project: impl Fn(K) -> T,
        changed: impl Fn(&Key, Option<&T>, Option<&T>),
    ) where
        K: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug + Send + 'static,
    {
        (self.mirror_kind(&K::kind(&()), api, config, counters, project, changed)).await;
    }

    /// As [`Self::mirror`], for a type that does not say its kind.
    pub async fn mirror_kind<K>(
        &self,
        kind: &str,
        api: Api<K>,
        config: watcher::Config,
        counters: &Counters,
        project: impl Fn(K) -> T,
        changed: impl Fn(&Key, Option<&T>, Option<&T>),
    ) where
        K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
    {
        let resource = api.resource_url().to_owned();
        let failures = counters.watch_failures(kind);
        let key = |object: &K| (object.namespace().unwrap_or_default(), object.name_any());
        let config = config.page_size(PAGE_SIZE).timeout(WATCH_SECONDS);
        let mut events = pin!(watcher::watcher(api, config));
        // kube's own would start afresh with each attempt to list.
        let mut backoff = Backoff::for_reads();
        let mut listed = BTreeMap::new();
        while let Some(event) = events.next().await {
            match event {
                Ok(Event::Apply(object)) => {
                    let key = key(&object);
                    let new = Arc::new(project(object));
                    let old = self.objects.write().insert(key.clone(), new.clone());
                    if old.as_ref() != Some(&new) {
                        changed(&key, old.as_deref(), Some(&new));
                    }
                }
                Ok(Event::Delete(object)) => {
                    let key = key(&object);
                    let old = self.objects.write().remove(&key);
                    changed(&key, old.as_deref(), None);
                }
                Ok(Event::Init) => listed.clear(),
                Ok(Event::InitApply(object)) => {
                    listed.insert(key(&object), Arc::new(project(object)));
                }
                Ok(Event::InitDone) => self.replace(std::mem::take(&mut listed), &changed),
                Err(error) => {
                    failures.inc();
                    tracing::warn!(resource, %error, "watch failed; will retry");
                    backoff.wait().await;
                }
            }
        }
    }

    fn replace(&self, new: BTreeMap<Key, Arc<T>>, changed: impl Fn(&Key, Option<&T>, Option<&T>)) {
        let mut old = std::mem::replace(&mut *self.objects.write(), new.clone());
        for (key, new) in &new {
            let old = old.remove(key);
            if old.as_ref() != Some(new) {
                changed(key, old.as_deref(), Some(new));
            }
        }
        for (key, old) in &old {
            changed(key, Some(old), None);
        }
        self.synced.send_replace(true);
    }
}

/// A watch on the objects of one name. RBAC's `resourceNames` allows only such a watch.
pub fn named(name: &str) -> watcher::Config {
    watcher::Config::default().fields(&format!("metadata.name={name}"))
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use k8s_openapi::api::core::v1::Node;

    use super::*;

    fn list(items: &[(&str, &str, u32)]) -> BTreeMap<Key, Arc<u32>> {
        let entry = |&(ns, name, v): &(&str, &str, u32)| ((ns.into(), name.into()), Arc::new(v));
        items.iter().map(entry).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_list_that_keeps_failing_is_tried_ever_less_often() {
        let tries = Arc::new(RwLock::new(0));
        let counted = tries.clone();
        let refusing = tower::service_fn(move |_| {
            *counted.write() += 1;
            let refusal = http::Response::builder().status(403);
            std::future::ready(refusal.body(kube::client::Body::empty()))
        });
        let api = Api::<Node>::all(kube::Client::new(refusing, "default"));
        let store = Store::default();
        let counters = Counters::default();
        let mirror = store.mirror(api, Default::default(), &counters, drop, |_, _, _| {});
        let minute = std::time::Duration::from_secs(60);
        tokio::time::timeout(minute, mirror).await.unwrap_err();
        assert_eq!(*tries.read(), 19);
    }

    #[test]
    fn a_relist_reports_only_what_changed_while_the_watch_was_down() {
        let store = Store::default();
        assert!(!store.is_synced());
        let before = list(&[("a", "same", 1), ("a", "edited", 2), ("a", "gone", 3)]);
        store.replace(before, |_, _, _| {});
        let seen = RefCell::new(Vec::new());
        let after = list(&[("a", "same", 1), ("a", "edited", 4), ("ab", "new", 5)]);
        store.replace(after, |_, old, new| {
            seen.borrow_mut().push((old.copied(), new.copied()));
        });
        let expected = [(Some(2), Some(4)), (None, Some(5)), (Some(3), None)];
        assert_eq!(seen.into_inner(), expected);
        assert_eq!(store.select("a", |_| true), [Arc::new(4), Arc::new(1)]);
        assert!(store.is_synced());
    }
}
