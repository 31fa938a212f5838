//! Purges go to every member: spreading, trials, handoff and failover all leave copies about.

use bytes::Bytes;
use futures::{StreamExt, stream};
use http::{Method, Response, StatusCode, header};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use serde::Serialize;
use std::{sync::Arc, time::Duration};
use tokio::time::{Instant, timeout_at};

use super::fences::{AT_ONCE, Fence};
use crate::{
    io::connection::Outgoing,
    message::{
        error::{Failure, Refusal, own_response},
        head::{Framing, Head, frame},
    },
    pool::state::Pool,
    upstream::peer::Upstream,
};

/// A purge's body is kept, to be sent to every member.
const MAX_BODY: usize = 64 << 10;

#[derive(Serialize)]
struct Summary {
    ok: bool,
    members: Vec<MemberResult>,
}

#[derive(Serialize)]
struct MemberResult {
    name: String,
    ok: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    status: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

/// Sends the request to every member, whatever its phase, and lists their results.
pub(crate) async fn everywhere(
    pool: &Pool,
    mut head: Head,
    body: Option<Incoming>,
) -> Result<Response<String>, Refusal> {
    head.headers.remove(header::UPGRADE);
    if pool
        .options
        .gateway
        .as_ref()
        .is_some_and(|gateway| !gateway.may_purge(&head.headers))
    {
        return Err(Refusal::PurgeForbidden);
    }
    let (members, table) = {
        let routing = pool.ready()?;
        if routing.upstreams.members.is_empty() {
            return Err(routing.no_member());
        }
        (
            routing.upstreams.members.clone(),
            routing.router.table().clone(),
        )
    };
    let (limit, connect) = (
        table.settings().purge.timeout,
        table.settings().timeouts.connect,
    );
    let body = match body {
        Some(body) => keep(body, &mut head, limit).await?,
        None => Bytes::new(),
    };

    let fence = Fence::raise(&table, &members, head.host()).await;
    let request = &Outgoing {
        bytes: head.encode(&body),
        upload: None,
        is_head: head.method == Method::HEAD,
    };
    let ask = |member: Arc<Upstream>, deadline: Instant| async move {
        let outcome = match timeout_at(deadline, purge_one(&member, request, connect)).await {
            Ok(outcome) => outcome.map_err(|failure| failure.to_string()),
            Err(_) => Err(format!("no answer within purge.timeout ({limit:?})")),
        };
        // Several caches say 404 for an object that they did not hold.
        let ok = outcome
            .as_ref()
            .is_ok_and(|status| status.is_success() || *status == StatusCode::NOT_FOUND);
        MemberResult {
            name: member.name.clone(),
            ok,
            status: outcome.as_ref().ok().map(StatusCode::as_u16),
            error: outcome.err(),
        }
    };
    let ask_all = |members: Vec<Arc<Upstream>>| {
        let deadline = Instant::now() + limit;
        let asked = stream::iter(members).map(move |member| ask(member, deadline));
        asked.buffer_unordered(AT_ONCE).collect::<Vec<_>>()
    };
    let mut results = ask_all(members.clone()).await;
    // One that missed the fence may have filled meanwhile, from one that was not purged yet.
    let unfenced = fence.as_ref().map_or(&[][..], |fence| &fence.unfenced);
    let again = results.extract_if(.., |result| result.ok && unfenced.contains(&result.name));
    let again: Vec<_> = again.map(|result| result.name).collect();
    let again = members.into_iter().filter(|it| again.contains(&it.name));
    results.extend(ask_all(again.collect()).await);
    drop(fence);
    let mut members = results;
    members.sort_by(|a, b| a.name.cmp(&b.name));

    if let Some(mut routing) = pool.routing() {
        routing.router.purged();
    }
    let ok = members.iter().all(|member| member.ok);
    pool.metrics.purges[usize::from(ok)].inc();
    let status = if ok {
        StatusCode::OK
    } else {
        StatusCode::BAD_GATEWAY
    };
    let text = serde_json::to_string(&Summary { ok, members }).unwrap_or_default() + "\n";
    Ok(own_response(status, "application/json", text))
}

async fn keep(body: Incoming, head: &mut Head, limit: Duration) -> Result<Bytes, Refusal> {
    let body = match tokio::time::timeout(limit, Limited::new(body, MAX_BODY).collect()).await {
        Ok(Ok(body)) => body.to_bytes(),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            return Err(Refusal::PurgeTooLarge(MAX_BODY));
        }
        _ => {
            return Err(Refusal::BadRequest(
                "the purge's body was cut short, malformed or stalled",
            ));
        }
    };
    head.headers.remove(header::EXPECT);
    frame(&mut head.headers, Framing::Length(body.len() as u64));
    Ok(body)
}

async fn purge_one(
    member: &Upstream,
    request: &Outgoing,
    connect: Duration,
) -> Result<StatusCode, Failure> {
    // Purging twice does no harm.
    let (response, connection) = member.send(request, drop, true, connect).await?;
    connection.salvage();
    Ok(response.parts.status)
}
