//! Purges go to every member, since spreading, trials, scaling and failover all leave copies about. Then
//! they go to the operator, which replays them to whoever missed them.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, stream};
use hitlane_routing::fill::{RequestHead, overlap::REPEATS};
use hitlane_routing::purge::{self, MAX_BODY, PurgeRecord, Reply, Selection};
use hitlane_routing::{Table, stripes};
use hitlane_upstream::{Failure, Upstream};
use hitlane_xds::Undelivered;
use http::{Response, header};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use tokio::time::Instant;

use super::agents;
use super::summary::{Asked, Summary};
use crate::message::error::LocalReply;
use crate::message::head::{Framing, Head, frame};
use crate::pool::state::Pool;
use crate::stripes::serve::to_purge;

/// The most members asked at once.
const AT_ONCE: usize = 512;

const RESEND_EVERY: Duration = Duration::from_millis(500);

/// Sends the request to every member, whatever its phase, and lists their results.
pub(crate) async fn everywhere(
    pool: &Arc<Pool>,
    mut head: Head,
    body: Option<Incoming>,
) -> Result<Response<String>, LocalReply> {
    head.headers.remove(header::UPGRADE);
    if let Some(gateway) = &pool.options.gateway
        && !gateway.admits_purge(&mut head.headers).await
    {
        return Err(LocalReply::PurgeForbidden);
    }
    let limit = pool.ready()?.router.table().settings().purge.timeout;
    let body = match body {
        Some(body) => keep(body, &mut head, limit).await?,
        None => Bytes::new(),
    };
    admitted(pool, head, body).await
}

/// It is seen through even if its client leaves.
pub(crate) async fn admitted(
    pool: &Arc<Pool>,
    head: Head,
    body: Bytes,
) -> Result<Response<String>, LocalReply> {
    let turn = pool.purges.clone().acquire_owned().await;
    let shared = pool.clone();
    let task = tokio::spawn(async move { (carry_out(&shared, head, body).await, turn).0 });
    (task.await).unwrap_or_else(|_| Err(pool.ready()?.no_member()))
}

async fn carry_out(
    pool: &Arc<Pool>,
    mut head: Head,
    body: Bytes,
) -> Result<Response<String>, LocalReply> {
    if let Some(stripes) = to_purge(pool, &head).await {
        head.headers.remove(header::RANGE);
        head.headers.insert(stripes::purge::HEADER, stripes);
    }
    send(pool, head.encode(&body)).await
}

/// Sends again, for ever, the purges that reached no member while the operator was away. They wait for its table.
pub(crate) async fn resend(pool: &Arc<Pool>) {
    loop {
        tokio::time::sleep(RESEND_EVERY).await;
        if pool.is_confirmed() {
            for purge in pool.forwarder.take_returned() {
                send(pool, Bytes::from_owner(purge.request)).await.ok();
            }
        }
    }
}

async fn send(pool: &Arc<Pool>, request: Bytes) -> Result<Response<String>, LocalReply> {
    let (members, table) = {
        let routing = pool.ready()?;
        let table = routing.router.table().clone();
        (routing.upstreams.members.clone(), table)
    };
    let sent = Instant::now().into_std();
    let mut asked = ask_all(&table, members, &request).await;
    if let Some(agents) = pool.agents() {
        let selection = Selection::of(&RequestHead(request[..].into()), &table.settings().purge);
        let id = |it: &Asked| table.find(&it.member.name);
        let mut began = sent;
        for _ in 0..REPEATS {
            let missed = asked.iter().filter(|it| it.reply != Reply::Done);
            let missed: Vec<_> = missed.filter_map(id).collect();
            if missed.len() == asked.len() {
                break;
            }
            let overlapped = agents::overlapped(&agents, &selection, &missed, began).await;
            let is_undone = |it: &&mut Asked| {
                it.reply == Reply::Done && id(it).is_some_and(|id| overlapped.contains(&id))
            };
            let mut undone: Vec<_> = asked.iter_mut().filter(is_undone).collect();
            if undone.is_empty() {
                break;
            }
            began = Instant::now().into_std();
            let members = undone.iter().map(|it| it.member.clone()).collect();
            // A member that held the object the first time has held it.
            for again in ask_all(&table, members, &request).await {
                let first = undone
                    .iter_mut()
                    .find(|it| it.member.name == again.member.name);
                if let Some(first) = first.filter(|_| again.reply != Reply::Done) {
                    **first = again;
                }
            }
        }
    }

    let receipt = match record(&asked, &request) {
        Some(purge) => {
            let receipt = pool.forwarder.hand_over(purge.clone(), sent).await;
            if matches!(
                receipt,
                Err(Undelivered::Away(_) | Undelivered::Unreached(_))
            ) {
                pool.owe(&[purge]);
            }
            Some(receipt)
        }
        None => None,
    };
    let summary = Summary::new(asked, receipt, &table);

    let mut routing = pool.ready()?;
    routing.router.purged();
    if table.members().is_empty() && !summary.status.is_success() {
        return Err(routing.no_member());
    }
    drop(routing);
    pool.metrics.purges[usize::from(summary.is_done())].inc();
    (pool.metrics.queued_purges).inc_by(summary.is_only_queued().into());
    Ok(summary.response())
}

fn record(asked: &[Asked], request: &[u8]) -> Option<PurgeRecord> {
    let is_authorized = purge::record(asked.iter().map(|it| it.reply))?;
    let settled = asked.iter().filter(|it| !it.reply.is_missed());
    let settled = settled.map(|it| purge::mark(&it.member.name, it.member.address()));
    let mut settled: Vec<_> = settled.collect();
    settled.sort_unstable();
    Some(PurgeRecord {
        request: request.into(),
        is_authorized,
        settled,
        age: 0,
    })
}

async fn ask_all(table: &Table, members: Vec<Arc<Upstream>>, request: &[u8]) -> Vec<Asked> {
    let deadline = Instant::now() + table.settings().purge.timeout;
    let asked = stream::iter(members).map(|member| ask(table, member, request, deadline));
    asked.buffer_unordered(AT_ONCE).collect().await
}

async fn ask(table: &Table, member: Arc<Upstream>, request: &[u8], deadline: Instant) -> Asked {
    let settings = table.settings();
    let (reply, result) = if table.spec().records.purges.skips(&member.name) {
        (
            Reply::Away,
            Err("it is held back, and does not respond".into()),
        )
    } else {
        match member
            .purge(request, settings, settings.timeouts.connect, deadline)
            .await
        {
            Ok(status) => (Reply::of(status, &settings.purge), Ok(status)),
            Err(failure @ Failure::Connect(_)) => (Reply::Away, Err(failure.to_string())),

            Err(failure) => (Reply::Troubled, Err(failure.to_string())),
        }
    };
    Asked {
        member,
        reply,
        result,
    }
}

async fn keep(body: Incoming, head: &mut Head, limit: Duration) -> Result<Bytes, LocalReply> {
    let body = match tokio::time::timeout(limit, Limited::new(body, MAX_BODY).collect()).await {
        Ok(Ok(body)) => body.to_bytes(),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            return Err(LocalReply::PurgeTooLarge(MAX_BODY));
        }
        _ => {
            return Err(LocalReply::BadRequest(
                "the purge's body was cut short, malformed or stalled",
            ));
        }
    };
    head.headers.remove(header::EXPECT);
    frame(&mut head.headers, Framing::Length(body.len() as u64));
    Ok(body)
}
