//! Reads a journal, and then writes it as it changes. Changes during a write share the next one.

use std::time::Duration;

use hitlane_daemon::Backoff;
use hitlane_routing::PoolName;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::archive::{Storage, StorageError};
use super::state::Shared;

/// A new purge ends the pause after a write that has failed, but no sooner than this.
const LEAST_PAUSE: Duration = Duration::from_millis(50);

pub struct Storer<'a> {
    pub pool: &'a PoolName,
    pub shared: &'a Mutex<Shared>,
    pub progress: &'a watch::Sender<()>,
    pub planner: &'a Notify,
    /// Signalled when there may be more to write.
    pub work: &'a Notify,
}

impl Storer<'_> {
    pub async fn run(&self, storage: impl Storage) {
        let mut backoff = Backoff::for_reads();
        loop {
            let Err(error) = self.store(&storage).await;
            if !matches!(error, StorageError::Conflict) {
                self.note_problem(&error);
            }
            backoff.wait().await;
        }
    }

    /// Ends when the journal must be read again.
    async fn store(
        &self,
        storage: &impl Storage,
    ) -> Result<std::convert::Infallible, StorageError> {
        if self.shared.lock().archive.is_none() {
            let stored = storage.load().await?;
            self.shared.lock().open(stored)?;
            self.planner.notify_one();
        }
        let mut archive = self.shared.lock().archive.take().unwrap_or_default();
        let mut backoff = Backoff::for_writes();
        loop {
            let (batch, snapshot) = {
                let shared = self.shared.lock();
                let snapshot = shared.journal.as_ref().and_then(|it| archive.snapshot(it));
                (shared.added, snapshot)
            };
            let saved = match snapshot {
                Some(snapshot) => archive.save(snapshot, storage).await,
                None => Ok(()),
            };
            match saved {
                Ok(()) => {
                    let mut shared = self.shared.lock();
                    shared.stored = batch;
                    shared.holds.problem = None;
                }
                Err(StorageError::Conflict) => {
                    let mut shared = self.shared.lock();
                    shared.journal = None;
                    shared.settings = None;
                    shared.readings += 1;
                    return Err(StorageError::Conflict);
                }
                Err(ref error) => {
                    self.shared.lock().unstored = batch;
                    self.note_problem(error);
                }
            }
            self.progress.send_replace(());
            if saved.is_err() {
                sleep(LEAST_PAUSE).await;
                timeout(backoff.failed(), self.work.notified()).await.ok();
            } else if !archive.tidy(storage).await {
                self.work.notified().await;
            }
        }
    }

    fn note_problem(&self, error: &StorageError) {
        let problem = format!("cannot keep the journal of purges: {error}");
        if self
            .shared
            .lock()
            .holds
            .problem
            .replace(problem.clone())
            .is_none()
        {
            tracing::warn!(pool = %self.pool, "{problem}");
        }
    }
}
