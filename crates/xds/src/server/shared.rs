//! What all of a server's streams share.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hitlane_routing::{PoolName, Report};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::{host::DynHost, relay::Relay, tables::Tables};
use crate::{grpc, wire};

/// The most connections that one server holds. A sidecar makes one for each of its pools.
/// At about 53 kB each they take 1 GiB, and the chart's memory limit for the operator allows for that.
pub(crate) const MAX_CONNECTIONS: usize = 20_000;

/// The shortest time between two notes that one table has clients which send no reports.
const NOTE_SILENT_CLIENTS_EVERY: Duration = Duration::from_secs(1);

pub(crate) struct Shared {
    pub(crate) host: Arc<dyn DynHost>,
    pub(super) recheck: Duration,
    pub(super) tables: Tables,
    pub(crate) relay: Mutex<Option<Relay>>,
    /// Streams, by the identity that their tokens prove.
    pub(super) identities: Mutex<Census>,
    /// Streams of reports, by pool and client.
    pub(super) reporters: Mutex<HashMap<PoolName, Census>>,
    pub(super) connections: Semaphore,
    pub(super) closed: CancellationToken,
    pub(super) streams: AtomicU64,
    pub(super) pushes: AtomicU64,
    pub(super) nacks: AtomicU64,
    pub(super) denied: AtomicU64,
    pub(super) relay_dropped: Arc<AtomicU64>,
    pub(super) refused_connections: AtomicU64,
}

impl Shared {
    pub(crate) fn note_silent_client(&self, pool: &PoolName) {
        let Some(published) = self.tables.get(pool) else {
            return;
        };
        let mut noted = published.silent_client_noted.lock();
        if noted.is_some_and(|noted| noted.elapsed() < NOTE_SILENT_CLIENTS_EVERY) {
            return;
        }
        *noted = Some(tokio::time::Instant::now());
        drop(noted);

        self.deliver(pool, "silent-clients", Some(Report::SilentClients));
    }

    /// Passes on a report, or with `None` the news that a client has left.
    pub(crate) fn deliver(&self, pool: &PoolName, client: &str, report: Option<Report>) {
        let queue = self.relay.lock().as_ref().map(Relay::queue);
        let Some(queue) = queue else {
            return self.host.report(pool, client, report);
        };
        let framed = grpc::frame(&wire::encode_report(pool, Some(client), report.as_ref()));
        if queue.push(framed).is_none() {
            self.relay_dropped.fetch_add(1, Relaxed);
        }
    }
}

/// How many streams each name has open.
#[derive(Default)]
pub struct Census(std::collections::HashMap<String, usize>);

impl Census {
    pub fn names(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn count(&self, name: &str) -> usize {
        self.0.get(name).copied().unwrap_or(0)
    }

    pub fn add(&mut self, name: &str) {
        *self.0.entry(name.to_owned()).or_default() += 1;
    }

    /// Returns whether that was the name's last stream.
    pub fn remove(&mut self, name: &str) -> bool {
        match self.0.get_mut(name) {
            Some(count @ 2..) => {
                *count -= 1;
                false
            }
            _ => self.0.remove(name).is_some(),
        }
    }
}
