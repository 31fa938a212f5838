//! What sidecars, other agents and the operator can ask of an agent. [`hitlane_upstream::agent`] makes the calls.
//!
//! | Operation | By | For |
//! |---|---|---|
//! | `notes` | Any client | What it has seen, written and purged |
//! | `relay` | Any client | The owner's response to a request that nginx has missed |
//! | `vouch` | Any client | Proof that the member is still at this address, and that its cache works |
//! | `look` | Any client | The age and the TTL of what the cache holds of a URL |
//! | `object` | Agents | A raw object |
//! | `samples` | Agents | A few requests that the caches are known to store |
//! | `take` | A leaver's agent | The member is to take these objects from it |
//! | `invalidate` | Agents | A part of the caller's log |
//! | `flush` | Agents | The caller is to be sent the rest of this one's log |
//! | `catch-up`, `empty` | The operator | A member that it holds back |
//! | `configure` | The operator | A cache that it runs is to load these files |

use std::sync::Arc;
use std::time::Duration;

use hitlane_routing::fill::invalidation::CatchUp;
use hitlane_routing::fill::transfer::is_due;
use hitlane_routing::fill::{Outcome, RequestHead};
use hitlane_routing::{millis, vetting::News};
use hitlane_upstream::agent::{AgentError, Voucher, proof, token};
use http::StatusCode;
use serde::de::DeserializeOwned;
use tokio::time::{sleep, timeout};

use super::cache::{Cache, now};
use super::metrics::FillResult;
use super::pool::{PoolAgent, View};
use super::wire::{Asked, Response};
use super::{give, invalidate, look, misses, notes, search, take};
use crate::message::secret::is_same_secret;

/// A call's share of the operator's wait for a member to catch up.
const FLUSHES_WITHIN: Duration = Duration::from_millis(1500);

/// A member that has been frozen gets this long to finish the fetches that it was in.
const THAWS_WITHIN: Duration = Duration::from_millis(200);

/// An agent that has been away gives no object for this long, by when the others have sent what it has missed.
const CATCHES_UP_WITHIN: Duration = Duration::from_secs(1);

/// A call with the right token.
pub(super) struct Call<'a> {
    operation: &'a str,
    pool: &'a Arc<PoolAgent>,
    view: Arc<View>,
    member: &'a str,
}

impl<'a> Call<'a> {
    pub(super) fn of(pools: &'a [Arc<PoolAgent>], asked: &'a Asked) -> Option<Self> {
        let path = str::from_utf8(&asked.target)
            .ok()?
            .strip_prefix("/agent/")?;
        let [operation, namespace, name, member] = path.split('/').collect::<Vec<_>>()[..] else {
            return None;
        };
        let pool = pools
            .iter()
            .find(|it| it.name.namespace == namespace && it.name.name == name)?;
        let view = pool.view()?;
        let secret = match operation {
            "notes" | "relay" | "vouch" | "look" => &view.table.settings().fill.as_ref()?.key,
            _ => &view.fill.as_ref()?.secret,
        };
        let wanted = token(secret, member);
        (is_same_secret(wanted.as_bytes(), asked.get("authorization")) && !secret.is_empty())
            .then_some(Self {
                operation,
                pool,
                view,
                member,
            })
    }

    pub(super) async fn respond(&self, body: &[u8]) -> Response {
        let response = self.carry_out(body).await;
        response.unwrap_or_else(|| match self.operation {
            "relay" => misses::turn(Outcome::Declined),
            _ => Response::bare(StatusCode::SERVICE_UNAVAILABLE),
        })
    }

    async fn carry_out(&self, body: &[u8]) -> Option<Response> {
        fn read<T: DeserializeOwned>(body: &[u8]) -> Option<T> {
            serde_json::from_slice(body).ok()
        }
        let (pool, view) = (self.pool, &*self.view);
        let cache = &pool.beside.lock().get(self.member)?.clone()?;
        Some(match self.operation {
            "notes" => Response::json(&notes::take_in(pool, cache, read(body)?).await),
            "relay" => {
                let hinted = view.fill.as_ref()?.cipher.open(&read::<String>(body)?)?;
                let found = search::relay(pool, view, hinted.hint.owner?, &hinted.request).await;
                pool.metrics.count(
                    found
                        .as_ref()
                        .map_or(FillResult::Failed, |_| FillResult::Fetched),
                );
                Response::Object(found.ok()?.into())
            }
            "vouch" => {
                let (nonce, step) = read(body)?;
                Response::json(&Voucher {
                    proof: proof(view.table.settings().fill.as_ref()?, self.member, nonce),
                    checked: cache.checked.lock().map(|it| millis(it.elapsed())),
                    news: News::of(&view.table, step),
                })
            }
            "look" => Response::json(
                &look::holdings(cache, read::<RequestHead>(body)?.for_whole_object()).await?,
            ),
            "object" => {
                let wait = CATCHES_UP_WITHIN.saturating_sub(pool.started.elapsed());
                if cache.was_away && !wait.is_zero() {
                    sleep(wait).await;
                }
                cache.setup()?;
                give::respond(cache, read(body)?, view.table.settings().timeouts.response).await?
            }
            "samples" => {
                let rows = cache.with(|store| store.index.latest(2)).await?;
                Response::json(&Vec::from_iter(rows.into_iter().map(|it| it.entry.request)))
            }
            "take" => {
                let (source, entries, fullness) = read(body)?;
                let stays = view.may_fill(cache.id) && !is_due(view.table.member(cache.id)?);
                let is_open = pool.gate.lock().allows(source, &view.table, now());
                (stays && is_open && cache.setup().is_some()).then_some(())?;
                Response::json(&take::batch(pool, cache, source, entries, fullness).await)
            }
            "invalidate" => Response::json(&invalidate::apply(pool, cache, read(body)?).await?),
            "flush" => {
                let (member, catch_up): (String, CatchUp) = read(body)?;
                if catch_up.run == pool.run {
                    let peer = pool.peers.lock().get(&member).cloned()?;
                    let end = pool.logged.borrow().0;
                    peer.start_by(catch_up.from);
                    timeout(FLUSHES_WITHIN, peer.reaches(end)).await.ok()?;
                }
                Response::json(&(catch_up.run == pool.run))
            }
            "configure" => Response::json(&pool.options.reloader.as_ref()?.offer(read(body)?)),
            "catch-up" => Response::json(&self.catch_up(cache, read(body)?).await?),
            "empty" => {
                Response::json(&invalidate::empty(pool, cache, "the operator asks for it").await?)
            }
            _ => Response::bare(StatusCode::NOT_FOUND),
        })
    }

    async fn catch_up(&self, cache: &Cache, catch_up: CatchUp) -> Option<()> {
        sleep(THAWS_WITHIN).await;
        let message = (&cache.name, &catch_up);
        let flushed = match self.view.agent(catch_up.at) {
            Some(agent) => agent.call("flush", &message, 2 * FLUSHES_WITHIN).await,
            None => Ok(false),
        };
        match flushed {
            Ok(true) => Some(()),
            Err(AgentError::Status(_)) => None,
            _ => {
                let why = "the agent that knew what it has missed is gone";
                let emptied = invalidate::empty(self.pool, cache, why).await;
                emptied.or(cache.is_unable().then_some(()))
            }
        }
    }
}
