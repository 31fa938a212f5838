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

use crate::state::{files::StateFile, purges};

const MAX_KEPT: usize = 16_384;
const MAX_KEPT_BYTES: usize = 4 << 20;

/// How long a purge waits for its receipt, behind the batch that is under way.
const RECEIPT_WAIT: Duration = Duration::from_secs(6);

const RETRY_AFTER: Duration = Duration::from_millis(500);

/// A disk that hangs must not hold up the response.
const STORED_WITHIN: Duration = Duration::from_millis(250);

/// Past this the file is written again, without the purges that the operator has had.
const MAX_FILE_BYTES: usize = 4 * MAX_KEPT_BYTES;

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
    /// With the bytes that it has.
    file: tokio::sync::Mutex<Option<(StateFile, usize)>>,
}

#[derive(Default)]
struct Outbox {
    deliver: Option<Deliver>,
    waiting: VecDeque<Waiting>,
    bytes: usize,
    /// How many at the front are late: their clients have been told that the operator does not have them.
    late: usize,
    /// How many of those are in the file.
    stored: usize,
    is_running: bool,
    /// Late purges that no member had taken, and that the operator will therefore not send in its own name.
    returned: Vec<PurgeRecord>,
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

    /// Whether it holds a purge that the operator should have had by now.
    pub(crate) fn has_late(&self) -> bool {
        self.outbox.lock().late > 0
    }

    /// The purges that the proxy is to send again itself.
    pub(crate) fn take_returned(&self) -> Vec<PurgeRecord> {
        let mut outbox = self.outbox.lock();
        let returned = std::mem::take(&mut outbox.returned);
        outbox.bytes -= returned.iter().map(size).sum::<usize>();
        returned
    }

    /// Keeps late purges in `file` from now on. Gives those that an earlier process has left there.
    pub(crate) async fn resume(self: &Arc<Self>, file: Option<StateFile>) -> Vec<PurgeRecord> {
        let Some(file) = file else {
            return Vec::new();
        };
        let mut left = purges::read(&file).await;
        *self.file.lock().await = Some((file, if left.is_empty() { 0 } else { usize::MAX }));
        let mut outbox = self.outbox.lock();
        left.retain(|purge| {
            let sent = Instant::now().checked_sub(Duration::from_millis(purge.age));
            self.push(
                &mut outbox,
                purge.clone(),
                sent.unwrap_or_else(Instant::now),
                None,
            )
        });
        outbox.late = outbox.waiting.len();
        left
    }

    /// Says whether there was room.
    fn push(
        self: &Arc<Self>,
        outbox: &mut Outbox,
        purge: PurgeRecord,
        sent: Instant,
        client: Option<oneshot::Sender<Delivered>>,
    ) -> bool {
        if outbox.waiting.len() >= MAX_KEPT || outbox.bytes + size(&purge) > MAX_KEPT_BYTES {
            return false;
        }
        outbox.bytes += size(&purge);
        outbox.waiting.push_back(Waiting {
            purge,
            sent,
            client,
        });
        if !std::mem::replace(&mut outbox.is_running, true) {
            tokio::spawn(run(Arc::downgrade(self)));
        }
        true
    }

    /// Hands over a purge that was first `sent` then. After an error it goes on trying, if it has room.
    pub(crate) async fn hand_over(
        self: &Arc<Self>,
        purge: PurgeRecord,
        sent: Instant,
    ) -> Delivered {
        let (client, receipt) = oneshot::channel();
        let stall = {
            let mut outbox = self.outbox.lock();
            if outbox.deliver.is_none() {
                return Err(Undelivered::Away("this proxy has none".into()));
            }
            if !self.push(&mut outbox, purge, sent, Some(client)) {
                let why = "too many purges wait for it, so this one is not kept";
                return Err(Undelivered::Unreached(why.into()));
            }
            outbox.trouble.clone().filter(|it| it.1 >= STALLS)
        };
        let result = match stall {
            Some((why, _)) => Err(why),
            None => {
                self.arrived.notify_one();
                let receipt = timeout(RECEIPT_WAIT, receipt).await.ok();
                let slow = || Err(Undelivered::Unreached("it is too slow".into()));
                receipt.and_then(Result::ok).unwrap_or_else(slow)
            }
        };
        if matches!(
            result,
            Err(Undelivered::Away(_) | Undelivered::Unreached(_))
        ) {
            {
                let mut outbox = self.outbox.lock();
                outbox.late = outbox.waiting.len();
            }
            timeout(STORED_WITHIN, tokio::spawn(self.clone().store()))
                .await
                .ok();
        }
        result
    }

    /// Brings the file up to date. It may keep purges that the operator has had, as purging twice does no harm.
    async fn store(self: Arc<Self>) -> Option<()> {
        let mut file = self.file.lock().await;
        let (file, length) = file.as_mut()?;
        let (is_anew, lines) = {
            let mut outbox = self.outbox.lock();
            let is_anew = *length > MAX_FILE_BYTES || (outbox.late == 0 && *length > 0);
            let from = if is_anew { 0 } else { outbox.stored };
            outbox.stored = outbox.late;
            let new = outbox.waiting.range(from..outbox.late).map(Waiting::aged);
            (is_anew, purges::encode(&Vec::from_iter(new)))
        };
        let total = lines.len() + if is_anew { 0 } else { *length };
        let is_written = match is_anew {
            true => file.replace(lines).await,
            false => lines.is_empty() || file.append(lines).await,
        };
        *length = if is_written { total } else { usize::MAX };
        Some(())
    }
}

async fn run(forwarder: Weak<PurgeForwarder>) -> Option<()> {
    loop {
        let forwarder = forwarder.upgrade()?;
        let (deliver, batch, waited) = forwarder.outbox.lock().next_batch()?;
        let count = batch.len();
        let handed = deliver(batch).await;
        let had_late = forwarder.has_late();
        if !forwarder.outbox.lock().settle(count, waited, handed) {
            timeout(RETRY_AFTER, forwarder.arrived.notified())
                .await
                .ok();
        } else if had_late && !forwarder.has_late() {
            tokio::spawn(forwarder.store());
        }
    }
}

impl Waiting {
    fn aged(&self) -> PurgeRecord {
        PurgeRecord {
            age: millis(self.sent.elapsed()),
            ..self.purge.clone()
        }
    }
}

impl Outbox {
    /// With the number of purges that are waiting now.
    fn next_batch(&mut self) -> Option<(Deliver, Vec<PurgeRecord>, usize)> {
        self.is_running = !self.waiting.is_empty();
        let deliver = self.deliver.clone().filter(|_| self.is_running)?;
        let count = batch_length(self.waiting.iter().map(|it| &it.purge));
        let batch = self.waiting.iter().take(count).map(Waiting::aged).collect();
        Some((deliver, batch, self.waiting.len()))
    }

    /// Tells the clients. Says whether the batch is done with.
    fn settle(&mut self, count: usize, waited: usize, handed: Handed) -> bool {
        let no_purge = || Undelivered::Refused(NOT_TAKEN.into());
        let results: Vec<_> = match handed {
            Ok(receipts) => (receipts.into_iter().map(|it| it.ok_or_else(no_purge))).collect(),
            Err(why @ Undelivered::Refused(_)) => vec![Err(why); count],
            Err(why) => {
                // An operator that was away may be back for those that have come since.
                let is_away = matches!(why, Undelivered::Away(_));
                let told = if is_away { waited } else { usize::MAX };
                let clients = self.waiting.iter_mut().take(told);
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
        let late = self.late;
        self.late = late.saturating_sub(count);
        self.stored = self.stored.saturating_sub(count);
        let mut results = results.into_iter();
        for (place, waiting) in self.waiting.drain(..count).enumerate() {
            let result = results.next();
            if place < late && !waiting.purge.is_authorized && matches!(result, Some(Err(_))) {
                self.returned.push(waiting.purge);
                continue;
            }
            self.bytes -= size(&waiting.purge);
            if let Some((client, result)) = waiting.client.zip(result) {
                client.send(result).ok();
            }
        }
        true
    }
}
