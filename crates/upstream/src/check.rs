//! Pings and probes: the requests of Hitlane's own by which a member's health is found out.

use std::time::{Duration, Instant};

use hitlane_routing::health::{Cause, Probed};
use hitlane_routing::{Key, vetting::Look};
use http::{HeaderMap, Method, header::SERVER};
use tokio::time::timeout;

use crate::{Connection, Outgoing, ResponseHead, Upstream, encode, failure::cause_of};

/// A probe's path is this and a random number, so that no cache holds it.
const PROBE_PATH: &str = "/.well-known/hitlane-probe/";

const PING: &str = "OPTIONS * HTTP/1.1\r\nMax-Forwards: 0\r\nUser-Agent: hitlane-ping\r\n\r\n";

impl Upstream {
    /// Whether it takes a connection within `limit`.
    pub async fn is_listening(&self, limit: Duration) -> bool {
        matches!(timeout(limit, self.connect(limit)).await, Ok(Ok(_)))
    }

    /// Asks something that a cache answers by itself, with no origin and no change to its contents:
    /// an HTTP/1.1 request with no Host, to which it must say 400.
    pub async fn ping(&self, limit: Duration) -> Result<(), Cause> {
        match self.connect(limit).await {
            Ok(connection) => ping_over(connection, limit).await.map(drop),
            Err(error) => cause_of(&error).map_or(Ok(()), Err),
        }
    }

    /// Connects, and with `pings` takes a fingerprint. `None` if this process has run out of something.
    pub async fn look(&self, limit: Duration, pings: bool) -> Option<Look> {
        Some(match self.connect(limit).await {
            Ok(connection) if pings => {
                let response = ping_over(connection, limit).await;
                Look::Listens(response.ok().map(|it| fingerprint(&it)))
            }
            Ok(_) => Look::Listens(None),
            Err(error) if cause_of(&error)? == Cause::Silent => Look::Silent,
            Err(_) => Look::Refuses,
        })
    }

    /// Asks for something that a cache has to get from its origin.
    pub async fn probe(&self, headers: &HeaderMap, limit: Duration) -> Probed {
        let path = format!("{PROBE_PATH}{:016x}", rand::random::<u64>());
        let request = Outgoing::whole(encode(
            &Method::HEAD,
            path.as_bytes(),
            headers,
            &Default::default(),
        ));
        let sent = Instant::now();
        let exchange = async {
            self.connect(limit)
                .await
                .ok()?
                .send(&request, drop)
                .await
                .ok()
        };
        match timeout(limit, exchange).await {
            Ok(Some(response)) if !response.parts.status.is_server_error() => {
                Probed::Served(sent.elapsed())
            }
            Ok(_) => Probed::Failed,
            Err(_) => Probed::Unanswered,
        }
    }
}

async fn ping_over(
    mut connection: Box<Connection>,
    limit: Duration,
) -> Result<ResponseHead, Cause> {
    match timeout(limit, connection.send(&Outgoing::whole(PING), drop)).await {
        Ok(response) => response.map_err(|_| Cause::Refusing),
        Err(_) => Err(Cause::Silent),
    }
}

/// Tells one program from another, and not two servers that run the same.
fn fingerprint(response: &ResponseHead) -> u64 {
    let http::response::Parts {
        status, headers, ..
    } = &response.parts;
    let names = Vec::from_iter(headers.keys());
    let text = format!("{status} {:?} {names:?}", headers.get(SERVER));
    Key::of_name(text.as_bytes()).content
}
