//! Why a request gets the proxy's own response, and what that answer is.

use hitlane_routing::PoolName;
use hitlane_upstream::{Failure, MAX_HEAD_BYTES};
use http::{HeaderName, HeaderValue, Response, StatusCode, header};

/// Marks an error as the proxy's own, and names its kind.
pub(crate) const HITLANE_ERROR: HeaderName = HeaderName::from_static("hitlane-error");

/// Why a request gets no member's response.
#[derive(Debug, thiserror::Error)]
pub(crate) enum LocalReply {
    #[error("{0}")]
    BadRequest(&'static str),
    #[error("the request is not valid HTTP/1: {0}")]
    Malformed(hyper::Error),
    #[error("the request's head is over {MAX_HEAD_BYTES} bytes or 100 lines")]
    HeadTooLarge,
    #[error("too many tunnels at once: they may take half of --max-connections")]
    TooManyTunnels,
    #[error("CONNECT is not supported: send plain http requests, which caches can read")]
    Connect,
    #[error(
        "this gateway takes purges only with its purgeToken, or from an address in its purgeFrom"
    )]
    PurgeForbidden,
    #[error("the body of a purge is limited to {0} bytes")]
    PurgeTooLarge(usize),
    #[error(
        "loop: this request has been through this proxy before, so a member or the origin of pool {0} points back at it"
    )]
    Loop(PoolName),
    #[error("too many connections")]
    TooManyConnections,
    #[error("too many HTTP/2 requests at once: see --max-connections")]
    TooManyRequests,
    #[error("too many requests are waiting for the caches: see --max-connections")]
    TooManyWaiting,
    #[error("no table for pool {0} yet: {1}")]
    NoTable(PoolName, String),
    #[error("pool {0} {1}")]
    NoMember(PoolName, String),
    #[error("{0}: {1}")]
    Unanswered(String, Failure),
}

/// The values of the metrics' `reason`. Refused connections have a metric of their own.
pub(crate) const REASONS: [&str; 10] = [
    "bad_request",
    "purge_forbidden",
    "loop",
    "no_table",
    "no_member",
    "unreachable",
    "broken",
    "timeout",
    "too_many_requests",
    "too_many_tunnels",
];

impl LocalReply {
    /// The status, and the value of `Hitlane-Error`.
    pub(crate) fn kind(&self) -> (StatusCode, &'static str) {
        match self {
            Self::BadRequest(_) | Self::Malformed(_) | Self::Unanswered(_, Failure::Upload) => {
                (StatusCode::BAD_REQUEST, "bad_request")
            }
            Self::HeadTooLarge => (StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "bad_request"),
            Self::TooManyTunnels => (StatusCode::SERVICE_UNAVAILABLE, "too_many_tunnels"),
            Self::Connect => (StatusCode::NOT_IMPLEMENTED, "bad_request"),
            Self::PurgeTooLarge(_) => (StatusCode::PAYLOAD_TOO_LARGE, "bad_request"),
            Self::PurgeForbidden => (StatusCode::FORBIDDEN, "purge_forbidden"),
            Self::Loop(_) => (StatusCode::LOOP_DETECTED, "loop"),
            Self::TooManyConnections => (StatusCode::SERVICE_UNAVAILABLE, "too_many_connections"),
            Self::TooManyRequests | Self::TooManyWaiting => {
                (StatusCode::SERVICE_UNAVAILABLE, "too_many_requests")
            }
            Self::NoTable(..) => (StatusCode::SERVICE_UNAVAILABLE, "no_table"),
            Self::NoMember(..) => (StatusCode::SERVICE_UNAVAILABLE, "no_member"),
            Self::Unanswered(_, Failure::Connect(_)) => {
                (StatusCode::SERVICE_UNAVAILABLE, "unreachable")
            }
            Self::Unanswered(
                _,
                Failure::Broken(_)
                | Failure::Malformed(_)
                | Failure::Stale
                | Failure::HeadTooLarge
                | Failure::UnaskedUpgrade,
            ) => (StatusCode::BAD_GATEWAY, "broken"),
            Self::Unanswered(_, Failure::Timeout(_) | Failure::PurgeTimeout(_) | Failure::Hung) => {
                (StatusCode::GATEWAY_TIMEOUT, "timeout")
            }
        }
    }

    pub(crate) fn response(&self) -> Response<String> {
        let (status, reason) = self.kind();
        let mut response = own_response(
            status,
            "text/plain; charset=utf-8",
            format!("hitlane: {self}\n"),
        );
        response
            .headers_mut()
            .insert(HITLANE_ERROR, HeaderValue::from_static(reason));
        response
    }
}

/// A response that the proxy wrote, which nothing is to store or to take for a page.
pub(crate) fn own_response(
    status: StatusCode,
    content_type: &'static str,
    text: String,
) -> Response<String> {
    let mut response = Response::new(text);
    *response.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
