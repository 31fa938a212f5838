//! Takes a client's notes to members' agents in batches, and keeps them while it cannot.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use hitlane_routing::fill::RequestHead;
use hitlane_routing::fill::note::{Entry, Note, Sighting};
use hitlane_routing::{MemberId, Response, Route, Table, millis};
use hitlane_upstream::agent::{AgentClient, AgentDialer, AgentError, Voucher, proof};
use hitlane_upstream::{Failure, Reach};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{sleep, timeout};

use super::cipher::Cipher;
use crate::message::head::Head;

/// A note that nobody waits for takes those of this time along.
const GATHER_FOR: Duration = Duration::from_millis(100);

/// The least time between batches, so that a burst of purges or writes shares them.
const GAP: Duration = Duration::from_millis(4);

/// How long a write or a purge waits for an agent. After that nobody does, until the agent responds again.
const WAITED_FOR: Duration = Duration::from_millis(500);
const VOUCHES_WITHIN: Duration = Duration::from_secs(1);
const SENT_WITHIN: Duration = Duration::from_secs(10);
const RETRY_AFTER: Duration = Duration::from_millis(250);

/// For all members together, and for each however many they are. The oldest notes make room.
const MAX_BYTES: usize = 8 << 20;
const LEAST_BYTES: usize = 128 << 10;
const MAX_BATCH_BYTES: usize = 256 << 10;

/// What a client needs for one table of a pool with fill.
pub(crate) struct Agents {
    pub(crate) cipher: Cipher,
    pub(crate) table: Arc<Table>,
    dialer: AgentDialer,
    /// In the order of the table's members.
    couriers: Vec<Arc<Courier>>,
}

impl Agents {
    /// Members that have not changed keep their notes, also under a new key.
    pub(crate) fn of(table: &Arc<Table>, old: Option<&Self>) -> Option<Self> {
        let key = &table.settings().fill.as_ref()?.key;
        let dialer = AgentDialer::new(&table.spec().pool, table.settings(), key, Reach::Machine)?;
        let max_bytes = (MAX_BYTES / table.members().len().max(1)).max(LEAST_BYTES);
        let couriers = (0..).zip(table.members()).map(|(index, member)| {
            let id = table.id(index);
            let old = old.filter(|it| {
                it.table
                    .member(id)
                    .is_some_and(|it| it.address == member.address)
            });
            let courier = old
                .and_then(|it| it.courier(id))
                .cloned()
                .unwrap_or_default();
            let mut outbox = courier.outbox.lock();
            outbox.max_bytes = max_bytes;
            if old.is_none_or(|old| old.dialer != dialer) {
                outbox.agent = dialer.to(&member.name, &member.address).map(Arc::new);
            }
            drop(outbox);
            courier
        });
        Some(Self {
            cipher: Cipher::of(table)?,
            couriers: couriers.collect(),
            table: table.clone(),
            dialer,
        })
    }

    /// What a member's agent says, if it proves to be the pool's. `step` is the newest that the client knows of.
    pub(crate) async fn vouch(&self, member: MemberId, step: u64) -> Option<Voucher> {
        let agent = self.courier(member)?.outbox.lock().agent.clone()?;
        let nonce = rand::random();
        let voucher: Voucher = (agent.call("vouch", &(nonce, step), VOUCHES_WITHIN).await).ok()?;
        let fill = self.table.settings().fill.as_ref()?;
        (voucher.proof == proof(fill, &self.table.member(member)?.name, nonce)).then_some(voucher)
    }

    pub(crate) fn courier(&self, member: MemberId) -> Option<&Arc<Courier>> {
        self.couriers.get(self.table.position(member)?)
    }

    /// Tells of a `response` from `holder`. A filled object is its source's too, which may have fetched it
    /// for no client of its own.
    pub(crate) fn note_seen(
        &self,
        holder: MemberId,
        route: &Route,
        head: &Head,
        response: &Response<'_>,
    ) {
        let request = RequestHead::anonymous(head.target_bytes(), &head.headers, response.headers);
        let seen = Sighting::new(Entry::new(request, route), response);
        let serves = |id: &MemberId| {
            self.table
                .member(*id)
                .is_some_and(|it| !it.intervals.is_empty())
        };
        if let Some(source) = seen
            .stored
            .and_then(|it| self.courier(it.source.filter(serves)?))
        {
            source.post(Note::Seen(seen.at_source()));
        }
        self.courier(holder).inspect(|it| it.post(Note::Seen(seen)));
    }

    /// Those of the members that may fill.
    pub(crate) fn filling(&self) -> impl Iterator<Item = (MemberId, &Arc<Courier>)> {
        let able = (0..)
            .zip(&self.couriers)
            .filter(|it| self.table.may_fill(it.0));
        able.map(|(index, courier)| (self.table.id(index), courier))
    }

    /// Ends when every agent that responds has had its notes.
    pub(crate) async fn flush(&self) {
        let is_busy = |it: &Arc<Courier>| !it.is_failing() && !it.outbox.lock().notes.is_empty();
        while self.couriers.iter().any(is_busy) {
            sleep(GATHER_FOR).await;
        }
    }
}

/// What has come of a note that was waited for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Told {
    /// The agent's word on it.
    Answered(bool),
    /// No agent runs there.
    Nobody,
    /// One may.
    Unanswered,
}

/// The notes for one member.
#[derive(Default)]
pub(crate) struct Courier {
    outbox: Mutex<Outbox>,
    hurry: Notify,
}

#[derive(Default)]
struct Outbox {
    agent: Option<Arc<AgentClient>>,
    notes: VecDeque<Queued>,
    bytes: usize,
    max_bytes: usize,
    is_running: bool,
    /// Set while the agent does not respond.
    trouble: Option<Told>,
}

struct Queued {
    note: Note,
    at: Instant,
    waiter: Option<oneshot::Sender<Told>>,
}

impl Courier {
    pub(crate) fn agent(&self) -> Option<Arc<AgentClient>> {
        self.outbox.lock().agent.clone()
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.outbox.lock().trouble.is_some()
    }

    fn post(self: &Arc<Self>, note: Note) {
        self.enqueue(note, Instant::now(), None);
    }

    /// Sends a note at once, of something that happened `at` that time.
    pub(crate) async fn tell(self: &Arc<Self>, note: Note, at: Instant) -> Told {
        let (waiter, answer) = oneshot::channel();
        self.enqueue(note, at, Some(waiter));
        self.hurry.notify_one();
        if self.outbox.lock().trouble == Some(Told::Unanswered) {
            return Told::Unanswered;
        }
        let told = timeout(WAITED_FOR, answer).await.ok().and_then(Result::ok);
        told.unwrap_or_else(|| *self.outbox.lock().trouble.insert(Told::Unanswered))
    }

    fn enqueue(self: &Arc<Self>, note: Note, at: Instant, waiter: Option<oneshot::Sender<Told>>) {
        let mut outbox = self.outbox.lock();
        outbox.bytes += note.bytes();
        outbox.notes.push_back(Queued { note, at, waiter });
        while outbox.bytes > outbox.max_bytes && outbox.pop().is_some() {}
        if !std::mem::replace(&mut outbox.is_running, true) {
            tokio::spawn(run(Arc::downgrade(self)));
        }
    }
}

impl Outbox {
    fn pop(&mut self) -> Option<Queued> {
        (self.notes.pop_front()).inspect(|it| self.bytes -= it.note.bytes())
    }

    fn next_batch(&mut self) -> Option<(Arc<AgentClient>, Vec<Queued>)> {
        let least = self.bytes.saturating_sub(MAX_BATCH_BYTES);
        let batch: Vec<_> =
            std::iter::from_fn(|| (self.bytes > least).then(|| self.pop())?).collect();
        let next = self.agent.clone().filter(|_| !batch.is_empty());
        self.is_running = next.is_some();
        Some((next?, batch))
    }

    /// Keeps what is still worth telling, and tells all who wait.
    fn fail(&mut self, batch: Vec<Queued>, told: Told) {
        self.trouble = Some(told);
        batch
            .into_iter()
            .rev()
            .for_each(|it| self.notes.push_front(it));
        self.notes.retain_mut(|it| {
            it.waiter.take().map(|waiter| waiter.send(told));
            !matches!(it.note, Note::Purged { .. })
        });
        self.bytes = self.notes.iter().map(|it| it.note.bytes()).sum();
    }
}

async fn run(courier: Weak<Courier>) -> Option<()> {
    let mut wait = GATHER_FOR;
    loop {
        let courier = courier.upgrade()?;
        timeout(wait, courier.hurry.notified()).await.ok();
        let (agent, batch) = courier.outbox.lock().next_batch()?;
        let gap = sleep(GAP);
        let aged: Vec<_> = (batch.iter().map(|it| (millis(it.at.elapsed()), &it.note))).collect();
        match agent.call::<Vec<bool>>("notes", &aged, SENT_WITHIN).await {
            Ok(answers) => {
                let mut outbox = courier.outbox.lock();
                outbox.trouble = None;
                for (queued, answer) in batch.into_iter().zip(answers) {
                    queued.waiter.map(|it| it.send(Told::Answered(answer)));
                }
                let is_urgent = outbox.bytes > MAX_BATCH_BYTES;
                wait = if is_urgent {
                    Duration::ZERO
                } else {
                    GATHER_FOR
                };
            }
            Err(error) => {
                let told = match error {
                    AgentError::Failure(Failure::Connect(it))
                        if it.kind() == ErrorKind::ConnectionRefused =>
                    {
                        Told::Nobody
                    }
                    _ => Told::Unanswered,
                };
                courier.outbox.lock().fail(batch, told);
                wait = RETRY_AFTER;
            }
        }
        gap.await;
    }
}
