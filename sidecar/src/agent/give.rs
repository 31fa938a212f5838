//! Gives another agent a raw object: through Varnish, or from nginx's files.

use std::io::{Read, Seek, SeekFrom};
use std::time::Duration;

use hitlane_caches::varnish::raw::ACK;
use hitlane_routing::fill::gate::PEER_WAIT;
use hitlane_routing::fill::note::STORED;
use hitlane_routing::fill::{Blob, RequestHead};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;

use super::cache::{Cache, Purpose, Served, now};
use super::ticket;
use super::wire::{FILE_READ, Object, Response, Rest};
use crate::message::hop_by_hop::remove_hop_by_hop;

/// What one agent asks of another.
#[derive(Serialize, Deserialize)]
pub(super) enum Wanted {
    /// From Varnish, with the request as the asker's `vcl_recv` has left it. It never waits for a fetch.
    Peek {
        request: RequestHead,
        takes_stale: bool,
    },
    /// From Varnish, which fetches it if it must. It is what the client's request gets after so many restarts.
    Through { request: RequestHead, restarts: u32 },
    /// From nginx.
    File { key: Blob, request: RequestHead },
}

/// Removes what is about one connection, and keeps what an asker needs.
pub(super) fn clean(headers: &mut HeaderMap) {
    let kept = [ACK, STORED].map(|name| headers.remove(&name).map(|value| (name, value)));
    remove_hop_by_hop(headers);
    headers.extend(kept.into_iter().flatten());
}

/// A response with no [`ACK`] says that the member has failed.
pub(super) async fn respond(cache: &Cache, wanted: Wanted, patience: Duration) -> Option<Response> {
    let (request, step, lines, limit) = match wanted {
        Wanted::File { key, request } => {
            let found = file(cache, key, request).await;
            return Some(found.map_or_else(miss, |it| Response::Object(it.into())));
        }
        _ if !cache.is_varnish() => return Some(miss()),
        Wanted::Peek {
            request,
            takes_stale,
        } => {
            let grace = if takes_stale {
                "Hitlane-Fill-Grace: yes\r\n"
            } else {
                ""
            };
            (
                request,
                "peek",
                format!("Hitlane-Fill-Restarts: 0\r\n{grace}"),
                PEER_WAIT,
            )
        }
        // Clients with different tables can send two members through each other.
        Wanted::Through { request, .. } if cache.waiting.lock().contains(&request.url().id()) => {
            return Some(miss());
        }
        Wanted::Through { request, restarts } => (
            request,
            "through",
            format!("Hitlane-Fill-Restarts: {restarts}\r\n"),
            patience,
        ),
    };
    let request = cache.step(&request.for_whole_object(), step, &lines);
    let (mut head, mut rest) = cache.send(request, limit).await.ok()?;
    if !head.parts.headers.contains_key(ACK) {
        cache.recheck.notify_one();
        return None;
    }
    clean(&mut head.parts.headers);
    let start = rest.gather(true).await.ok()?.bytes;
    Some(Response::Object(
        Object::new(head, start, Rest::Connection(rest, patience)).into(),
    ))
}

fn miss() -> Response {
    Response::Own(StatusCode::OK, format!("{ACK}: miss\r\n"), Vec::new())
}

/// Its [`ACK`] is `nginx EXPIRY DATE STAMP SUBJECT PART LENGTH`.
async fn file(cache: &Cache, key: Blob, request: RequestHead) -> Option<Object> {
    let layout = cache.layout.lock().clone()?;
    let asked = request.clone();
    let read = move || {
        let found = layout.find(&key, &asked, now())?;
        let mut head = found.response()?;
        let body_at = found.head.response_at.end;
        let length = found.length.checked_sub(body_at)?;
        let (times, object) = (&found.head, found.head.object());
        let facts = [
            times.expiry,
            times.date,
            found.stamp,
            object.subject,
            object.part,
            length,
        ];
        let ack = format!("nginx {}", facts.map(|it| it.to_string()).join(" "));
        let headers = &mut head.parts.headers;
        remove_hop_by_hop(headers);
        headers.remove("x-pad");
        headers.insert(ACK, ack.try_into().ok()?);
        if headers.contains_key(header::CONTENT_LENGTH) {
            headers.insert(header::CONTENT_LENGTH, length.into());
        }
        let mut file = found.file;
        let mut start = vec![0; length.min(FILE_READ as u64) as usize];
        file.seek(SeekFrom::Start(body_at)).ok()?;
        file.read_exact(&mut start).ok()?;
        let rest = tokio::fs::File::from_std(file).take(length - start.len() as u64);
        Some(Object::new(head, start.into(), Rest::File(rest)))
    };
    let mut object = tokio::task::spawn_blocking(read).await.ok()??;
    if object.headers().contains_key(header::SET_COOKIE) {
        // To nginx a fill is a miss, so it gets only the cookies that this visitor would get on a hit.
        let hit = ticket::ask(cache, &request.for_whole_object(), Purpose::Look).await?;
        matches!(hit.served, Served::NotAsked).then_some(())?;
        let delivered = hit.head.parts.headers.get_all(header::SET_COOKIE);
        let stored = object.headers();
        let cookies = stored.get_all(header::SET_COOKIE).iter();
        let shared: Vec<HeaderValue> = cookies
            .filter(|it| delivered.iter().any(|own| own == *it))
            .cloned()
            .collect();
        stored.remove(header::SET_COOKIE);
        stored.extend(shared.into_iter().map(|it| (header::SET_COOKIE, it)));
    }
    Some(object)
}
