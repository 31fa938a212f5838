//! A read of a path that has stripes, as far as the start of its response.

use std::sync::Arc;

use hitlane_routing::stripes::{self, Download, Fallback, Opening, Read, Retries};
use hitlane_upstream::Failure;
use http::{HeaderValue, Method, StatusCode};

use super::joiner::join;
use super::source::{Lost, Opened, Source};
use crate::exchange::body::Body;
use crate::exchange::driver::Delivery;
use crate::io::session::Session;
use crate::message::error::LocalReply;
use crate::message::head::Head;
use crate::pool::state::Pool;

/// How often a read begins, if its object changes before the client has been sent anything.
const MAX_STARTS: usize = 3;

/// `None` means that the request is to go as it came. `client` can take 1xx responses.
pub(crate) async fn read(
    pool: &Arc<Pool>,
    head: &Head,
    read: Read,
    client: Option<&Arc<Session>>,
) -> Result<Option<Delivery>, LocalReply> {
    let source = Source::new(pool.clone(), head.clone(), read.size());
    let mut is_head = read.opens_with_head();
    for _ in 0..MAX_STARTS {
        let mut first = match source.first(is_head, client).await {
            // nginx closes the connection if the origin gives another range than that of its slice.
            Err(LocalReply::Unanswered(_, Failure::Broken(_) | Failure::Stale)) => {
                return unstriped(pool, &source, Some(Fallback::NoRanges));
            }
            first => first?,
        };
        let cache_status = first.cache_status();
        let status = first.response.status();
        let headers = first.response.headers_mut();
        let download = match read.open(&head.headers, is_head, cache_status, status, headers) {
            Opening::Serve(download) => download,
            Opening::Get => {
                is_head = false;
                continue;
            }
            Opening::Pass(why) => {
                count_fallback(pool, why);
                return Ok(Some(without_ack(first)));
            }
            Opening::Whole => return Ok(Some(with_status(first, StatusCode::OK))),
            Opening::Unstriped(why) => return unstriped(pool, &source, why),
            Opening::Bodiless(status) => {
                *first.response.body_mut() = Body::text(String::new());
                return Ok(Some(with_status(first, status)));
            }
        };
        let is_all = !download.is_striped() && download.is_whole();
        let piece = download.piece_at(download.bytes.start);
        let Some(piece) = piece.filter(|_| head.method != Method::HEAD && !is_all) else {
            return Ok(Some(respond(&download, first)));
        };
        let opened = if piece.index == 0 {
            Opened {
                delivery: first,
                skip: piece.bytes.start,
            }
        } else {
            drop(first);
            match source
                .open(&download, &piece, &mut Retries::default())
                .await
            {
                Ok(opened) => opened,
                Err(Lost::Superseded | Lost::Mismatched) => continue,
                Err(Lost::Refused(local_reply)) => return Err(local_reply),
                Err(Lost::Unusable(last)) if last.response.status().is_success() => break,
                Err(Lost::Unusable(last)) => return Ok(Some(without_ack(*last))),
            }
        };
        (pool.metrics.stripes.downloads).inc_by(download.is_striped().into());
        let mut delivery = respond(&download, opened.delivery.without_body());
        *delivery.response.body_mut() = join(source, read.window(), download, piece, opened);
        return Ok(Some(delivery));
    }
    unstriped(pool, &source, Some(Fallback::Unsteady))
}

fn unstriped(
    pool: &Pool,
    source: &Source,
    why: Option<Fallback>,
) -> Result<Option<Delivery>, LocalReply> {
    count_fallback(pool, why);
    source.fall_back(why)?;
    Ok(None)
}

/// The value of [`stripes::purge::HEADER`] for a purge, if it is of an object that has stripes.
pub(crate) async fn to_purge(pool: &Arc<Pool>, head: &Head) -> Option<HeaderValue> {
    let table = pool.routing()?.router.table().clone();
    let settings = table.settings();
    let target = head.target();
    let object = stripes::purge::object(settings, head.method.as_str(), target)?;
    let mut probe = head.probe_of(target.len() - object.len());
    probe.headers.insert(stripes::STEP, stripes::MEASURE);
    let size = settings.stripes.as_ref()?.size;
    let source = Source::new(pool.clone(), probe, size);
    let first = tokio::time::timeout(settings.purge.timeout, source.first(true, None)).await;
    let first = first.ok().and_then(Result::ok).map(|it| it.response);
    stripes::purge::stripes(size, first.as_ref().map(|it| (it.status(), it.headers())))
}

pub(crate) fn count_fallback(pool: &Pool, why: Option<Fallback>) {
    if let Some(why) = why {
        pool.metrics.stripes.fallbacks[why as usize].inc();
    }
}

fn respond(download: &Download, mut delivery: Delivery) -> Delivery {
    let status = download.respond(delivery.response.headers_mut());
    with_status(delivery, status)
}

fn with_status(mut delivery: Delivery, status: StatusCode) -> Delivery {
    delivery.set_status(status);
    without_ack(delivery)
}

fn without_ack(mut delivery: Delivery) -> Delivery {
    delivery.response.headers_mut().remove(stripes::HEADER);
    delivery
}
