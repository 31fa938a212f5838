//! Pings and probes: the requests of Hitlane's own by which a member's health is found out.

use std::time::{Duration, Instant};

use hitlane_routing::health::{Cause, Probed};
use http::{HeaderMap, HeaderValue, Method, Request, Uri, header};
use tokio::time::timeout;

use super::peer::Upstream;
use crate::{io::upload::Outgoing, message::error::cause_of};

/// A probe's path is this and a random number, so that no cache holds it.
const PROBE_PATH: &str = "/.well-known/hitlane-probe/";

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
            Err(error) => return cause_of(&error).map_or(Ok(()), Err),
        };
        match timeout(limit, connection.send(request)).await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(_)) => Err(Cause::Refusing),
            Err(_) => Err(Cause::Silent),
        }
    }

    /// Asks for something that a cache has to get from its origin. See [`crate::message::head::Head::for_probe`].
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
