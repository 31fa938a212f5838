//! Keeps a proxy or an agent in step with the operator: tables in, and reports out.

use std::{sync::Arc, time::Duration};

use futures::future::OptionFuture;
use hitlane_routing::{PoolName, Report, Table, purge::PurgeRecord, vetting::Looks};
use hitlane_upstream::TlsError;
use hitlane_xds::{ClientConfig, ClientState, Subscription};
use tokio::{sync::watch, time::timeout};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::AbortOnDropHandle;

use crate::purge::forwarder::PurgeForwarder;
use crate::state::files::Stem;
use crate::state::table::{self, Fallback, Stored};

/// One pool's proxy or agent.
pub trait Subscriber: Send + Sync + 'static {
    /// Its pool.
    fn pool(&self) -> &PoolName;

    /// Swaps in a table. Requests under way finish where they are, and on an error the last table stays.
    fn set_table(&self, table: Arc<Table>) -> Result<(), TlsError>;

    /// What it has to say since the last report.
    fn take_report(&self) -> Report;

    /// Takes in what is known of the operator.
    fn note_operator(&self, _state: &ClientState) {}
}

/// A subscriber that can carry on from what an earlier process has stored.
pub(crate) trait Resumable: Subscriber {
    /// Its way to the journal, and whether it is an agent.
    fn forwarder(&self) -> (Arc<PurgeForwarder>, bool);

    /// Takes in a table that the operator has not confirmed.
    fn resume(&self, stored: &Stored) -> impl Future<Output = ()> + Send;

    /// Takes in the purges that the operator does not have.
    fn owe(&self, _purges: &[PurgeRecord]) {}

    /// What is to be stored beside its table.
    fn looks(&self) -> Looks {
        Looks::default()
    }

    /// Does what it must while the operator is away.
    fn watch(&self) -> impl Future<Output = ()> + Send {
        async {}
    }
}

/// How long the operator gets to send a table, before a stored one is used.
const FIRST_TABLE_WITHIN: Duration = Duration::from_millis(500);

/// A subscription to a pool. Dropping it leaves the subscriber with its last table.
pub struct Follower {
    subscription: Subscription,
    started: CancellationToken,
    _task: AbortOnDropHandle<()>,
}

impl Follower {
    /// Subscribes. Until the operator has sent a table, the subscriber gets what `fallback` has.
    pub(crate) fn start(
        subscriber: Arc<impl Resumable>,
        config: ClientConfig,
        fallback: Fallback,
    ) -> Self {
        let reporter = subscriber.clone();
        let pool = subscriber.pool().clone();
        let (forwarder, is_agent) = subscriber.forwarder();
        forwarder.connect_to_operator(&config, &pool);
        let stem = (fallback.state_dir.as_ref()).map(|it| Stem::new(it, &pool, is_agent));
        let subscription =
            hitlane_xds::subscribe(config, pool.clone(), move || reporter.take_report());
        let mut updates = subscription.watch();
        let untried = updates.borrow().problem.clone();
        let started = CancellationToken::new();
        let on_start = started.clone().drop_guard();
        let task = tokio::spawn(async move {
            let purges = forwarder
                .resume(stem.as_ref().map(|it| it.file("purges")))
                .await;
            let stored = fallback.open(&pool, stem.as_ref()).await;
            if let Some(stored) = &stored {
                let is_known = |it: &ClientState| {
                    it.table.is_some() || (it.problem.is_some() && it.problem != untried)
                };
                timeout(FIRST_TABLE_WITHIN, updates.wait_for(is_known))
                    .await
                    .ok();
                if updates.borrow().table.is_none() {
                    tracing::warn!(%pool, "starting with a table that the operator has not confirmed");
                    subscriber.note_operator(&completed(updates.borrow().clone(), Some(stored)));
                    subscriber.resume(stored).await;
                }
            }
            let (confirmed, copy) = (stored.as_ref().map(|it| it.confirmed), updates.clone());
            let looks = || subscriber.looks();
            let keeping =
                OptionFuture::from(stem.map(|it| table::keep(it, copy, confirmed, looks)));
            let applying = apply(&*subscriber, updates, stored, purges, on_start);
            tokio::join!(applying, keeping, subscriber.watch());
        });
        Self {
            subscription,
            started,
            _task: AbortOnDropHandle::new(task),
        }
    }

    /// Ends once the subscriber has whatever was stored for it. Requests that come earlier should wait.
    pub fn started(&self) -> impl Future<Output = ()> + use<> {
        self.started.clone().cancelled_owned()
    }

    /// Sends a last report, and ends the subscription.
    pub async fn close(self) {
        self.subscription.close().await;
    }
}

/// What the operator has not said yet is as it was stored.
fn completed(mut state: ClientState, stored: Option<&Stored>) -> ClientState {
    if let Some(stored) = stored {
        state.agent_secret = state.agent_secret.or(stored.agent_secret.clone());
        if state.table.is_none() {
            state.zone = state.zone.or(stored.zone.clone());
            state.last_heard = Some(stored.confirmed);
        }
    }
    state
}

async fn apply(
    subscriber: &impl Resumable,
    mut updates: watch::Receiver<ClientState>,
    stored: Option<Stored>,
    purges: Vec<PurgeRecord>,
    on_start: DropGuard,
) {
    let mut offered = None;
    let mut had_problem = false;
    let mut first = Some((purges, on_start));
    loop {
        let state = completed(updates.borrow_and_update().clone(), stored.as_ref());
        subscriber.note_operator(&state);
        // One that is confirmed again is offered again.
        if std::mem::replace(&mut had_problem, state.problem.is_some()) && state.problem.is_none() {
            offered = None;
        }
        let is_new = |table: &Arc<Table>| {
            offered
                .as_ref()
                .is_none_or(|last| !Arc::ptr_eq(last, table))
        };
        if let Some(table) = state.table.filter(is_new) {
            if let Err(error) = subscriber.set_table(table.clone()) {
                tracing::warn!(pool = %subscriber.pool(), %error, "refused a table");
            }
            offered = Some(table);
        }
        if let Some((purges, _on_start)) = first.take() {
            subscriber.owe(&purges);
        }
        if updates.changed().await.is_err() {
            return;
        }
    }
}
