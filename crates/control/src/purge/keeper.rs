//! One pool's journal, as sidecars and the planner use it.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use hitlane_routing::fill::invalidation::CatchUp;
use hitlane_routing::purge::{
    self, Cache, CopyFetch, DeliveryStatus, Holds, Journal, PurgeRecord, Receipt,
};
use hitlane_routing::{PoolName, Settings};
use hitlane_upstream::{Reach, Upstream};
use hitlane_xds::{Handed, Undelivered};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout_at};

use super::archive::{Storage, StorageError, Stored};
use super::explain::explain;
use super::replay::Replayer;
use super::state::{JournalStatus, Shared};
use super::store::Storer;
use crate::clock::now;

/// How long a batch waits to be replayed or secured. Sidecars and followers wait for longer.
const SECURE_WITHIN: Duration = Duration::from_millis(2500);

/// The planner is woken this often meanwhile, so that it holds a member back as soon as that is due.
const NUDGE_EVERY: Duration = Duration::from_millis(50);

const MAX_PROBES: usize = 16;
const PROBE_WITHIN: Duration = Duration::from_millis(250);

/// Takes a pool's purges, stores those that a member has missed, and replays them.
pub struct Keeper {
    pool: PoolName,
    reach: Reach,
    shared: Mutex<Shared>,
    /// Signalled whenever a receipt may have changed.
    progress: watch::Sender<()>,
    to_store: Notify,
    to_replay: Notify,
    planner: Arc<Notify>,
}

impl Keeper {
    /// `planner` is signalled when [`Self::follow`] has news.
    pub fn new(pool: PoolName, reach: Reach, planner: Arc<Notify>) -> Self {
        Self {
            pool,
            reach,
            shared: Mutex::default(),
            progress: watch::Sender::new(()),
            to_store: Notify::new(),
            to_replay: Notify::new(),
            planner,
        }
    }

    /// Starts from what is stored. Otherwise [`Self::run`] does that.
    pub fn open(&self, stored: Stored) -> Result<(), StorageError> {
        self.shared.lock().open(stored)
    }

    /// Whether it is about to know who owes purges. No table should be made until then.
    pub fn is_reading(&self) -> bool {
        let shared = self.shared.lock();
        shared.journal.is_none() && shared.holds.problem.is_none()
    }

    /// Takes in the pool as it is now, before a table is made for it. `tickets` is its annotation for
    /// letting members in, and `published` what its last table has. For `survives`, see [`purge::Journal::follow`].
    pub fn follow(
        &self,
        members: Vec<Cache<'_>>,
        survives: impl Fn(&str) -> bool,
        settings: &Settings,
        tickets: &str,
        published: &Holds,
    ) -> JournalStatus {
        let shared = &mut *self.shared.lock();
        let now = now();
        let pool = &self.pool;
        let Some(journal) = &mut shared.journal else {
            shared.holds.state = published.without_journal(members.iter().map(|it| it.spec));
            return shared.holds.clone();
        };
        for member in journal.follow(members, survives, now) {
            tracing::warn!(%pool, "too many members have left: {member} gets no purges if it returns");
        }
        if std::mem::take(&mut shared.was_missing) && !published.is_empty() {
            tracing::error!(%pool, "the journal of purges is gone, so the members that may owe some are kept out");
            journal.assume_lost(published, now);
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
        shared.holds.state = state;
        shared.holds.backlogs = backlogs;
        if shared.settings.as_deref() != Some(settings) {
            shared.settings = Some(Arc::new(settings.clone()));
        }
        shared.repeats.forget(now);
        shared.byte_limit();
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
            let repeats = &mut self.shared.lock().repeats;
            let now = now();
            copies.iter().for_each(|copy| repeats.note_copy(copy, now));
            self.to_replay.notify_one();
        }
    }

    /// See [`hitlane_xds::Host::hand_over`].
    pub async fn hand_over(&self, purges: Vec<PurgeRecord>) -> Handed {
        let mut progress = self.progress.subscribe();
        let deadline = Instant::now() + SECURE_WITHIN;
        let takes_unauthorized =
            purges.iter().all(|it| it.is_authorized) || self.is_all_away().await;
        let (reading, batch, records) = self.record(&purges, takes_unauthorized)?;
        loop {
            let (receipts, is_final) = {
                let shared = self.shared.lock();
                let is_same = shared.readings == reading;
                let receipt = |(number, missed): &(u64, Vec<String>)| -> Receipt {
                    let lost = || {
                        missed
                            .iter()
                            .map(|it| (it.clone(), DeliveryStatus::Unsecured))
                            .collect()
                    };
                    let receipt = shared.receipt(batch, *number, missed).filter(|_| is_same);
                    receipt.unwrap_or_else(lost)
                };
                let receipts: Vec<_> = records.iter().map(|it| it.as_ref().map(receipt)).collect();
                let is_open = |(name, delivery): &(String, DeliveryStatus)| {
                    *delivery == DeliveryStatus::Unsecured && shared.may_secure(batch, name)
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

    /// A sidecar that can reach no member may be one that is kept from the caches. Its purges are
    /// not to come from the operator's address while they are up.
    async fn is_all_away(&self) -> bool {
        let (addresses, settings) = {
            let shared = self.shared.lock();
            let clear = shared.journal.iter().flat_map(Journal::clear_addresses);
            let addresses: Vec<_> = clear.take(MAX_PROBES).cloned().collect();
            (addresses, shared.settings.clone().unwrap_or_default())
        };
        let tls = settings.tls.as_ref();
        let members: Vec<_> = (addresses.iter())
            .flat_map(|it| Upstream::at(it, tls, self.reach))
            .collect();
        let probes = members.iter().map(|it| it.is_listening(PROBE_WITHIN));
        !join_all(probes).await.contains(&true)
    }

    /// Adds a batch. Gives the journal's reading, the batch's number, and each purge's with who missed it.
    fn record(
        &self,
        purges: &[PurgeRecord],
        takes_unauthorized: bool,
    ) -> Result<(u64, u64, Vec<Record>), Undelivered> {
        let shared = &mut *self.shared.lock();
        let now = now();
        let byte_limit = shared.byte_limit();
        let (Some(journal), Some(settings)) = (&mut shared.journal, &shared.settings) else {
            // With a problem the pool is planned all the same, and members come and go unrecorded.
            let reading = || Undelivered::Away("it is reading the journal".into());
            return Err((shared.holds.problem.clone()).map_or_else(reading, Undelivered::Unreached));
        };
        let record = |purge: &PurgeRecord| {
            (purge.is_authorized || takes_unauthorized).then_some(())?;
            let is_purge = purge::is_purge(&purge.request, &settings.purge);
            let catch_up = settings.fill.as_ref().and(CatchUp::read(&purge.request));
            (is_purge || catch_up.is_some()).then_some(())?;
            if purge.is_authorized && catch_up.is_none() {
                shared.repeats.note_purge(purge, now);
            }
            Some(journal.record(purge, &settings.purge, byte_limit, now))
        };
        let records: Vec<Record> = purges.iter().map(record).collect();
        if records.iter().flatten().any(|it| !it.1.is_empty()) {
            shared.added += 1;
            self.to_store.notify_one();
        }
        self.to_replay.notify_one();
        Ok((shared.readings, shared.added, records))
    }

    /// Stores and replays, for ever.
    pub async fn run(&self, storage: impl Storage) {
        let replayer = Replayer {
            pool: &self.pool,
            shared: &self.shared,
            reach: self.reach,
            progress: &self.progress,
            planner: &self.planner,
        };
        let storer = Storer {
            pool: &self.pool,
            shared: &self.shared,
            progress: &self.progress,
            planner: &self.planner,
            work: &self.to_store,
        };
        tokio::join!(storer.run(storage), replayer.run(&self.to_replay));
    }
}

/// A purge's number and the members that missed it, or `None` if it is not taken.
type Record = Option<(u64, Vec<String>)>;
