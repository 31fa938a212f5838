//! Pings and probes: the requests of Hitlane's own by which a member's health is found out.

use std::time::{Duration, Instant};

use hitlane_routing::health::{Cause, Probed};
use http::{HeaderMap, Method};
use tokio::time::timeout;

use crate::{Outgoing, Upstream, encode, failure::cause_of};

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
        let request = Outgoing::whole(PING);
        let mut connection = match self.connect(limit).await {
            Ok(connection) => connection,
            Err(error) => return cause_of(&error).map_or(Ok(()), Err),
        };
        match timeout(limit, connection.send(&request, drop)).await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(_)) => Err(Cause::Refusing),
            Err(_) => Err(Cause::Silent),
        }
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
