//! Asks other members' agents for an object that the cache has missed.

use std::sync::Arc;

use hitlane_caches::nginx::file::Mark;
use hitlane_caches::varnish::raw::{self, ACK};
use hitlane_routing::fill::gate::{PEER_WAIT, SEARCH_WAIT};
use hitlane_routing::fill::invalidation::ObjectId;
use hitlane_routing::fill::note::Stored;
use hitlane_routing::fill::{self, Hint, Outcome, RequestHead};
use hitlane_routing::purge::tags_of;
use hitlane_routing::{CacheStatus, MemberId, Millis, signal};
use hitlane_upstream::{Failure, Outgoing, PooledConnection, ResponseHead};
use http::{HeaderMap, HeaderName, HeaderValue};
use tokio::time::{sleep, timeout};

use super::cache::{Cache, now};
use super::give::{Wanted, clean};
use super::pool::{PoolAgent, View};
use super::wire::{Event, Object, Rest};
use crate::message::hop_by_hop::remove_hop_by_hop;

/// How often a source is asked, while purges keep coming between the question and the answer.
const MAX_TRIES: usize = 4;

/// A client gets a longer object from nginx as that is being filled. A shorter one it gets as a hit.
const STORED_FIRST: u64 = 1 << 20;

/// Why there is no object.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Nothing {
    /// Nobody holds it, and the owner is fit to fetch it.
    ButThrough,
    /// Nobody holds it.
    Missed,
    /// A member did not respond as it should.
    Failed,
}

/// What the cache will store the object under.
pub(super) enum Asker<'a> {
    /// With the request that its `vcl_recv` has made, so that the source cannot choose another variant.
    Varnish {
        hash: &'a str,
        request: RequestHead,
        restarts: u32,
    },
    Nginx {
        key: &'a [u8],
    },
}

/// One miss.
pub(super) struct Search<'a> {
    pub(super) pool: &'a Arc<PoolAgent>,
    pub(super) view: &'a View,
    pub(super) cache: &'a Cache,
    pub(super) hint: &'a Hint,
    /// The client's.
    pub(super) request: &'a RequestHead,
    pub(super) asker: Asker<'a>,
}

pub(super) type Found = Result<Object, Nothing>;
type Responded = (ResponseHead, PooledConnection);

impl Search<'_> {
    /// Asks each member in turn for what it holds.
    pub(super) async fn peek(&self) -> Found {
        let peeks = async {
            let mut nothing = Nothing::Missed;
            for &source in self.hint.owner.iter().chain(&self.hint.former_owners) {
                let url = self.request.url().id();
                let may_go_through = || {
                    self.hint.owner == Some(source)
                        && self.pool.gate.lock().allows_through(url, now())
                };
                match self.get(source, false).await {
                    Ok((found, _)) => return Ok(found),
                    Err(Nothing::ButThrough) if may_go_through() => nothing = Nothing::ButThrough,
                    Err(Nothing::Failed) if nothing == Nothing::Missed => nothing = Nothing::Failed,
                    Err(_) => {}
                }
            }
            Err(nothing)
        };
        (timeout(SEARCH_WAIT, peeks).await).unwrap_or(Err(Nothing::Failed))
    }

    /// Has the owner, a Varnish, fetch the object if it must.
    pub(super) async fn through(&self) -> Found {
        let owner = self.hint.owner.ok_or(Nothing::Missed)?;
        let _waiting = Waiting::note(self.cache, self.request.url().id());
        let (mut fetched, varies) = self.get(owner, true).await?;
        if !varies {
            return Ok(fetched);
        }
        // The owner's own `vcl_recv` has chosen this variant.
        let own = std::mem::take(fetched.headers());
        fetched.discard();
        let (mut peeked, _) = self.get(owner, false).await?;
        if let Some(outcome) = own
            .get(fill::HEADER)
            .filter(|_| raw::is_own_fetch(peeked.headers(), &own))
        {
            peeked.headers().insert(fill::HEADER, outcome.clone());
        }
        Ok(peeked)
    }

    /// With the object comes whether it is a variant that the cache will store.
    async fn get(&self, source: MemberId, goes_through: bool) -> Result<(Object, bool), Nothing> {
        let agent = self.view.agent(source).ok_or(Nothing::Missed)?;
        let request = self.request.clone();
        let wanted = match &self.asker {
            Asker::Varnish { restarts, .. } if goes_through => Wanted::Through {
                request,
                restarts: *restarts,
            },
            Asker::Varnish { request, .. } => Wanted::Peek {
                request: request.clone(),
                // A member that only keeps a copy must not refresh that from one which is just as stale.
                takes_stale: self.hint.owner.is_none(),
            },
            Asker::Nginx { key } => Wanted::File {
                key: (*key).into(),
                request,
            },
        };
        let call = agent.request("object", &wanted);
        let url = self.request.url();
        for _ in 0..MAX_TRIES {
            if !self
                .pool
                .gate
                .lock()
                .allows(source, &self.view.table, now())
            {
                return Err(Nothing::Failed);
            }
            let filling = self.cache.fills.begin(url.path());
            let (mut head, mut rest) = match goes_through {
                true => await_owner(self.pool, self.view, source, agent.send(&call)).await?,
                false => (timeout(PEER_WAIT, agent.send(&call)).await)
                    .unwrap_or(Err(Failure::Timeout(PEER_WAIT)))
                    .map_err(|why| fail(self.pool, source, &why))?,
            };
            let headers = &mut head.parts.headers;
            if !headers.contains_key(ACK) {
                return Err(fail(self.pool, source, &"its agent gets no object from it"));
            }
            self.pool.gate.lock().trust(source);
            let is_miss = headers.get(ACK).is_some_and(|it| it == "miss");
            clean(headers);
            let is_current = |it: &Adopted| {
                !self
                    .pool
                    .recent
                    .lock()
                    .bars(it.id, url.id(), it.object.stamp, source, now())
            };
            let adopted = self
                .adopt(source, headers)
                .filter(|it| !it.object.is_storable || is_current(it));
            let Some(Adopted { object, mark, .. }) = adopted else {
                rest.drain_and_reuse();
                return Err(if is_miss {
                    Nothing::ButThrough
                } else {
                    Nothing::Missed
                });
            };
            // A short body is read whole, so that a member which dies in it leaves the cache untouched.
            let start = rest
                .gather(object.is_storable)
                .await
                .map_err(|why| fail(self.pool, source, &why))?;
            if object.is_storable && !filling.open(tags_of(headers)) {
                continue;
            }
            // nginx would fetch a page's SSI fragments for the fill, and then again for the hit.
            let has_ssi = |_: &Mark| memchr::memmem::find(&start.bytes, b"<!--#").is_some();
            if let Some(value) = mark
                .filter(has_ssi)
                .and_then(|it| it.value(Outcome::Filled).try_into().ok())
            {
                headers.insert(fill::HEADER, value);
            }
            let patience = match object.is_streaming {
                true => self.view.table.settings().timeouts.response,
                false => PEER_WAIT,
            };
            let mut found = Object::new(head, start.bytes, Rest::Connection(rest, patience));
            // Varnish purges an object from its head on, and nginx only once it has all of it.
            let filling = matches!(self.asker, Asker::Nginx { .. }).then_some(filling);
            found.cut = filling
                .as_ref()
                .map(|it| it.cut.clone())
                .unwrap_or_default();
            let pool = self.pool.clone();
            found.watcher = Box::new(move |event| match (event, &filling) {
                (Event::Read(count), _) => _ = pool.metrics.bytes.inc_by(count as u64),
                (Event::Broken(why), _) if !object.is_streaming => pool.shun(source, why),
                _ => {}
            });
            return Ok((found, object.varies && object.is_storable));
        }
        Err(Nothing::Failed)
    }

    /// Turns a source's headers into those that the cache is to store.
    fn adopt(&self, source: MemberId, headers: &mut HeaderMap) -> Option<Adopted> {
        let url = self.request.url();
        if let Asker::Varnish { hash, .. } = self.asker {
            let id = ObjectId {
                subject: url.slot(),
                part: self.request.part(),
                id: Stored::id_of(hash.as_bytes())?,
            };
            return raw::adopt(hash, source, headers).map(|object| Adopted {
                id,
                object,
                mark: None,
            });
        }
        let ack = headers.remove(ACK)?;
        let facts = ack.to_str().ok()?.strip_prefix("nginx ")?.split(' ');
        let facts: Vec<u64> = facts.map(|it| it.parse().ok()).collect::<Option<_>>()?;
        let &[expiry, date, stamp, subject, part, length] = facts.first_chunk()?;
        let mark = Mark {
            subject,
            expiry,
            date,
            stamp,
            url: url.id(),
            source,
        };
        let outcome = if length <= STORED_FIRST {
            Outcome::Stored
        } else {
            Outcome::Filled
        };
        // nginx heeds this before any other line. After a 304 that states no lifetime, it goes by it again.
        let lifetime: Millis = expiry.saturating_sub(date).max(1);
        let accel_expires = HeaderName::from_static("x-accel-expires");
        headers.remove(&accel_expires);
        let mut stored = HeaderMap::from_iter([(accel_expires, HeaderValue::from(lifetime))]);
        stored.insert(fill::HEADER, mark.value(outcome).try_into().ok()?);
        stored.extend(std::mem::take(headers));
        *headers = stored;
        let object = raw::Object {
            outcome,
            is_streaming: false,
            is_storable: true,
            varies: false,
            stamp,
        };
        Some(Adopted {
            id: ObjectId {
                subject,
                part,
                id: 0,
            },
            object,
            mark: Some(mark),
        })
    }
}

struct Adopted {
    id: ObjectId,
    object: raw::Object,
    /// Set for nginx.
    mark: Option<Mark>,
}

/// Passes a client's own request to `owner`, for an nginx that is not to store the response.
pub(super) async fn relay(
    pool: &Arc<PoolAgent>,
    view: &View,
    owner: MemberId,
    request: &RequestHead,
) -> Found {
    let upstream = view.upstream(owner).ok_or(Nothing::Missed)?;
    if !pool.gate.lock().allows(owner, &view.table, now()) {
        return Err(Nothing::Failed);
    }
    let outgoing = Outgoing::whole(request.0.to_vec());
    let (mut head, rest) = await_owner(
        pool,
        view,
        owner,
        upstream.send(&outgoing, drop, true, PEER_WAIT),
    )
    .await?;
    let settings = view.table.settings();
    let headers = &mut head.parts.headers;
    if signal::read(&settings.signal, head.parts.status, headers) == CacheStatus::Uncacheable {
        pool.gate.lock().note_uncacheable(request.url().id(), now());
    }
    remove_hop_by_hop(headers);
    headers.insert(
        fill::HEADER,
        HeaderValue::from_static(Outcome::Fetched.as_str()),
    );
    let mut found = Object::new(
        head,
        Default::default(),
        Rest::Connection(rest, settings.timeouts.response),
    );
    found.has_body &= !outgoing.is_head;
    Ok(found)
}

/// The origin may take long, so this goes on while the owner shows life.
async fn await_owner(
    pool: &PoolAgent,
    view: &View,
    owner: MemberId,
    response: impl Future<Output = Result<Responded, Failure>>,
) -> Result<Responded, Nothing> {
    let upstream = view.upstream(owner).ok_or(Nothing::Missed)?;
    let watch = async {
        loop {
            sleep(PEER_WAIT).await;
            if upstream.ping(PEER_WAIT).await.is_err() {
                return fail(pool, owner, &"it has stopped responding");
            }
        }
    };
    tokio::select! {
        response = response => response.map_err(|why| fail(pool, owner, &why)),
        nothing = timeout(view.table.settings().timeouts.response, watch) => Err(nothing.unwrap_or(Nothing::Failed)),
    }
}

fn fail(pool: &PoolAgent, member: MemberId, why: &dyn std::fmt::Display) -> Nothing {
    pool.shun(member, why);
    Nothing::Failed
}

/// Lists a cache as waiting for a URL, until this is dropped.
struct Waiting<'a>(&'a Cache, u64);

impl<'a> Waiting<'a> {
    fn note(cache: &'a Cache, url: u64) -> Self {
        cache.waiting.lock().push(url);
        Self(cache, url)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let mut waiting = self.0.waiting.lock();
        if let Some(place) = waiting.iter().position(|url| *url == self.1) {
            waiting.swap_remove(place);
        }
    }
}
