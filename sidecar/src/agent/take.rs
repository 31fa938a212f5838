//! Has a cache store objects with no client waiting. The agent asks it as a client would, with a ticket, and
//! the miss comes back to the agent. None of these requests reaches the origin.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::{StreamExt, stream};
use hitlane_caches::command::Command;
use hitlane_caches::varnish::raw::Said;
use hitlane_routing::fill::RequestHead;
use hitlane_routing::fill::gate::SEARCH_WAIT;
use hitlane_routing::fill::note::{Entry, Stored};
use hitlane_routing::fill::transfer::{AT_ONCE, Fullness, PROBE_EVERY, PROBES, Receipt, Taken};
use hitlane_routing::{MemberId, Millis};
use hitlane_upstream::ResponseHead;
use http::StatusCode;
use tokio::sync::Mutex;

use super::cache::{Cache, Engine, Purpose, Served, Ticket, now};
use super::notes::{self, Held};
use super::pool::PoolAgent;
use super::wire::{Object, Rest};

/// nginx can wait this long for its lock on an object that a client is filling.
const RESPONDS_WITHIN: Duration = Duration::from_secs(6).saturating_add(SEARCH_WAIT);

/// nginx stores an object only when it has been asked for `proxy_cache_min_uses` times.
const MAX_USES: usize = 5;

/// What has come of a request with a ticket.
pub(super) struct Reply {
    pub(super) head: ResponseHead,
    pub(super) served: Served,
}

struct Issued<'a>(&'a Cache, String);

impl Drop for Issued<'_> {
    fn drop(&mut self) {
        self.0.tickets.lock().remove(&self.1);
    }
}

/// `None` if the cache does not respond.
pub(super) async fn ask(cache: &Cache, request: &RequestHead, purpose: Purpose) -> Option<Reply> {
    let ticket = Arc::new(Ticket {
        purpose,
        request: request.clone(),
        served: Default::default(),
    });
    let issued = Issued(cache, format!("{:032x}", rand::random::<u128>()));
    cache
        .tickets
        .lock()
        .insert(issued.1.clone(), ticket.clone());
    let setup = cache.setup();
    let mut reads_body = false;
    let bytes = match setup
        .as_ref()
        .map(|it| &it.engine)
        .filter(|_| purpose != Purpose::Hello)
    {
        // A cache with no configuration passes this to its origin.
        None => {
            let get = request.with(Command::Hello.line(&issued.1).as_bytes());
            [b"OPTIONS", &get.0[3..]].concat()
        }
        Some(Engine::Varnish) => {
            let step = if purpose == Purpose::Check {
                "check"
            } else {
                "take"
            };
            cache.step(
                request,
                step,
                &format!("Hitlane-Fill: {}\r\n", Command::Ticket.with(&issued.1)),
            )
        }
        Some(Engine::Nginx(_)) if purpose == Purpose::Clear => {
            request.with(Command::Clear.line(&issued.1).as_bytes()).0.0
        }
        Some(Engine::Nginx(setup)) => {
            let has_slices = setup.as_ref().is_some_and(|it| it.key.has_slices());
            reads_body =
                has_slices && request.stripe().is_none() && matches!(purpose, Purpose::Take(_));
            // Under this condition nginx stores the body and sends none, so no SSI fragment is fetched.
            let condition = if reads_body {
                ""
            } else {
                "If-None-Match: *\r\n"
            };
            let lines = Command::Ticket.line(&issued.1) + condition;
            request.with(lines.as_bytes()).0.0
        }
    };
    let (head, rest) = cache.send(bytes, RESPONDS_WITHIN).await.ok()?;
    let mut response = Object::new(
        head,
        Default::default(),
        Rest::Connection(rest, RESPONDS_WITHIN),
    );
    while reads_body && matches!(response.read().await, Ok(Some(_))) {}
    let Object { head, rest, .. } = response;
    if let Rest::Connection(rest, _) = rest {
        rest.drain_and_reuse();
    }
    let served = std::mem::take(&mut *ticket.served.lock());
    Some(Reply { head, served })
}

pub(super) enum Took {
    Held(Option<Stored>),
    Stored(Option<Stored>),
    Missing,
    /// The cache has responded by itself, and with no object.
    Refused(StatusCode),
    Failed,
}

pub(super) async fn one(cache: &Cache, request: &RequestHead, purpose: Purpose) -> Took {
    let mut took = Took::Missing;
    for _ in 0..MAX_USES {
        let Some(Reply { head, served }) = ask(cache, request, purpose).await else {
            return Took::Failed;
        };
        let (status, said) = (head.parts.status, Said::of(&head.parts.headers));
        if said.is_none() && cache.is_varnish() {
            cache.recheck.notify_one();
            return Took::Failed;
        }
        let stored = match said {
            Some(Said::Held(stored) | Said::Stored(stored)) => stored,
            _ => None,
        };
        match served {
            Served::Failed => return Took::Failed,
            Served::Missing => return Took::Missing,
            Served::Given(sent) => match sent.await {
                Ok(()) => took = Took::Stored(stored),
                Err(_) => return Took::Failed,
            },
            Served::NotAsked if matches!(took, Took::Stored(..)) => break,
            Served::NotAsked
                if said == Some(Said::Miss)
                    || matches!(status.as_u16(), 401 | 403 | 421 | 500..) =>
            {
                return Took::Refused(status);
            }
            Served::NotAsked => return Took::Held(stored),
        }
        if said.is_some() || status == StatusCode::NOT_MODIFIED {
            break;
        }
    }
    took
}

/// Takes what it lacks of `entries` from `source`. Each comes with the time at which clients last used it.
pub(super) async fn all(
    pool: &Arc<PoolAgent>,
    cache: &Arc<Cache>,
    source: MemberId,
    entries: Vec<(Entry, Millis)>,
) -> Taken {
    // nginx writes two variants to the same file if it misses both at once.
    let turns: HashMap<_, _> = (entries
        .iter()
        .map(|it| (it.0.request.url().id(), Mutex::new(()))))
    .collect();
    let turns = &turns;
    let takes =
        stream::iter(entries.into_iter().enumerate()).map(|(place, (entry, used))| async move {
            let _variant = match turns
                .get(&entry.request.url().id())
                .filter(|_| entry.request.stripe().is_none())
            {
                Some(turn) => Some(turn.lock().await),
                None => None,
            };
            let _turn = cache.takes.acquire().await;
            let took = one(cache, &entry.request, Purpose::Take(source)).await;
            (place, took, entry, used)
        });
    let results: Vec<_> = takes.buffer_unordered(AT_ONCE).collect().await;
    let mut taken = Taken::default();
    let mut held = Vec::new();
    for (place, took, entry, used) in results {
        match took {
            Took::Held(stored) | Took::Stored(stored) => held.push(Held {
                entry,
                stored,
                used,
            }),
            Took::Missing | Took::Refused(_) => taken.missing += 1,
            Took::Failed => taken.failed.push(place),
        }
        taken.moved += u32::from(matches!(took, Took::Stored(..)));
    }
    notes::record(pool, cache, held).await;
    taken
}

/// Takes a leaver's objects, the best first, until the cache shows that it is full.
pub(super) async fn batch(
    pool: &Arc<PoolAgent>,
    cache: &Arc<Cache>,
    source: MemberId,
    entries: Vec<(Entry, Millis)>,
    mut fullness: Fullness,
) -> Receipt {
    let mut failed = Vec::new();
    for (number, some) in entries.chunks(PROBE_EVERY).enumerate() {
        if fullness.is_full() {
            break;
        }
        let mut taken = all(pool, cache, source, some.into()).await;
        pool.metrics.transferred.inc_by(taken.moved.into());
        failed.extend(taken.failed.iter().map(|it| number * PROBE_EVERY + it));
        let used = some.first().map_or(0, |it| it.1);
        probe(cache, used, 1, &mut taken).await;
        if taken.evicted > 0 {
            probe(cache, used, PROBES - 1, &mut taken).await;
        }
        fullness.note(&taken);
    }
    Receipt { failed, fullness }
}

/// Looks for the cache's next victims among the objects that clients have `used` since then.
async fn probe(cache: &Cache, used: Millis, count: usize, taken: &mut Taken) -> Option<()> {
    let emptied = cache.emptied.load(Relaxed);
    let rows = cache
        .with(move |store| store.index.next_to_go(used, emptied, count, now()))
        .await?;
    let looks = stream::iter(rows)
        .map(|row| async move { (one(cache, &row.entry.request, Purpose::Look).await, row) });
    let looks: Vec<_> = looks.buffer_unordered(AT_ONCE).collect().await;
    // One that is keyed on a credential is not found, though it may be there.
    let is_gone = |it: &&(Took, _)| matches!(it.0, Took::Missing);
    taken.probed += looks.len() as u32;
    taken.evicted += looks.iter().filter(is_gone).count() as u32;
    // A look is a use to nginx, and none to Varnish, which delivers nothing.
    let is_varnish = cache.is_varnish();
    let touch = move |store: &mut super::cache::Store| {
        looks.iter().try_for_each(|(took, row)| {
            let touched = match took {
                Took::Held(_) if is_varnish => return Ok(()),
                Took::Held(_) => now(),
                _ => 0,
            };
            let sql = "UPDATE entries SET touched = ? WHERE rowid = ?";
            store.index.run(sql, [touched as i64, row.number]).map(drop)
        })
    };
    cache.with(touch).await
}
