//! In-memory copies of Kubernetes objects, kept current by a watch.
//!
//! A store holds a projection of each object and not the object: the operator sees every pod of
//! the cluster and needs a few fields of each. Changes that the projection does not show wake
//! nobody.

use std::{collections::BTreeMap, fmt::Debug, pin::pin, sync::Arc};

use futures::StreamExt;
use kube::{
    Api, Resource, ResourceExt,
    runtime::{
        WatchStreamExt,
        watcher::{self, Event},
    },
};
use parking_lot::RwLock;
use serde::de::DeserializeOwned;
use tokio::sync::watch;

use crate::counters::Counters;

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
        let resource = api.resource_url().to_owned();
        let failures = counters.watch_failures(&K::kind(&()));
        let key = |object: &K| (object.namespace().unwrap_or_default(), object.name_any());
        let backoff = Backoff::default();
        let mut events = pin!(watcher::watcher(api, config.page_size(PAGE_SIZE)).backoff(backoff));
        let mut listed = BTreeMap::new();
        while let Some(event) = events.next().await {
            match event {
                Ok(Event::Apply(object)) => {
                    let (key, new) = (key(&object), Arc::new(project(object)));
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

/// Doubles from 0.25 s to 4 s. kube's default waits up to a minute, and for that long after an
/// outage of the API server the table would miss pods that have moved.
#[derive(Default)]
struct Backoff {
    failures: u32,
}

impl Iterator for Backoff {
    type Item = std::time::Duration;

    fn next(&mut self) -> Option<Self::Item> {
        let pause = std::time::Duration::from_millis(250 << self.failures);
        self.failures = (self.failures + 1).min(4);
        Some(pause)
    }
}

impl kube::runtime::utils::Backoff for Backoff {
    fn reset(&mut self) {
        self.failures = 0;
    }
}

/// A watch on the objects of one name. RBAC's `resourceNames` allows only such a watch.
pub fn named(name: &str) -> watcher::Config {
    watcher::Config::default().fields(&format!("metadata.name={name}"))
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    fn list(items: &[(&str, &str, u32)]) -> BTreeMap<Key, Arc<u32>> {
        let entry = |&(ns, name, v): &(&str, &str, u32)| ((ns.into(), name.into()), Arc::new(v));
        items.iter().map(entry).collect()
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
