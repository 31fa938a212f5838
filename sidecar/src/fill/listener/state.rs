//! What a fill listener keeps for one pool.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hitlane_routing::{MemberId, Millis, PoolName, Report, Table, fill::gate::Gate, millis};
use hitlane_upstream::{Dialing, TlsError, Upstream, Upstreams};
use parking_lot::Mutex;
use tokio::{sync::Notify, time::timeout};
use tokio_util::sync::CancellationToken;

use super::metrics::FillMetrics;
use crate::{fill::message::Cipher, follow::Subscriber};

/// The time that a cache gets to store an object, after it has been sent the last of it.
const TIME_TO_STORE: Duration = Duration::from_millis(100);

/// All that changes with a table.
pub(super) struct Members {
    pub(super) table: Arc<Table>,
    pub(super) upstreams: Upstreams,
    /// Set if the pool has fill.
    pub(super) cipher: Option<Cipher>,
}

/// A fill listener's side of one pool.
pub struct Filler {
    pub(super) pool: PoolName,
    members: Mutex<Option<Arc<Members>>>,
    /// The members beside it, and whether each is configured.
    pub(super) checks: Mutex<BTreeMap<String, bool>>,
    pub(super) metrics: FillMetrics,
    started: Instant,
    pub(super) gate: Mutex<Gate>,
    /// The members that wait for another to fetch a URL. There is at most one for each connection.
    pub(super) waiting: Mutex<Vec<(String, u64)>>,
    /// Cancelled and replaced at each fence.
    cut: Mutex<CancellationToken>,
    lifted: Notify,
    last_sent: Mutex<Option<Instant>>,
}

impl Filler {
    pub(super) fn new(pool: PoolName) -> Self {
        Self {
            pool,
            members: Mutex::default(),
            checks: Mutex::default(),
            metrics: FillMetrics::default(),
            started: Instant::now(),
            gate: Mutex::default(),
            waiting: Mutex::default(),
            cut: Mutex::default(),
            lifted: Notify::new(),
            last_sent: Mutex::default(),
        }
    }

    pub(super) fn now(&self) -> Millis {
        millis(self.started.elapsed())
    }

    pub(super) fn members(&self) -> Option<Arc<Members>> {
        self.members.lock().clone()
    }

    /// Leaves a member that has failed alone for a while.
    pub(super) fn shun(&self, id: MemberId, member: &str, why: &dyn std::fmt::Display) {
        if self.gate.lock().shun(id, self.now()) {
            tracing::warn!(pool = %self.pool, member, %why, "cannot fill from a member");
        }
    }

    /// A member by its name. Nothing else is ever connected to.
    pub(super) fn member(&self, name: &str) -> Option<(MemberId, Arc<Upstream>)> {
        let members = self.members()?;
        let id = members.table.find(name)?;
        let place = members.table.position(id)?;
        Some((id, members.upstreams.members[place].clone()))
    }

    /// Waits until no purge is under way, and says whether `source` may then be filled from. The result
    /// is cancelled when the next purge begins.
    pub(super) async fn pass_gate(&self, source: MemberId) -> Option<CancellationToken> {
        let patience = self.gate.lock().patience(self.now());
        let passing = async {
            loop {
                let lifted = self.lifted.notified();
                let cut = self.cut.lock().clone();
                if !self.gate.lock().is_fenced(self.now()) {
                    return cut;
                }
                lifted.await;
            }
        };
        let cut = timeout(patience, passing).await.ok()?;
        let table = self.members()?.table.clone();
        (!self.gate.lock().is_suspect(source, &table, self.now())).then_some(cut)
    }

    /// Ends when the cache has stored or lost every fill that was under way.
    pub(super) async fn fence(&self, purge: u64, lasts: Millis) {
        self.gate.lock().note_purging(self.now());
        (self.gate.lock()).fence(purge, self.now().saturating_add(lasts));
        std::mem::take(&mut *self.cut.lock()).cancel();
        let last_sent = *self.last_sent.lock();
        if let Some(stored) = last_sent.map(|sent| sent + TIME_TO_STORE) {
            tokio::time::sleep_until(stored.into()).await;
        }
    }

    pub(super) fn lift(&self, purge: u64, missed: &[String]) {
        let missed: Vec<_> = missed.iter().filter_map(|it| self.member(it)).collect();
        let mut gate = self.gate.lock();
        let now = self.now();
        missed.iter().for_each(|(id, _)| gate.suspect(*id, now));
        gate.note_purging(now);
        gate.lift(purge);
        drop(gate);
        self.lifted.notify_waiters();
    }

    /// Forgets what is over, such as a fence whose end was never told.
    pub(super) fn sweep(&self, table: &Table) {
        self.gate.lock().sweep(table, self.now());
        self.lifted.notify_waiters();
    }

    /// Notes that the cache is being sent a part of an object.
    pub(super) fn note_sending(&self) {
        *self.last_sent.lock() = Some(Instant::now());
    }
}

impl Subscriber for Filler {
    fn pool(&self) -> &PoolName {
        &self.pool
    }

    fn set_table(&self, table: Arc<Table>) -> Result<(), TlsError> {
        let old = self.members();
        let old = old.as_ref().map(|it| (&it.upstreams, &*it.table));
        if old.is_none() {
            tracing::info!(pool = %self.pool, members = table.members().len(), "ready");
        }
        let dialing = Dialing {
            may_batch: true,
            ..Dialing::default()
        };
        let members = Members {
            upstreams: Upstreams::new(&table, old, dialing)?,
            cipher: Cipher::of(&table),
            table,
        };
        *self.members.lock() = Some(Arc::new(members));
        Ok(())
    }

    fn take_report(&self) -> Report {
        Report::Fill(self.checks.lock().clone().into_iter().collect())
    }
}
