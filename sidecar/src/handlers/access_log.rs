//! The line that `--access-log` writes for each request.

use std::{net::IpAddr, time::Duration};

use hitlane_routing::{CacheStatus, PoolName};
use http::{HeaderValue, Request, header};
use hyper::body::Incoming;

use crate::{exchange::driver::Delivery, message::head::AsSent};

/// What the access log needs of a request.
pub(super) struct Logged {
    method: String,
    host: String,
    target: String,
}

impl Logged {
    pub(super) fn of(request: &Request<Incoming>, as_sent: Option<&AsSent>) -> Self {
        let uri = request.uri();
        let host = uri.host().map(str::as_bytes).or_else(|| {
            request
                .headers()
                .get(header::HOST)
                .map(HeaderValue::as_bytes)
        });
        Self {
            method: request.method().to_string(),
            host: String::from_utf8_lossy(host.unwrap_or_default()).into_owned(),
            target: match as_sent.and_then(|it| it.masked.as_ref()) {
                Some(masked) => masked.restore(uri).text,
                None => (uri.path_and_query())
                    .map(ToString::to_string)
                    .unwrap_or_default(),
            },
        }
    }

    /// Writes the line now, or when the body ends if only that shows its length.
    pub(super) fn write(
        self,
        pool: &PoolName,
        client: IpAddr,
        delivery: &mut Delivery,
        took: Duration,
    ) {
        let (pool, response) = (pool.clone(), &mut delivery.response);
        let status = response.status().as_u16();
        let server = delivery.server.as_ref().map(|it| it.upstream.name.clone());
        let result = delivery.cache_status.map(CacheStatus::as_str);
        let range = response.headers().get(header::CONTENT_RANGE).cloned();
        response.body_mut().tell_length(move |bytes| {
            tracing::info!(
                %pool,
                %client,
                method = self.method,
                host = self.host,
                target = self.target,
                status,
                server,
                result,
                millis = took.as_micros() as f64 / 1000.0,
                bytes,
                range = range.as_ref().and_then(|it| it.to_str().ok()),
                "request",
            );
        });
    }
}
