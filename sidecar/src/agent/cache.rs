//! What an agent keeps for one member beside it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use hitlane_caches::{command::Command, nginx};
use hitlane_routing::MemberId;
use hitlane_routing::fill::gate::PEER_WAIT;
use hitlane_routing::fill::transfer::{AT_ONCE, Progress};
use hitlane_routing::fill::{Ability, RequestHead};
use hitlane_upstream::{Failure, Outgoing, PooledConnection, ResponseHead, Upstream};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, oneshot};
use tokio::time::timeout;

use super::fills::Fills;
use super::folder::{Folder, file::Layout};
use super::index::Index;
pub(super) use crate::state::files::now;

/// What a cache has said of itself.
#[derive(PartialEq)]
pub(super) struct Setup {
    /// What its configuration shows to the agent, and in Varnish wants from it.
    pub(super) secret: String,
    pub(super) engine: Engine,
}

#[derive(PartialEq)]
pub(super) enum Engine {
    Varnish,
    Nginx(Option<nginx::Setup>),
}

pub(super) struct Store {
    pub(super) index: Index,
    /// Set for nginx.
    pub(super) folder: Option<Folder>,
}

/// Stands for a request that the agent has sent its own cache, and that may come back as a miss.
pub(super) struct Ticket {
    pub(super) purpose: Purpose,
    pub(super) request: RequestHead,
    pub(super) served: Mutex<Served>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Hello,
    /// To store a test object.
    Check,
    /// To see what the cache holds.
    Look,
    Take(MemberId),
    /// See [`super::errors`].
    Clear,
}

/// What the agent has done with a ticket's last miss.
#[derive(Default)]
pub(super) enum Served {
    #[default]
    NotAsked,
    Missing,
    Failed,
    /// Signalled once the cache has been sent all of it.
    Given(oneshot::Receiver<()>),
}

pub(super) struct Cache {
    pub(super) id: MemberId,
    pub(super) name: String,
    pub(super) upstream: Arc<Upstream>,
    pub(super) setup: Mutex<Option<Arc<Setup>>>,
    pub(super) layout: Mutex<Option<Arc<Layout>>>,
    pub(super) folder_opened: Notify,
    /// Whether an agent has served it before, so that it may have missed invalidations.
    pub(super) was_away: bool,
    pub(super) ability: Mutex<Ability>,
    /// When a request of the agent's last went through its rules.
    pub(super) checked: Mutex<Option<Instant>>,
    /// Set when nginx has stored a fill that must not stay. Only a new configuration clears it.
    pub(super) misfit: Mutex<Option<hitlane_routing::fill::Problem>>,
    pub(super) has_filled: AtomicBool,
    /// Signalled when the setup may have changed.
    pub(super) recheck: Notify,
    pub(super) fills: Arc<Fills>,
    /// There is at most one for each call and task.
    pub(super) tickets: Mutex<HashMap<String, Arc<Ticket>>>,
    /// The URLs that it waits for another member to fetch.
    pub(super) waiting: Mutex<Vec<u64>>,
    /// For the objects that it takes with no client waiting.
    pub(super) takes: Semaphore,
    pub(super) restores: Arc<Semaphore>,
    pub(super) progress: Mutex<Option<Progress>>,
    /// The entries of its index, as last counted.
    pub(super) objects: AtomicU64,
    /// Set when its index has a new entry.
    pub(super) has_news: AtomicBool,
    /// It holds nothing from before this time.
    pub(super) emptied: AtomicU64,
    /// When it last had a purge by prefix or tag.
    pub(super) swept: AtomicU64,
    has_failed: AtomicBool,
    store: Arc<tokio::sync::Mutex<Store>>,
}

impl Cache {
    pub(super) fn new(id: MemberId, upstream: Arc<Upstream>, index: Index, was_away: bool) -> Self {
        /// The batches of replaced objects that may wait to be taken again.
        const MAX_RESTORES: usize = 16;
        Self {
            id,
            name: upstream.name.clone(),
            upstream,
            setup: Mutex::default(),
            layout: Mutex::default(),
            folder_opened: Notify::new(),
            was_away,
            ability: Mutex::default(),
            misfit: Mutex::default(),
            has_filled: false.into(),
            recheck: Notify::new(),
            fills: Fills::new(),
            tickets: Mutex::default(),
            waiting: Mutex::default(),
            takes: Semaphore::new(AT_ONCE),
            restores: Arc::new(Semaphore::new(MAX_RESTORES)),
            progress: Mutex::default(),
            objects: 0.into(),
            checked: Mutex::default(),
            has_news: false.into(),
            emptied: 0.into(),
            swept: 0.into(),
            has_failed: false.into(),
            store: Arc::new(
                Store {
                    index,
                    folder: None,
                }
                .into(),
            ),
        }
    }

    pub(super) fn setup(&self) -> Option<Arc<Setup>> {
        self.setup.lock().clone()
    }

    pub(super) fn is_varnish(&self) -> bool {
        self.setup().is_some_and(|it| it.engine == Engine::Varnish)
    }

    pub(super) fn is_unable(&self) -> bool {
        matches!(*self.ability.lock(), Ability::Unable(_))
    }

    /// Works on the store in one transaction, off the runtime's threads. `None` if the index has failed.
    pub(super) async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Store) -> rusqlite::Result<T> + Send + 'static,
    ) -> Option<T> {
        let mut store = self.store.clone().lock_owned().await;
        let done = tokio::task::spawn_blocking(move || {
            store.index.0.execute_batch("BEGIN").ok();
            let result = work(&mut store);
            let committed = store.index.0.execute_batch("COMMIT");
            if committed.is_err() {
                store.index.0.execute_batch("ROLLBACK").ok();
                store.folder.iter_mut().for_each(|it| it.is_whole = false);
            }
            (result, committed)
        });
        let (result, committed) = done.await.ok()?;
        if let Some(error) = result.as_ref().err().or(committed.as_ref().err())
            && !self.has_failed.swap(true, Relaxed)
        {
            tracing::warn!(member = self.name, %error, "the index has failed, so a transfer may leave objects behind");
        }
        result.ok()
    }

    /// Whether the index has failed since the last call.
    pub(super) fn take_failure(&self) -> bool {
        self.has_failed.swap(false, Relaxed)
    }

    pub(super) async fn send(
        &self,
        request: impl Into<bytes::Bytes>,
        limit: Duration,
    ) -> Result<(ResponseHead, PooledConnection), Failure> {
        let request = Outgoing::whole(request);
        let sent = timeout(limit, self.upstream.send(&request, drop, true, PEER_WAIT)).await;
        sent.map_err(|_| Failure::Timeout(limit))?
    }

    /// A request to Varnish for a step in its VCL, with `more` lines.
    pub(super) fn step(&self, request: &RequestHead, step: &str, more: &str) -> Vec<u8> {
        let command = self.setup().map(|it| Command::Agent.line(&it.secret));
        let lines = format!(
            "{}Hitlane-Fill-Step: {step}\r\n{more}",
            command.unwrap_or_default()
        );
        request.with(lines.as_bytes()).0.0
    }
}
