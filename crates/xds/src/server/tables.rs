//! The published tables, each encoded once for all of the streams that want it.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use envoy_types::{pb::envoy::service::discovery::v3::DiscoveryResponse, util::pack_any};
use hitlane_routing::{PoolName, Table};
use parking_lot::Mutex;
use prost::{Message, Name};
use tokio::{sync::watch, time::Instant};

use crate::wire::{self, Balancer};

pub type Slot = Option<Arc<Published>>;

/// A pool has an entry while it is published, or while a stream waits for it to be.
#[derive(Default)]
pub struct Tables(Mutex<HashMap<PoolName, watch::Sender<Slot>>>);

impl Tables {
    pub fn publish(&self, pool: &PoolName, table: Arc<Table>) {
        if self
            .get(pool)
            .is_some_and(|old| old.table.spec() == table.spec())
        {
            return;
        }
        let published = Arc::new(Published::new(table));
        self.0
            .lock()
            .entry(pool.clone())
            .or_default()
            .send_replace(Some(published));
    }

    pub fn withdraw(&self, pool: &PoolName) {
        let mut pools = self.0.lock();
        if let Some(slot) = pools.get(pool) {
            slot.send_if_modified(|slot| slot.take().is_some());
            if slot.is_closed() {
                pools.remove(pool);
            }
        }
    }

    pub fn get(&self, pool: &PoolName) -> Slot {
        self.0.lock().get(pool)?.borrow().clone()
    }

    pub fn has_namespace(&self, namespace: &str) -> bool {
        let pools = self.0.lock();
        pools
            .iter()
            .any(|(pool, slot)| pool.namespace == namespace && slot.borrow().is_some())
    }

    pub fn watch(&self, pool: &PoolName) -> watch::Receiver<Slot> {
        let mut pools = self.0.lock();
        if !pools.contains_key(pool) {
            pools.retain(|_, slot| !slot.is_closed() || slot.borrow().is_some());
        }
        pools.entry(pool.clone()).or_default().subscribe()
    }
}

pub struct Published {
    pub table: Arc<Table>,
    pub endpoints: Encoded,
    /// Only Envoy asks for these.
    hashed: OnceLock<Encoded>,
    picked: OnceLock<Encoded>,
    /// When the host last heard that the pool has clients which send no reports.
    pub silent_client_noted: Mutex<Option<Instant>>,
}

impl Published {
    fn new(table: Arc<Table>) -> Self {
        let pool = &table.spec().pool;
        let endpoints = Encoded::new(wire::encode_table(table.spec()));
        if endpoints.field.len() > wire::MAX_TABLE_BYTES {
            tracing::error!(%pool, bytes = endpoints.field.len(), "the table is too large to send");
        }
        Self {
            table,
            endpoints,
            hashed: OnceLock::new(),
            picked: OnceLock::new(),
            silent_client_noted: Mutex::default(),
        }
    }

    pub fn cluster(&self, balancer: Balancer) -> &Encoded {
        let cell = match balancer {
            Balancer::RingHash => &self.hashed,
            Balancer::Picker => &self.picked,
        };
        cell.get_or_init(|| Encoded::new(wire::cluster(self.table.spec(), balancer)))
    }
}

/// A resource, as an entry of `DiscoveryResponse.resources`.
#[derive(Clone)]
pub struct Encoded {
    pub field: Bytes,
    pub digest: u64,
}

impl Encoded {
    fn new(resource: impl Name) -> Self {
        let response = DiscoveryResponse {
            resources: vec![pack_any(resource)],
            ..DiscoveryResponse::default()
        };
        let field = Bytes::from(response.encode_to_vec());
        Self {
            digest: xxhash_rust::xxh3::xxh3_64(&field),
            field,
        }
    }
}
