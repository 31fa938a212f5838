//! Takes purges to the operator in batches, and keeps them while it cannot.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use hitlane_routing::purge::{PurgeRecord, Receipt};
use hitlane_routing::{PoolName, millis};
use hitlane_xds::{ClientConfig, Handed, PurgeClient, Undelivered, batch_length};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::timeout;

const MAX_KEPT: usize = 16_384;
const MAX_KEPT_BYTES: usize = 4 << 20;

/// How long a purge waits for its receipt, behind the batch that is under way.
const RECEIPT_WAIT: Duration = Duration::from_secs(6);

const RETRY_AFTER: Duration = Duration::from_millis(500);

/// After this many batches in a row that got no response, purges do not wait for theirs.
const STALLS: u32 = 2;

const NOT_TAKEN: &str =
    "members are up that this sidecar cannot reach, or this is no purge any more";

/// The way to the journal.
type Deliver = Arc<dyn Fn(Vec<PurgeRecord>) -> BoxFuture<'static, Handed> + Send + Sync>;

type Delivered = Result<Receipt, Undelivered>;

#[derive(Default)]
pub(crate) struct PurgeForwarder {
    outbox: Mutex<Outbox>,
    arrived: Notify,
}

#[derive(Default)]
struct Outbox {
    deliver: Option<Deliver>,
    waiting: VecDeque<Waiting>,
    bytes: usize,
    is_running: bool,
    /// Why the last batch failed, and how many in a row have had no response.
    trouble: Option<(Undelivered, u32)>,
}

struct Waiting {
    purge: PurgeRecord,
    sent: Instant,
    client: Option<oneshot::Sender<Delivered>>,
}

fn size(purge: &PurgeRecord) -> usize {
    purge.request.len() + size_of_val(&*purge.settled)
}

impl PurgeForwarder {
    pub(crate) fn connect<F>(&self, journal: impl Fn(Vec<PurgeRecord>) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Handed> + Send + 'static,
    {
        self.outbox.lock().deliver = Some(Arc::new(move |purges| Box::pin(journal(purges))));
    }

    pub(crate) fn connect_to_operator(&self, config: &ClientConfig, pool: &PoolName) {
        let journal = Arc::new(tokio::sync::Mutex::new(PurgeClient::new(
            config.clone(),
            pool,
        )));
        self.connect(move |purges| {
            let journal = journal.clone();
            async move { journal.lock().await.hand_over(&purges).await }
        });
    }

    /// The purges that have no receipt yet.
    pub(crate) fn backlog(&self) -> usize {
        self.outbox.lock().waiting.len()
    }

    /// Hands over a purge that was first `sent` then. After an error it goes on trying, if it has room.
    pub(crate) async fn hand_over(
        self: &Arc<Self>,
        purge: PurgeRecord,
        sent: Instant,
    ) -> Delivered {
        let (client, receipt) = oneshot::channel();
        {
            let mut outbox = self.outbox.lock();
            if outbox.deliver.is_none() {
                return Err(Undelivered::Away("this proxy has none".into()));
            }
            if outbox.waiting.len() >= MAX_KEPT || outbox.bytes + size(&purge) > MAX_KEPT_BYTES {
                let full = || Undelivered::Unreached("too many purges wait for it".into());
                return Err(outbox.trouble.clone().map_or_else(full, |it| it.0));
            }
            outbox.bytes += size(&purge);
            outbox.waiting.push_back(Waiting {
                purge,
                sent,
                client: Some(client),
            });
            if !std::mem::replace(&mut outbox.is_running, true) {
                tokio::spawn(run(Arc::downgrade(self)));
            }
            if let Some((why, STALLS..)) = &outbox.trouble {
                return Err(why.clone());
            }
        }
        self.arrived.notify_one();
        let receipt = timeout(RECEIPT_WAIT, receipt)
            .await
            .ok()
            .and_then(Result::ok);
        receipt.unwrap_or_else(|| Err(Undelivered::Unreached("it is too slow".into())))
    }
}

async fn run(forwarder: Weak<PurgeForwarder>) -> Option<()> {
    loop {
        let forwarder = forwarder.upgrade()?;
        let (deliver, batch, waited) = forwarder.outbox.lock().next_batch()?;
        let count = batch.len();
        let handed = deliver(batch).await;
        if !forwarder.outbox.lock().settle(count, waited, handed) {
            timeout(RETRY_AFTER, forwarder.arrived.notified())
                .await
                .ok();
        }
    }
}

impl Outbox {
    /// With the number of purges that are waiting now.
    fn next_batch(&mut self) -> Option<(Deliver, Vec<PurgeRecord>, usize)> {
        self.is_running = !self.waiting.is_empty();
        let deliver = self.deliver.clone().filter(|_| self.is_running)?;
        let count = batch_length(self.waiting.iter().map(|it| &it.purge));
        let aged = |it: &Waiting| PurgeRecord {
            age: millis(it.sent.elapsed()),
            ..it.purge.clone()
        };
        let batch = self.waiting.iter().take(count).map(aged).collect();
        Some((deliver, batch, self.waiting.len()))
    }

    /// Tells the clients. Says whether the batch is done with.
    fn settle(&mut self, count: usize, waited: usize, handed: Handed) -> bool {
        let no_purge = || Undelivered::Refused(NOT_TAKEN.into());
        let results: Vec<_> = match handed {
            Ok(receipts) => (receipts.into_iter().map(|it| it.ok_or_else(no_purge))).collect(),
            Err(why @ Undelivered::Refused(_)) => vec![Err(why); count],
            Err(why) => {
                let clients = self.waiting.iter_mut().take(waited);
                for client in clients.filter_map(|it| it.client.take()) {
                    client.send(Err(why.clone())).ok();
                }
                let stalls = match (&why, &self.trouble) {
                    (Undelivered::Away(_), _) => 0,
                    (_, trouble) => trouble.as_ref().map_or(0, |it| it.1).saturating_add(1),
                };
                if self.trouble.is_none() {
                    tracing::warn!(%why, "cannot hand purges over; will retry");
                }
                self.trouble = Some((why, stalls));
                return false;
            }
        };
        self.trouble = None;
        let mut results = results.into_iter();
        for waiting in self.waiting.drain(..count) {
            self.bytes -= size(&waiting.purge);
            if let Some((client, result)) = waiting.client.zip(results.next()) {
                client.send(result).ok();
            }
        }
        true
    }
}
