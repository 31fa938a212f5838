//! Why a request gets the proxy's own response, and what that answer is.

use std::{io, time::Duration};

use hitlane_daemon::causes;
use hitlane_routing::{PoolName, exchange::Fault, health::Cause};
use http::{HeaderName, HeaderValue, Response, StatusCode, header};
use rustix::io::Errno;

use super::MAX_HEAD_BYTES;

/// Marks an error as the proxy's own, and names its kind.
pub(crate) const HITLANE_ERROR: HeaderName = HeaderName::from_static("hitlane-error");

/// Why one attempt got no response.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    /// Nothing was sent, so any request may go elsewhere.
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    /// The request may have been acted on.
    #[error("the connection broke before a response: {}", causes(.0))]
    Broken(io::Error),
    /// The request may have been acted on.
    #[error("its response is not valid HTTP: {0}")]
    Malformed(String),
    /// The request may have been acted on. The connection had been idle, so its member is not to blame.
    #[error(
        "it closed the connection as the request went out, and this request cannot be sent twice"
    )]
    Stale,
    /// The request may have been acted on.
    #[error("no response within timeouts.response ({0:?})")]
    Timeout(Duration),
    /// The request was taken from a member that will not answer it.
    #[error("it hangs")]
    Hung,
    /// The object's fault, so every member would give the same.
    #[error("the response's head is over {MAX_HEAD_BYTES} bytes, or has too many lines")]
    HeadTooLarge,
    /// The request may have been acted on.
    #[error("it switched to a protocol that was not asked for")]
    UnaskedUpgrade,
    /// The client's fault.
    #[error("the request's body was cut short, malformed or stalled")]
    Upload,
}

impl Failure {
    /// What routing needs to know of it.
    pub(crate) fn fault(&self) -> Fault {
        match self {
            Self::Connect(error) => Fault::Unreachable(cause_of(error)),
            Self::Broken(_) | Self::Malformed(_) | Self::UnaskedUpgrade => Fault::Broken,
            Self::Stale => Fault::Stale,
            Self::Timeout(_) => Fault::TimedOut,
            Self::Hung => Fault::Hung,
            Self::HeadTooLarge => Fault::HeadTooLarge,
            Self::Upload => Fault::Upload,
        }
    }
}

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
    #[error("this gateway does not take purges from this address")]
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
            Self::Unanswered(_, Failure::Timeout(_) | Failure::Hung) => {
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
