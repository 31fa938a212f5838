//! One pool's journal, as sidecars and the planner use it.

use std::{sync::Arc, time::Duration};

use hitlane_routing::{
    PoolName, Settings,
    purge::{self, Cache, CopyFetch, Fate, Handover, Receipt, State},
};
use hitlane_xds::{Handed, Undelivered};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, timeout, timeout_at},
};

use super::{
    archive::{Archive, Storage, StorageError, Stored},
    explain::explain,
    replay::Replayer,
    send::Reach,
    state::{Holds, Shared},
};
use crate::clock::now;

/// How long a batch waits to be replayed or secured. Sidecars and followers wait for longer.
const SECURE_WITHIN: Duration = Duration::from_millis(2500);

/// The planner is woken this often meanwhile, so that it holds a member back as soon as that is due.
const NUDGE_EVERY: Duration = Duration::from_millis(50);

const RETRY_AFTER: Duration = Duration::from_secs(1);

/// Takes a pool's purges, stores those that a member has missed, and replays them.
pub struct Keeper {
    pool: PoolName,
    shared: Mutex<Shared>,
    /// Signalled whenever a receipt may have changed.
    progress: watch::Sender<()>,
    to_store: Notify,
    to_replay: Notify,
    planner: Arc<Notify>,
}

impl Keeper {
    /// `planner` is signalled when [`Self::follow`] has news.
    pub fn new(pool: PoolName, planner: Arc<Notify>) -> Self {
        Self {
            pool,
            shared: Mutex::default(),
            progress: watch::Sender::new(()),
            to_store: Notify::new(),
            to_replay: Notify::new(),
            planner,
        }
    }

    /// Starts from what is stored. Otherwise [`Self::run`] does that.
    pub fn open(&self, stored: Stored) -> Result<(), StorageError> {
        let (archive, journal) = Archive::open(stored)?;
        let mut shared = self.shared.lock();
        (shared.archive, shared.journal) = (Some(archive), Some(journal));
        shared.holds.problem = None;
        self.planner.notify_one();
        Ok(())
    }

    /// Takes in the pool as it is now, before a table is made for it. `tickets` is its annotation for
    /// letting members in, and `published` what its last table has. For `survives`, see [`purge::Journal::follow`].
    pub fn follow(
        &self,
        (members, survives): (Vec<Cache<'_>>, &dyn Fn(&str) -> bool),
        settings: &Settings,
        tickets: &str,
        published: &State,
    ) -> Holds {
        let (shared, now, pool) = (&mut *self.shared.lock(), now(), &self.pool);
        let Some(journal) = &mut shared.journal else {
            let names: std::collections::HashSet<_> =
                members.iter().map(|it| &*it.spec.name).collect();
            shared.holds.state = published.without_journal(|name| names.contains(name));
            return shared.holds.clone();
        };
        for member in journal.follow(members, survives, now) {
            tracing::warn!(%pool, "too many members have left: {member} gets no purges if it returns");
        }
        for member in journal.admit(tickets) {
            tracing::warn!(%pool, "member {member} is let in without its purges, as the pool's annotation asks");
        }
        let (state, backlogs) = journal.holds(now);
        for (member, backlog) in &backlogs {
            let text = explain(backlog);
            if shared.holds.backlogs.get(member).map(explain).as_ref() != Some(&text) {
                tracing::warn!(%pool, "member {member} {text}");
            }
        }
        for member in (shared.holds.backlogs.keys()).filter(|it| !backlogs.contains_key(*it)) {
            tracing::info!(%pool, "member {member} owes no purges");
        }
        shared.announced.retain(|it| state.held.contains_key(it));
        (shared.holds.state, shared.holds.backlogs) = (state, backlogs);
        if shared.settings.as_deref() != Some(settings) {
            shared.settings = Some(Arc::new(settings.clone()));
        }
        shared.repeats.forget(now);
        shared.allowance();
        self.to_store.notify_one();
        self.to_replay.notify_one();
        shared.holds.clone()
    }

    /// Notes that the table for the last [`Self::follow`] is on its way to every client.
    pub fn published(&self) {
        let mut shared = self.shared.lock();
        shared.announced = shared.holds.state.held.keys().cloned().collect();
        self.progress.send_replace(());
    }

    /// Takes in a part of a client's report.
    pub fn note_copies(&self, copies: &[CopyFetch]) {
        if !copies.is_empty() {
            let (repeats, now) = (&mut self.shared.lock().repeats, now());
            copies.iter().for_each(|copy| repeats.note_copy(copy, now));
            self.to_replay.notify_one();
        }
    }

    /// See [`hitlane_xds::Host::hand_over`].
    pub async fn hand_over(&self, purges: Vec<Handover>) -> Handed {
        let (mut progress, deadline) = (self.progress.subscribe(), Instant::now() + SECURE_WITHIN);
        let (reading, batch, records) = self.record(&purges)?;
        loop {
            let (receipts, is_final) = {
                let shared = self.shared.lock();
                let is_same = shared.readings == reading;
                let receipt = |(number, missed): &(u64, Vec<String>)| -> Receipt {
                    let lost = || {
                        missed
                            .iter()
                            .map(|it| (it.clone(), Fate::Unsecured))
                            .collect()
                    };
                    let receipt = shared.receipt(batch, *number, missed).filter(|_| is_same);
                    receipt.unwrap_or_else(lost)
                };
                let receipts: Vec<_> = records.iter().map(|it| it.as_ref().map(receipt)).collect();
                let is_open = |(name, fate): &(String, Fate)| {
                    *fate == Fate::Unsecured && shared.may_secure(batch, name)
                };
                let is_final = !is_same || !receipts.iter().flatten().flatten().any(is_open);
                (receipts, is_final)
            };
            if is_final || Instant::now() >= deadline {
                return Ok(receipts);
            }
            if timeout_at(Instant::now() + NUDGE_EVERY, progress.changed())
                .await
                .is_err()
            {
                self.planner.notify_one();
            }
        }
    }

    /// Adds a batch. Gives the journal's reading, the batch's number, and each purge's with who missed it.
    fn record(&self, purges: &[Handover]) -> Result<(u64, u64, Vec<Record>), Undelivered> {
        let (shared, now) = (&mut *self.shared.lock(), now());
        let allowance = shared.allowance();
        let (Some(journal), Some(settings)) = (&mut shared.journal, &shared.settings) else {
            let why = shared.holds.problem.as_deref();
            return Err(Undelivered::Away(
                why.unwrap_or("it is reading the journal").into(),
            ));
        };
        let record = |purge: &Handover| {
            purge::is_purge(&purge.request, &settings.purge).then_some(())?;
            if purge.is_vouched {
                shared.repeats.note_purge(purge, now);
            }
            Some(journal.record(purge, allowance, now))
        };
        let records: Vec<Record> = purges.iter().map(record).collect();
        shared.has_had_purge = true;
        if records.iter().flatten().any(|it| !it.1.is_empty()) {
            shared.added += 1;
            self.to_store.notify_one();
        }
        self.to_replay.notify_one();
        Ok((shared.readings, shared.added, records))
    }

    /// Stores and replays, for ever.
    pub async fn run(&self, storage: impl Storage, reach: Reach) {
        let replayer = Replayer {
            pool: &self.pool,
            shared: &self.shared,
            reach,
            progress: &self.progress,
            planner: &self.planner,
        };
        let storing = async {
            loop {
                let Err(error) = self.store(&storage).await;
                self.note_problem(&error);
                sleep(RETRY_AFTER).await;
            }
        };
        tokio::join!(storing, replayer.run(&self.to_replay));
    }

    /// Ends when the journal must be read again.
    async fn store<S: Storage>(
        &self,
        storage: &S,
    ) -> Result<std::convert::Infallible, StorageError> {
        if self.shared.lock().archive.is_none() {
            self.open(storage.load().await?)?;
        }
        let mut archive = self.shared.lock().archive.take().unwrap_or_default();
        loop {
            let (batch, snapshot) = {
                let shared = self.shared.lock();
                let is_kept = S::KEEPS_UNPURGED || shared.has_had_purge || archive.exists();
                let journal = shared.journal.as_ref().filter(|_| is_kept);
                let snapshot = journal.and_then(|it| archive.snapshot(it));
                (shared.added, snapshot)
            };
            let saved = match snapshot {
                Some(snapshot) => archive.save(snapshot, storage).await,
                None => Ok(()),
            };
            match saved {
                Ok(()) => {
                    let mut shared = self.shared.lock();
                    (shared.stored, shared.holds.problem) = (batch, None);
                }
                Err(StorageError::Conflict) => {
                    let mut shared = self.shared.lock();
                    (shared.journal, shared.settings) = (None, None);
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
                sleep(NUDGE_EVERY).await;
                timeout(RETRY_AFTER, self.to_store.notified()).await.ok();
            } else if !archive.tidy(storage).await {
                self.to_store.notified().await;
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

/// A purge's number and the members that missed it, or `None` if it is no purge.
type Record = Option<(u64, Vec<String>)>;
