//! Asks a cache as a client would, with a ticket, so that a miss comes back to the agent. None of these requests
//! reaches the origin.

use std::sync::Arc;
use std::time::Duration;

use hitlane_caches::command::Command;
use hitlane_caches::varnish::raw::Said;
use hitlane_routing::fill::gate::SEARCH_WAIT;
use hitlane_routing::fill::{RequestHead, note::Stored};
use hitlane_upstream::ResponseHead;
use http::StatusCode;

use super::cache::{Cache, Engine, Purpose, Served, Ticket};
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
