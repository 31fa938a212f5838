//! What each request from the cache means. The other side of this is what `hitlane cache-config` prints.
//!
//! Each has the configuration's secret, and the [`Command`] of the request that has led to it.

use std::sync::Arc;
use std::time::Duration;

use hitlane_caches::command::Command;
use hitlane_caches::nginx;
use hitlane_caches::nginx::file::{Mark, id_of, name_of};
use hitlane_routing::fill::{Hint, Outcome, RequestHead};
use hitlane_routing::{MemberId, Millis};
use hitlane_upstream::agent::purge_token;
use hitlane_upstream::{HeaderCaseMap, encode};
use http::{Method, StatusCode, header};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::cache::{Cache, Engine, Purpose, Served, Setup, Ticket, now};
use super::metrics::FillResult;
use super::pool::{PoolAgent, View};
use super::search::{self, Asker, Found, Nothing, Search};
use super::wire::{Asked, Event, Response};
use super::{errors, purge};
use crate::message::hop_by_hop::remove_hop_by_hop;
use crate::message::secret::is_same_secret;

/// The name of a test object has this in it, and then a number that no client knows.
pub(super) const CHECK: &str = "hitlane-check-";

const GREETED_WITHIN: Duration = Duration::from_millis(500);

struct Miss<'a> {
    asked: &'a Asked,
    secret: &'a [u8],
    command: (Command, &'a str),
    /// `None` for Varnish.
    nginx: Option<Nginx<'a>>,
}

struct Nginx<'a> {
    /// For a further slice, or a refresh in the background.
    is_subrequest: bool,
    host: &'a [u8],
    target: &'a [u8],
    key: &'a [u8],
}

impl<'a> Miss<'a> {
    fn read(asked: &'a Asked) -> Option<Self> {
        let Some(line) = asked.target.strip_prefix(b"/nginx ") else {
            return Some(Self {
                asked,
                secret: asked.get("hitlane-fill-secret"),
                command: Command::read(asked.get("hitlane-fill"))?,
                nginx: None,
            });
        };
        let words: Vec<_> = line.splitn(6, |&byte| byte == b' ').collect();
        let &[secret, command, length, host, target, key] = words.first_chunk()?;
        let is_subrequest = length == b"0";
        Some(Self {
            asked,
            secret,
            command: Command::read(command)?,
            nginx: Some(Nginx {
                is_subrequest,
                host,
                target,
                key,
            }),
        })
    }

    fn is_from(&self, cache: &Cache) -> bool {
        (cache.setup()).is_some_and(|it| is_same_secret(it.secret.as_bytes(), self.secret))
    }

    fn text(&self, name: &str) -> &'a str {
        str::from_utf8(self.asked.get(name)).unwrap_or_default()
    }

    /// The request as the cache has passed it on, for `target`.
    fn head(&self, method: &Method, target: &[u8]) -> RequestHead {
        let mut headers = self.asked.headers.clone();
        remove_hop_by_hop(&mut headers);
        if let Some(host) = self.nginx.as_ref().and_then(|it| it.host.try_into().ok()) {
            headers.insert(header::HOST, host);
        }
        RequestHead(encode(method, target, &headers, &HeaderCaseMap::default())[..].into())
    }
}

pub(super) async fn respond(pools: &[Arc<PoolAgent>], asked: &Asked) -> Response {
    if asked.target == b"/probe" {
        return Response::bare(StatusCode::OK);
    }
    if let Some(miss) = Miss::read(asked) {
        for pool in pools {
            if let Some(response) = respond_in(pool, &miss).await {
                return response;
            }
        }
    }
    turn(Outcome::Declined)
}

/// `None` if it is not for this pool.
async fn respond_in(pool: &Arc<PoolAgent>, miss: &Miss<'_>) -> Option<Response> {
    let view = pool.view()?;
    match miss.command {
        (Command::Hello | Command::Ticket | Command::Clear, value) => {
            let issued = |cache: Arc<Cache>| {
                Some((cache.tickets.lock().get(value).cloned()?, cache.clone()))
            };
            let (ticket, cache) = pool.caches().into_iter().find_map(issued)?;
            redeem(pool, &view, &cache, &ticket, miss).await
        }
        (Command::Peek | Command::Through, value) => {
            let hinted = view.fill.as_ref()?.cipher.open(value)?;
            let cache = await_greeted(pool, hinted.asker).await?;
            let view = pool.view()?;
            if !miss.is_from(&cache) || cache.misfit.lock().is_some() {
                cache.recheck.notify_one();
                pool.metrics.count(FillResult::Refused);
                return None;
            }
            let mut found = find(pool, &view, &cache, &hinted.hint, &hinted.request, miss).await;
            let is_relayed = miss.nginx.as_ref().is_some_and(|it| !it.is_subrequest);
            let result = match found.as_mut().map(|it| Outcome::of(it.headers())) {
                Ok(Some(Outcome::Fetched)) => FillResult::Fetched,
                Ok(_) => FillResult::Filled,
                Err(Nothing::ButThrough) if is_relayed || miss.asked.target == b"/varnish" => {
                    return Some(turn(Outcome::Through));
                }
                Err(Nothing::ButThrough | Nothing::Missed) => FillResult::Missed,
                Err(Nothing::Failed) => FillResult::Failed,
            };
            pool.metrics.count(result);
            found.ok().map(|it| Response::Object(it.into()))
        }
        (Command::Purge, value) if value == purge_token(view.table.settings().fill.as_ref()?) => {
            let caches = pool.caches();
            let Some(cache) = caches.iter().find(|it| miss.is_from(it)) else {
                caches.iter().for_each(|it| it.recheck.notify_one());
                return None;
            };
            let nginx = miss.nginx.as_ref()?;
            let head = miss.head(&miss.asked.method.parse().ok()?, nginx.target);
            purge::respond(pool, &view, cache, &head, nginx.key).await
        }
        _ => None,
    }
}

/// Clients hear of a new member when its agent does, so their first hints can come before it has been greeted.
async fn await_greeted(pool: &PoolAgent, member: MemberId) -> Option<Arc<Cache>> {
    let is_known =
        |it: &Arc<Cache>| it.is_unable() || it.is_varnish() || it.layout.lock().is_some();
    let greeted = async {
        while !pool.cache(member).as_ref().is_some_and(is_known) {
            sleep(Duration::from_millis(5)).await;
        }
    };
    timeout(GREETED_WITHIN, greeted).await.ok();
    pool.cache(member)
}

async fn find(
    pool: &Arc<PoolAgent>,
    view: &View,
    cache: &Cache,
    hint: &Hint,
    request: &RequestHead,
    miss: &Miss<'_>,
) -> Found {
    let asker = match &miss.nginx {
        Some(nginx) => Asker::Nginx { key: nginx.key },
        None => Asker::Varnish {
            hash: miss.text("hitlane-fill-hash"),
            request: miss.head(&Method::GET, miss.asked.get("hitlane-fill-target")),
            restarts: miss.text("hitlane-fill-restarts").parse().unwrap_or(0),
        },
    };
    let search = Search {
        pool,
        view,
        cache,
        hint,
        request,
        asker,
    };
    let Some(nginx) = &miss.nginx else {
        return match &miss.asked.target[..] {
            b"/varnish/through" => search.through().await,
            _ => search.peek().await,
        };
    };
    // If it holds the object, this request is to bypass the cache.
    if has_file(cache, nginx.key, request, now()).await?
        || (nginx.host, nginx.target) != (request.host(), request.target())
    {
        return Err(Nothing::Missed);
    }
    let found = search.peek().await;
    let source = hint.owner.iter().chain(&hint.former_owners).next();
    let is_slice = nginx.is_subrequest
        && !miss.asked.get("range").is_empty()
        && miss.command.0 != Command::Ticket;
    match source.filter(|_| found.is_err() && is_slice) {
        Some(&source) => {
            fetch_slice(pool, view, source, request, miss.asked.get("range")).await;
            search.peek().await
        }
        None => found,
    }
}

/// Whether nginx holds an object for the request that is fresh `at` that time.
async fn has_file(
    cache: &Cache,
    key: &[u8],
    request: &RequestHead,
    at: Millis,
) -> Result<bool, Nothing> {
    let layout = cache.layout.lock().clone().ok_or(Nothing::Failed)?;
    let (key, request) = (key.to_vec(), request.clone());
    let held = tokio::task::spawn_blocking(move || layout.find(&key, &request, at).is_some());
    held.await.map_err(|_| Nothing::Failed)
}

/// The client has had the slices before it, and nobody can ask again. So another member fetches it.
async fn fetch_slice(
    pool: &Arc<PoolAgent>,
    view: &View,
    source: MemberId,
    request: &RequestHead,
    range: &[u8],
) {
    let slice = request
        .for_whole_object()
        .with(&[b"Range: ", range, b"\r\n"].concat());
    if let Ok(mut response) = search::relay(pool, view, source, &slice).await {
        while let Ok(Some(_)) = response.read().await {}
    }
}

async fn redeem(
    pool: &Arc<PoolAgent>,
    view: &View,
    cache: &Cache,
    ticket: &Ticket,
    miss: &Miss<'_>,
) -> Option<Response> {
    let key = miss.nginx.as_ref().map_or(&[][..], |it| it.key);
    if ticket.purpose == Purpose::Hello {
        let engine = miss
            .nginx
            .as_ref()
            .map(|_| Engine::Nginx(nginx::Setup::decode(key)));
        let secret = str::from_utf8(miss.secret).ok()?;
        let is_secret = secret.len() >= 16 && secret.bytes().all(|it| it.is_ascii_alphanumeric());
        let setup = is_secret.then(|| Setup {
            secret: secret.into(),
            engine: engine.unwrap_or(Engine::Varnish),
        })?;
        let mut known = cache.setup.lock();
        if known.as_deref() != Some(&setup) {
            *known = Some(setup.into());
        }
        *ticket.served.lock() = Served::Missing;
        return Some(Response::bare(StatusCode::OK));
    }
    let (sender, sent) = oneshot::channel();
    let mut sender = Some(sender);
    let response = match ticket.purpose {
        Purpose::Take(source) => {
            let hint = Hint {
                owner: None,
                former_owners: [source].into_iter().collect(),
            };
            find(pool, view, cache, &hint, &ticket.request, miss)
                .await
                .map(|mut found| {
                    let mut watcher = std::mem::replace(&mut found.watcher, Box::new(|_| {}));
                    let mut sender = sender.take();
                    found.watcher = Box::new(move |event| match event {
                        Event::Sent => _ = sender.take().map(|it| it.send(())),
                        event => watcher(event),
                    });
                    Response::Object(found.into())
                })
        }
        // A key without the test object's name could be a real object's.
        Purpose::Check
            if miss.nginx.is_none() || memchr::memmem::find(key, CHECK.as_bytes()).is_some() =>
        {
            Ok(test_object(cache, key, miss))
        }
        // An expired file stays too, for `proxy_cache_use_stale`.
        Purpose::Clear if has_file(cache, key, &ticket.request, 0).await == Ok(false) => {
            Ok(errors::placeholder())
        }
        _ => Err(Nothing::Missed),
    };
    sender.map(|it| it.send(()));
    *ticket.served.lock() = match response {
        Ok(_) => Served::Given(sent),
        Err(Nothing::Failed) => Served::Failed,
        Err(_) => Served::Missing,
    };
    response.ok()
}

fn test_object(cache: &Cache, key: &[u8], miss: &Miss<'_>) -> Response {
    let mut lines =
        "Hitlane-Fill-Raw: ttl=31536000s grace=0s keep=0s esi=false uncacheable=false\r\n"
            .to_owned();
    let mut status = StatusCode::OK;
    if miss.nginx.is_some() {
        // The agent removes it as soon as it has seen it.
        let mark = Mark {
            subject: id_of(&name_of(key)),
            source: cache.id,
            ..Mark::default()
        };
        lines = format!(
            "X-Accel-Expires: 10\r\nHitlane-Fill: {}\r\n",
            mark.value(Outcome::Stored)
        );
        if miss.asked.get("range").starts_with(b"bytes=0-") {
            status = StatusCode::PARTIAL_CONTENT;
            lines += "Content-Range: bytes 0-1/2\r\n";
        }
    }
    Response::Own(status, lines, b"ok".into())
}

/// Sends the cache on to its next step: Varnish by a word, and nginx by a named location. The other lines keep
/// an nginx that does not follow from storing this.
pub(super) fn turn(outcome: Outcome) -> Response {
    let word = outcome.as_str();
    let lines = format!(
        "Hitlane-Fill: {word}\r\nX-Accel-Redirect: @hitlane_{word}\r\nX-Accel-Expires: 0\r\nVary: *\r\n"
    );
    Response::Own(StatusCode::MISDIRECTED_REQUEST, lines, Vec::new())
}
