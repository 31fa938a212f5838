//! What `hitlane top`, `route` and `purge` ask of a proxy, by a `POST` to its admin port.
//!
//! Only a caller on loopback may ask, which takes `pods/portforward` from outside the pod.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use hitlane_routing::fill::RequestHead;
use hitlane_routing::sizing::Top;
use hitlane_upstream::agent::Holding;
use http::{HeaderMap, Request, Response, StatusCode};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::message::error::own_response;
use crate::message::gateway::Gateway;
use crate::message::head::{AsSent, Framing, Head};
use crate::pool::state::Pool;
use crate::purge::fan_out;

/// No browser can be made to send this `Host`.
pub const HOST: &str = "hitlane_command!";

const MAX_TOPS: usize = 4;
const MAX_SECONDS: u64 = 60;
const LOOKS_AT_ONCE: usize = 32;
const LOOKS_WITHIN: Duration = Duration::from_secs(3);

/// A command for one pool.
#[derive(Serialize, Deserialize)]
pub struct Call {
    /// `NAMESPACE/NAME`, or a name alone. It may be left out if the process has one pool.
    pub pool: Option<String>,
    /// What to do.
    pub command: Command,
}

/// What to do.
#[derive(Clone, Serialize, Deserialize)]
pub enum Command {
    /// Watches for so many seconds, and gives a [`Top`].
    Top(u64),
    /// Gives a [`Holder`] for each member.
    Look(Wording),
    /// Gives the response that a client's purge would get.
    Purge(Wording),
}

/// A request's head.
#[derive(Clone, Serialize, Deserialize)]
pub struct Wording {
    /// Its method.
    pub method: String,
    /// Its path and query.
    pub target: String,
    /// With `Host`.
    pub headers: Vec<(String, String)>,
}

/// What one member has of a URL.
#[derive(Debug, Serialize, Deserialize)]
pub struct Holder {
    /// Its name.
    pub member: String,
    /// Its variants. `None` if it has no agent that could look.
    pub variants: Option<Vec<Holding>>,
}

pub(crate) async fn respond(pools: &[Arc<Pool>], body: &[u8]) -> Response<String> {
    let refuse = |why| own_response(StatusCode::BAD_REQUEST, "text/plain; charset=utf-8", why);
    carry_out(pools, body).await.unwrap_or_else(refuse)
}

async fn carry_out(pools: &[Arc<Pool>], body: &[u8]) -> Result<Response<String>, String> {
    let call: Call = serde_json::from_slice(body).map_err(|error| error.to_string())?;
    let is_named = |pool: &&Arc<Pool>| {
        (call.pool.as_ref()).is_none_or(|it| *it == pool.name.to_string() || *it == pool.name.name)
    };
    let pool = match Vec::from_iter(pools.iter().filter(is_named))[..] {
        [pool] => pool,
        [] => return Err("it runs no proxy for that pool".into()),
        _ => return Err("it has several pools, so name one as NAMESPACE/NAME".into()),
    };
    let json = match call.command {
        Command::Top(seconds) => serde_json::to_string(&watch(pool, seconds).await?),
        Command::Look(wording) => serde_json::to_string(&look(pool, &head(pool, wording)?).await?),
        Command::Purge(wording) => {
            let head = head(pool, wording)?;
            let table = pool
                .ready()
                .map_err(|it| it.to_string())?
                .router
                .table()
                .clone();
            if !(table.settings().purge).covers_request(head.method.as_str(), head.target()) {
                return Err(format!("{} is not among spec.purge.methods", head.method));
            }
            let response = fan_out::admitted(pool, head, Default::default()).await;
            return response.map_err(|it| it.to_string());
        }
    };
    let json = json.map_err(|error| error.to_string())?;
    Ok(own_response(StatusCode::OK, "application/json", json))
}

/// As it would be if a client in the pod had sent it.
fn head(pool: &Pool, wording: Wording) -> Result<Head, String> {
    let request = Request::builder()
        .method(&*wording.method)
        .uri(wording.target);
    let request = (wording.headers.iter()).fold(request, |it, line| it.header(&line.0, &line.1));
    let parts = request
        .body(())
        .map_err(|error| error.to_string())?
        .into_parts()
        .0;
    let head = Head::new(
        parts,
        AsSent::default(),
        Framing::None,
        &pool.name,
        &pool.mark,
    );
    let mut head = head.map_err(|it| it.to_string())?;
    if pool.options.gateway.is_some() {
        Gateway::add_forwarding(&mut head.headers, [127, 0, 0, 1].into());
    }
    Ok(head)
}

async fn watch(pool: &Pool, seconds: u64) -> Result<Top, String> {
    let requests = || {
        let routing = pool.routing();
        routing.map_or(0, |it| {
            it.router
                .members
                .totals()
                .map(|it| it.requests)
                .sum::<u64>()
        })
    };
    let top = Arc::new(Mutex::new(Top::default()));
    {
        let mut tops = pool.tops.lock();
        tops.retain(|it| it.strong_count() > 0);
        if tops.len() >= MAX_TOPS {
            return Err(format!("{MAX_TOPS} others are watching"));
        }
        tops.push(Arc::downgrade(&top));
    }
    let before = requests();
    tokio::time::sleep(Duration::from_secs(seconds.min(MAX_SECONDS))).await;
    let mut top = std::mem::take(&mut *top.lock());
    top.requests = requests().saturating_sub(before);
    Ok(top)
}

async fn look(pool: &Pool, head: &Head) -> Result<Vec<Holder>, String> {
    let table = pool
        .ready()
        .map_err(|it| it.to_string())?
        .router
        .table()
        .clone();
    let request = RequestHead::anonymous(head.target_bytes(), &head.headers, &HeaderMap::new());
    let agents = pool.agents();
    let holder = |index: u32| {
        let agent = (agents.as_ref()).and_then(|it| it.courier(table.id(index))?.agent());
        let (member, request) = (
            table.members()[index as usize].name.clone(),
            request.clone(),
        );
        async move {
            let variants = match agent {
                Some(agent) => agent.call("look", &request, LOOKS_WITHIN).await.ok(),
                None => None,
            };
            Holder { member, variants }
        }
    };
    let all = Vec::from_iter((0..table.members().len() as u32).map(holder));
    Ok(stream::iter(all).buffered(LOOKS_AT_ONCE).collect().await)
}
