//! What each request from the cache means. The other side of this is what `hitlane cache-config` prints.
//!
//! | Path | The cache asks |
//! |---|---|
//! | `/peek` | For an object that it has missed |
//! | `/through` | For the same from the owner, however long that takes. Varnish does, when told to |
//! | `/relay` | For the owner's response to its client. nginx does in its place, and stores nothing |
//! | `/check` | Whether a request for a raw object has the pool's token |
//! | `/control` | Nothing: it passes on a [`ControlMessage`] |
//! | `/miss` | Nothing: nginx must send a miss somewhere |

use std::sync::Arc;

use hitlane_routing::fill::Outcome;
use hitlane_routing::fill::raw::{Asker, NginxKey};
use http::{HeaderValue, StatusCode, header};

use super::metrics::FillResult;
use super::search::{Nothing, Search};
use super::state::Filler;
use super::wire::{Asked, Response};
use crate::fill::message::{
    CONTROL, Cipher, ControlMessage, DONE, Hinted, KEY, REPLY, TOKEN, UNKEYED, WAITING,
};

/// `varnish HASH`, or `nginx STATUS`.
const CACHE: &str = "hitlane-fill-cache";

/// The Host and the target that the cache itself was sent.
const URL: &str = "hitlane-fill-url";

/// Only Varnish sends this. It names the hash of every miss.
const STEP: &str = "hitlane-fill-step";

/// The target that Varnish's `vcl_recv` has made of that.
const TARGET: &str = "hitlane-fill-target";

pub(super) async fn respond(fillers: &[Arc<Filler>], asked: &Asked) -> Response {
    let tables: Vec<_> = fillers.iter().map(|filler| filler.members()).collect();
    let mut pools = (fillers.iter().zip(&tables))
        .filter_map(|(filler, members)| Some((filler, members.as_ref()?.cipher.as_ref()?)));
    let bare = |status| Response::Own(status, String::new());
    match asked.path.as_str() {
        "/check" if pools.any(|(_, cipher)| cipher.is_token(asked.get(TOKEN))) => {
            bare(StatusCode::OK)
        }
        "/check" => bare(StatusCode::FORBIDDEN),
        "/control" => {
            match pools
                .find_map(|(it, cipher)| Some((it, cipher.open_control(asked.get(CONTROL))?)))
            {
                Some((filler, control)) => {
                    let word = obey(filler, control, asked).await;
                    Response::Own(StatusCode::OK, format!("{REPLY}: {word}\r\n"))
                }
                None => bare(StatusCode::FORBIDDEN),
            }
        }
        "/miss" => bare(StatusCode::OK),
        "/peek" | "/through" | "/relay" => {
            let hint = asked.get("hitlane-fill");
            match pools.find_map(|(filler, cipher)| Some((filler, cipher.open_hint(hint)?, cipher)))
            {
                Some((filler, hinted, cipher)) => fill(filler, cipher, &hinted, asked).await,
                None => decline(),
            }
        }
        _ => bare(StatusCode::NOT_FOUND),
    }
}

async fn obey(filler: &Filler, control: ControlMessage, asked: &Asked) -> &'static str {
    match control {
        ControlMessage::Check if asked.get(STEP).is_empty() && asked.get(KEY).is_empty() => {
            return UNKEYED;
        }
        ControlMessage::Check => {}
        ControlMessage::Status { member, url } => {
            if filler.waiting.lock().contains(&(member, url)) {
                return WAITING;
            }
        }
        ControlMessage::Fence { purge, lasts } => filler.fence(purge, lasts).await,
        ControlMessage::Lift { purge, missed } => filler.lift(purge, &missed),
        ControlMessage::Written { url, former_owners } => {
            for (former, _) in former_owners.iter().filter_map(|name| filler.member(name)) {
                filler.gate.lock().note_write(url, former, filler.now());
            }
        }
    }
    DONE
}

async fn fill(filler: &Arc<Filler>, cipher: &Cipher, hinted: &Hinted, asked: &Asked) -> Response {
    let metrics = &filler.metrics;
    let Some((asker, members)) = asker(hinted, asked).zip(filler.members()) else {
        metrics.count(FillResult::Refused);
        return decline();
    };
    let rewritten = matches!(asker, Asker::Varnish(_))
        .then(|| hinted.rewritten(asked.get(TARGET), &asked.headers));
    let search = Search {
        filler,
        cipher,
        settings: members.table.settings(),
        hinted,
        peeked: rewritten.as_ref().unwrap_or(hinted),
        asker,
    };
    let found = match asked.path.as_str() {
        "/through" => search.through().await,
        "/relay" => search.relay().await,
        _ => search.peek().await,
    };
    let result = match &found {
        Ok(found) if Outcome::of(&found.head.parts.headers) == Some(Outcome::Filled) => {
            FillResult::Filled
        }
        Ok(_) => FillResult::Fetched,
        Err(Nothing::ButThrough) if asked.path == "/peek" => return go_through(),
        Err(Nothing::ButThrough | Nothing::Missed) => FillResult::Missed,
        Err(Nothing::Failed) => FillResult::Failed,
    };
    metrics.count(result);
    found.map_or_else(|_| decline(), |found| Response::Member(Box::new(found)))
}

/// `None` unless the cache has simply missed the very object that the hint is for.
fn asker<'a>(hinted: &Hinted, asked: &'a Asked) -> Option<Asker<'a>> {
    let is_same_url = asked.get(URL) == [hinted.host(), b" ", hinted.target()].concat();
    let slice = asked.headers.get(header::RANGE).map(HeaderValue::as_bytes);
    let nginx = || NginxKey::new(asked.get(KEY)).map(Asker::Nginx);
    let asker = match str::from_utf8(asked.get(CACHE)).ok()?.split_once(' ')? {
        ("varnish", hash) => Asker::Varnish(hash),
        ("nginx", "RELAY") if asked.path == "/relay" => nginx()?,
        // With any other status its client may not have a stored object.
        ("nginx", "MISS" | "EXPIRED") if slice == hinted.stripe() => nginx()?,
        _ => return None,
    };
    is_same_url.then_some(asker)
}

fn decline() -> Response {
    turn(
        Outcome::Declined.as_str(),
        "declined",
        "Cache-Control: no-store",
    )
}

fn go_through() -> Response {
    // nginx would add a Cache-Control from here to the response that it relays.
    turn("through", "relay", "X-Accel-Expires: 0")
}

/// Sends the cache on to its next step: Varnish by a word, and nginx by a named location. The line
/// `unstored` keeps an nginx that does not follow from storing this.
fn turn(word: &str, location: &str, unstored: &str) -> Response {
    let lines =
        format!("Hitlane-Fill: {word}\r\nX-Accel-Redirect: @hitlane_{location}\r\n{unstored}\r\n");
    Response::Own(StatusCode::MISDIRECTED_REQUEST, lines)
}
