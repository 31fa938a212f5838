//! One attempt: sends a request to one member, and reads the start of its response.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use hitlane_routing::{Table, exchange::Mode, response::is_event_stream};
use http::{HeaderMap, StatusCode, header, response};
use hyper::body::Incoming;

use crate::{
    io::{
        pooled::{Gathered, PooledConnection},
        session::{Session, Upgraded},
        upload::{Outgoing, Upload},
    },
    message::{
        error::Failure,
        head::Head,
        hop_by_hop::{grants_offer, remove_hop_by_hop, upgrade_to},
    },
    upstream::peer::Upstream,
};

/// A request as all its attempts share it.
pub(crate) struct Outbound {
    pub(crate) table: Arc<Table>,
    pub(crate) head: Head,
    pub(crate) upload: Option<Upload>,
    pub(crate) mode: Mode,
}

/// What differs between a request's attempts.
pub(super) struct Attempt {
    pub(super) upstream: Arc<Upstream>,
    /// A copy of the headers that is ready to be used up.
    pub(super) headers: Option<HeaderMap>,
    /// Where 1xx responses go, if anywhere.
    pub(super) interims: Option<Arc<Session>>,
    pub(super) wants_digest: bool,
}

/// The start of a response, with the connection that its body comes over.
pub(super) struct Started {
    pub(super) head: response::Parts,
    /// The part of the body that has been read, and the rest.
    pub(super) start: Gathered,
    pub(super) body: Incoming,
    pub(super) connection: PooledConnection,
    pub(super) arrived: Instant,
    pub(super) latency: Duration,
}

impl Attempt {
    pub(super) async fn send(mut self, request: Arc<Outbound>) -> Result<Started, Failure> {
        let (sent, connect) = (Instant::now(), request.table.settings().timeouts.connect);
        let make = || {
            let body = (request.upload.clone()).map_or(Outgoing::Empty, Outgoing::Streamed);
            let mut outgoing = request.head.request(self.headers.take(), body);
            let (session, upload) = (self.interims.clone(), request.upload.clone());
            hyper::ext::on_informational(&mut outgoing, move |interim| {
                // hyper says "100 Continue" to the client by itself, when the body is first read.
                match (interim.status(), &upload, &session) {
                    (StatusCode::CONTINUE, Some(upload), _) => upload.proceed(),
                    (StatusCode::CONTINUE, None, _) | (_, _, None) => {}
                    (status, _, Some(session)) => session.send_interim(status, interim.headers()),
                }
            });
            outgoing
        };
        // An exchange that is delegated sends only copies.
        let is_replayable = request.mode != Mode::Once;
        let (response, mut connection) = self.upstream.send(make, is_replayable, connect).await?;
        let (head, mut body) = response.into_parts();
        if request.head.is_upgrade {
            // Even without a 101, Varnish may now pipe the connection to its origin.
            connection.forbid_reuse();
        }
        if head.status == StatusCode::SWITCHING_PROTOCOLS
            && !grants_offer(&request.head.headers, &head.headers)
        {
            return Err(Failure::UnaskedUpgrade);
        }
        let may_be_short = self.wants_digest && may_be_short(&head.headers);
        let start = connection.gather(&mut body, may_be_short).await;
        let arrived = Instant::now();
        Ok(Started {
            head,
            start: start.map_err(Failure::Broken)?,
            body,
            connection,
            arrived,
            latency: arrived - sent,
        })
    }
}

impl Started {
    /// The head of a 101 as the client gets it, and the member's end of the tunnel.
    pub(super) fn into_tunnel(self) -> Option<(response::Parts, Box<Upgraded>)> {
        let (mut head, (stream, unread)) = (self.head, self.connection.into_tunnel()?);
        let protocol = head.headers.get(header::UPGRADE).cloned();
        let is_websocket =
            (protocol.as_ref()).is_some_and(|it| it.as_bytes().eq_ignore_ascii_case(b"websocket"));
        remove_hop_by_hop(&mut head.headers);
        protocol
            .into_iter()
            .for_each(|protocol| upgrade_to(&mut head.headers, protocol));
        Some((
            head,
            Box::new(Upgraded {
                stream,
                unread,
                is_websocket,
                permit: None,
            }),
        ))
    }
}

/// Whether a body of unknown length is worth waiting for. Gathering would lose its trailers.
fn may_be_short(headers: &HeaderMap) -> bool {
    !headers.contains_key(header::TRAILER) && !is_event_stream(headers)
}
