//! Pings and probes: the requests of Hitlane's own by which a member's health is found out.

use std::{
    io,
    time::{Duration, Instant},
};

use hitlane_routing::{
    health::{Cause, Probed, patience},
    settings::Timeouts,
};
use http::{HeaderMap, HeaderValue, Method, Request, Uri, header};
use rustix::io::Errno;
use tokio::time::timeout;

use super::Upstream;
use crate::{body::Outgoing, error::Failure};

/// A probe's path is this and a random number, so that no cache holds it.
const PROBE_PATH: &str = "/.well-known/hitlane-probe/";

/// When the last ping ended, and what it found. Those who wait share one ping.
pub(super) type LastPing = tokio::sync::Mutex<Option<(Instant, Result<(), Cause>)>>;

/// What a failure to connect says of the member. `None` if this process has run out of something.
pub(crate) fn cause_of(error: &io::Error) -> Option<Cause> {
    use io::ErrorKind::{HostUnreachable, NetworkUnreachable, TimedOut};
    match Errno::from_io_error(error) {
        Some(Errno::MFILE | Errno::NFILE | Errno::ADDRNOTAVAIL) => None,
        _ if matches!(
            error.kind(),
            TimedOut | HostUnreachable | NetworkUnreachable
        ) =>
        {
            Some(Cause::Silent)
        }
        _ => Some(Cause::Refusing),
    }
}

impl Upstream {
    /// Asks something that a cache answers by itself, with no origin and no change to its contents:
    /// an HTTP/1.1 request with no Host, to which it must say 400.
    pub(crate) async fn ping(&self, limit: Duration) -> Result<(), Cause> {
        let mut request = Request::new(Outgoing::Empty);
        (*request.method_mut(), *request.uri_mut()) = (Method::OPTIONS, Uri::from_static("*"));
        let headers = request.headers_mut();
        headers.insert(header::MAX_FORWARDS, 0.into());
        headers.insert(header::USER_AGENT, HeaderValue::from_static("hitlane-ping"));
        let mut connection = match self.connect(limit).await {
            Ok(connection) => connection,
            Err(Failure::Connect(error)) => return cause_of(&error).map_or(Ok(()), Err),
            Err(_) => return Err(Cause::Refusing),
        };
        match timeout(limit, connection.send(request)).await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(_)) => Err(Cause::Refusing),
            Err(_) => Err(Cause::Silent),
        }
    }

    /// A ping for a request that is overdue. It ends before that request times out.
    pub(crate) async fn shared_ping(&self, timeouts: &Timeouts) -> Result<(), Cause> {
        let mut last = self.last_ping.lock().await;
        match *last {
            Some((ended, result)) if ended.elapsed() < patience(timeouts) => result,
            _ => {
                let result = self.ping(timeouts.connect.min(timeouts.response / 4)).await;
                last.insert((Instant::now(), result)).1
            }
        }
    }

    /// Asks for something that a cache has to get from its origin. See [`crate::headers::Head::for_probe`].
    pub(crate) async fn probe(&self, headers: &HeaderMap, limit: Duration) -> Probed {
        let path = format!("{PROBE_PATH}{:016x}", rand::random::<u64>());
        let mut request = Request::new(Outgoing::Empty);
        *request.method_mut() = Method::HEAD;
        *request.uri_mut() = path.try_into().unwrap_or_default();
        *request.headers_mut() = headers.clone();
        let sent = Instant::now();
        let exchange = async { self.connect(limit).await.ok()?.send(request).await.ok() };
        match timeout(limit, exchange).await {
            Ok(Some(response)) if !response.status().is_server_error() => {
                Probed::Served(sent.elapsed())
            }
            Ok(_) => Probed::Failed,
            Err(_) => Probed::Unanswered,
        }
    }
}
