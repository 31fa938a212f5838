//! Sends members the purges that they have missed, and repeats those that a copy may have undone.

use std::{collections::HashSet, sync::Arc, time::Duration};

use futures::{StreamExt, future::join_all, stream::FuturesUnordered};
use hitlane_routing::fill::invalidation::CatchUp;
use hitlane_routing::purge::{Batch, Reply};
use hitlane_routing::{Address, PoolName, Settings};
use hitlane_upstream::agent::{AgentClient, AgentDialer};
use hitlane_upstream::{Reach, Upstream};
use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::{Instant, sleep};

use super::{agents, state::Shared};
use crate::clock::now;

/// The connections to one member.
const LANES: usize = 4;

/// The members that have a turn at once.
const AT_ONCE: usize = 32;

/// The pause after a failure grows by this each time, up to four times.
const PAUSE: Duration = Duration::from_millis(250);

pub struct Replayer<'a> {
    pub pool: &'a PoolName,
    pub shared: &'a Mutex<Shared>,
    pub reach: Reach,
    pub progress: &'a watch::Sender<()>,
    pub planner: &'a Notify,
}

impl Replayer<'_> {
    /// `work` is signalled when there may be more to send.
    pub async fn run(&self, work: &Notify) {
        let batches = Semaphore::new(AT_ONCE);
        let repeats = Notify::new();
        let replaying = async {
            let mut busy = HashSet::new();
            let mut tasks = FuturesUnordered::new();
            loop {
                if let Some(journal) = &self.shared.lock().journal {
                    for member in journal
                        .members_behind()
                        .filter(|it| busy.insert(it.to_string()))
                    {
                        let member = member.clone();
                        let batches = &batches;
                        tasks
                            .push(async move { (self.catch_up(&member, batches).await, member).1 });
                    }
                }
                repeats.notify_one();
                tokio::select! {
                    Some(member) = tasks.next() => { busy.remove(&member); }
                    () = work.notified() => {}
                }
            }
        };
        tokio::join!(replaying, self.repeat(&repeats), self.empty_stuck());
    }

    /// Ends once the member owes nothing that can be sent.
    async fn catch_up(&self, member: &str, batches: &Semaphore) -> Option<()> {
        let mut way = Way::new(self.reach);
        let mut failures = 0;
        loop {
            let permit = batches.acquire().await;
            let (settings, reading, batch) = {
                let shared = &mut *self.shared.lock();
                let settings = shared.settings.clone()?;
                let journal = shared.journal.as_mut()?;
                (
                    settings,
                    shared.readings,
                    journal.next_batch(member, now())?,
                )
            };
            let agent = self.agent(member, &batch.address, &settings);
            let cache = way.to(&batch.address, &settings);
            let replies = send_batch(cache, agent.as_ref(), &batch, &settings).await;
            drop(permit);
            let ended = {
                let shared = &mut *self.shared.lock();
                // A journal that has been read again may have other purges under these numbers.
                let journal = shared
                    .journal
                    .as_mut()
                    .filter(|_| shared.readings == reading)?;
                journal.end_batch(member, &batch, replies, &settings.purge)
            };
            self.progress.send_replace(());
            if let Ok(dropped @ 1..) = ended {
                tracing::warn!(pool = %self.pool, member, dropped, "a member refuses purges that no member has taken");
            }
            // The table changes when a member begins to fail, and when it has caught up.
            if ended.is_ok() || failures == 0 {
                self.planner.notify_one();
            }
            failures = if ended.is_ok() {
                0
            } else {
                (failures + 1).min(4)
            };
            if ended.is_err() {
                way = Way::new(self.reach);
                sleep(PAUSE * failures).await;
            }
        }
    }

    fn agent(&self, member: &str, address: &Address, settings: &Settings) -> Option<AgentClient> {
        let secret = &settings.fill.as_ref()?.secret;
        AgentDialer::new(self.pool, settings, secret, self.reach)?.to(member, address)
    }

    /// Has agents empty the caches that no replay can clear, and lets those in.
    async fn empty_stuck(&self) {
        let empty = |(member, address, agent): (String, Address, AgentClient)| async move {
            agents::empty(&agent).await?;
            self.shared
                .lock()
                .journal
                .as_mut()?
                .emptied(&member, &address);
            tracing::warn!(pool = %self.pool, "member {member} has been emptied, as it could not be given its purges");
            self.progress.send_replace(());
            self.planner.notify_one();
            Some(())
        };
        loop {
            sleep(4 * PAUSE).await;
            join_all(self.stuck().into_iter().flatten().map(empty)).await;
        }
    }

    /// Only one that is out of service stays empty until it is let in.
    fn stuck(&self) -> Option<Vec<(String, Address, AgentClient)>> {
        let shared = self.shared.lock();
        let (journal, settings) = shared.journal.as_ref().zip(shared.settings.as_ref())?;
        let held =
            (journal.members_stuck(&settings.purge)).filter(|it| shared.announced.contains(*it));
        let reached = held.filter_map(|member| {
            let address = journal.address(member)?;
            Some((
                member.clone(),
                address.clone(),
                self.agent(member, address, settings)?,
            ))
        });
        Some(reached.take(AT_ONCE).collect())
    }

    /// Each is tried once. The member has had that purge, so a failure is no reason to hold it back.
    async fn repeat(&self, work: &Notify) {
        let mut failing = HashSet::new();
        loop {
            work.notified().await;
            let mut way = Way::new(self.reach);
            while let Some((member, request)) = self.next_repeat() {
                let target = {
                    let shared = self.shared.lock();
                    let address = shared.journal.as_ref().and_then(|it| it.address(&member));
                    address.cloned().zip(shared.settings.clone())
                };
                let Some((address, settings)) = target.filter(|_| !failing.contains(&member))
                else {
                    continue;
                };
                let reply = send(way.to(&address, &settings), &request, &settings).await;
                if !is_done(&reply, &settings) {
                    let why = reply.map_or_else(|why| why, |status| status.to_string());
                    tracing::warn!(pool = %self.pool, member, why, "cannot repeat a purge that a copy may have undone");
                    failing.insert(member);
                }
            }
            drop(way);
            if !failing.is_empty() {
                failing.clear();
                sleep(4 * PAUSE).await;
            }
        }
    }

    fn next_repeat(&self) -> Option<(String, Arc<[u8]>)> {
        self.shared.lock().repeats.next_due()
    }
}

/// A member, or why its TLS settings cannot be used.
type Reached = Result<Arc<Upstream>, String>;

/// Keeps the connections to the member that was last sent to.
struct Way {
    reach: Reach,
    last: Option<(Address, Reached)>,
}

impl Way {
    fn new(reach: Reach) -> Self {
        Self { reach, last: None }
    }

    fn to(&mut self, address: &Address, settings: &Settings) -> &Reached {
        self.last.take_if(|(last, _)| last != address);
        let (_, member) = self.last.get_or_insert_with(|| {
            let member = Upstream::at(address, settings.tls.as_ref(), self.reach);
            (address.clone(), member.map_err(|error| error.to_string()))
        });
        member
    }
}

/// The member's status, or why there is none. That has nothing of the request or the response in it.
async fn send(member: &Reached, request: &[u8], settings: &Settings) -> Result<StatusCode, String> {
    let deadline = Instant::now() + settings.purge.timeout;
    // The operator may be further from a member than its clients are.
    let connect = 2 * settings.timeouts.connect;
    let sent = (member.clone()?.purge(request, settings, connect, deadline)).await;
    sent.map_err(|failure| failure.to_string())
}

fn is_done(reply: &Result<StatusCode, String>, settings: &Settings) -> bool {
    (reply.as_ref()).is_ok_and(|status| Reply::of(*status, &settings.purge) == Reply::Done)
}

/// The replies in order, up to the first purge that was not sent.
async fn send_batch(
    member: &Reached,
    agent: Option<&AgentClient>,
    batch: &Batch,
    settings: &Settings,
) -> Vec<Result<StatusCode, String>> {
    let runs = (0..LANES).map(|lane| async move {
        let mut replies = Vec::new();
        for entry in batch.entries.iter().skip(lane).step_by(LANES) {
            let reply = match CatchUp::read(&entry.request) {
                Some(catch_up) => agents::catch_up(member, agent, &catch_up, settings).await,
                None => send(member, &entry.request, settings).await,
            };
            let goes_on = is_done(&reply, settings) || (reply.is_ok() && !entry.is_authorized);
            replies.push(reply);
            if !goes_on {
                break;
            }
        }
        replies.into_iter()
    });
    let mut runs = join_all(runs).await;
    (0..).map_while(|n| runs[n % LANES].next()).collect()
}
