//! Sends this agent's log to each member, and has the operator hold back one that is silent.
//!
//! Each member has a task of its own, so a slow one delays no other.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hitlane_routing::fill::invalidation::{Batch, CatchUp, must_hold};
use hitlane_routing::purge::{PurgeRecord, mark};
use hitlane_routing::{MemberId, Phase};
use tokio::time::{sleep, timeout};

use super::{peer::Peer, pool::PoolAgent};

/// Entries that nobody waits for are gathered for this long, and for longer in a large pool.
const GATHER_FOR: Duration = Duration::from_millis(100);
const FOR_EACH_MEMBER: Duration = Duration::from_millis(2);
const LONGEST_GATHERING: Duration = Duration::from_millis(500);

/// A member that takes longer is pinged, and gets as long for that. It is then held back within a second.
const LAGS_AFTER: Duration = Duration::from_millis(150);
const PING_AGAIN: Duration = Duration::from_millis(250);

/// By then the table shows that a member is held back, unless it has been let in again.
const HELD_WITHIN: Duration = Duration::from_secs(3);

/// Long enough to empty a cache.
const APPLIED_WITHIN: Duration = Duration::from_secs(120);

struct Announcer {
    pool: Arc<PoolAgent>,
    name: String,
    peer: Arc<Peer>,
    /// The last phase in which the member was up.
    phase: Option<Phase>,
    /// When the operator was last told that it is behind.
    reported: Option<Instant>,
}

/// Runs for as long as the member is in the table, or is absent with its objects.
pub(super) async fn run(pool: Arc<PoolAgent>, name: String, peer: Arc<Peer>) {
    let mut logged = pool.logged.subscribe();
    let mut cursor = peer.cursor.subscribe();
    let mut this = Announcer {
        pool,
        name,
        peer,
        phase: None,
        reported: None,
    };
    loop {
        let from = *cursor.borrow_and_update();
        this.member();
        if logged.borrow_and_update().0 <= from {
            tokio::select! {
                _ = logged.changed() => {}
                _ = cursor.changed() => {}
                () = sleep(HELD_WITHIN) => {}
            }
            continue;
        }
        let members = this.pool.peers.lock().len() as u32;
        let gathering = (FOR_EACH_MEMBER * members).clamp(GATHER_FOR, LONGEST_GATHERING);
        timeout(gathering, logged.wait_for(|it| it.1 > from))
            .await
            .ok();
        while this.send().await {}
    }
}

impl Announcer {
    /// `None` while it is absent.
    fn member(&mut self) -> Option<MemberId> {
        let table = self.pool.view()?.table.clone();
        let id = table.find(&self.name)?;
        self.phase = Some(table.member(id)?.phase)
            .filter(|it| *it != Phase::Down)
            .or(self.phase);
        Some(id)
    }

    /// Sends one batch. Says whether that has left a backlog.
    async fn send(&mut self) -> bool {
        let from = *self.peer.cursor.borrow();
        let member = self.member();
        let (batch, next, end) = {
            let log = self.pool.log.lock();
            let (batch, next) = log.batch(member.unwrap_or_default(), from);
            (batch, next, log.end())
        };
        let agent = member.and_then(|it| self.pool.view()?.agent(it));
        let is_done = batch == Batch::default() || {
            let call = async {
                agent?
                    .call::<()>("invalidate", &batch, APPLIED_WITHIN)
                    .await
                    .ok()
            };
            let watch = async {
                sleep(LAGS_AFTER).await;
                loop {
                    self.watch(from).await;
                }
            };
            tokio::select! {
                done = call => done.is_some(),
                () = watch => false,
            }
        };
        if !is_done {
            self.watch(from).await;
            return false;
        }
        self.reported = None;
        self.peer.is_lagging.store(next < end, Relaxed);
        self.peer
            .cursor
            .send_modify(|it| *it = if *it == from { next } else { *it });
        next < end
    }

    /// A cache that responds stays in service, whatever has become of its agent.
    async fn watch(&mut self, from: u64) {
        self.peer.is_lagging.store(true, Relaxed);
        let member = self.member();
        let Some(view) = self.pool.view() else {
            return;
        };
        let is_held = view
            .table
            .spec()
            .records
            .purges
            .held
            .contains_key(&self.name);
        let is_due = match member.and_then(|it| view.upstream(it)) {
            None => self.reported.is_none(),
            Some(cache) => {
                must_hold(self.phase)
                    && self
                        .reported
                        .is_none_or(|at| !is_held && at.elapsed() > HELD_WITHIN)
                    && cache.ping(LAGS_AFTER).await.is_err()
            }
        };
        if let Some(own) = self.pool.caches().first().filter(|_| is_due) {
            let catch_up = CatchUp {
                at: own.id,
                run: self.pool.run,
                from,
            };
            let others = view
                .table
                .members()
                .iter()
                .filter(|it| it.name != self.name);
            let mut settled: Vec<_> = others.map(|it| mark(&it.name, &it.address)).collect();
            settled.sort_unstable();
            let record = PurgeRecord {
                request: catch_up.request().as_bytes().into(),
                is_authorized: true,
                settled,
                age: 0,
            };
            let forwarder = self.pool.forwarder.clone();
            tokio::spawn(async move { forwarder.hand_over(record, Instant::now()).await });
            self.reported = Some(Instant::now());
        }
        sleep(PING_AGAIN).await;
    }
}
