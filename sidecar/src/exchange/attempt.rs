//! One attempt: sends a request to one member, and reads the start of its response.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hitlane_routing::route::Peer;
use hitlane_routing::{Table, exchange::Mode, response::is_event_stream};
use hitlane_upstream::{
    Failure, Gathered, Outgoing, PooledConnection, ResponseHead, Upload, Upstream,
};
use http::{HeaderMap, Method, StatusCode, header};

use crate::io::session::{Session, Upgraded};
use crate::message::head::Head;
use crate::message::hop_by_hop::{grants_offer, remove_hop_by_hop, upgrade_to};

/// A request as all its attempts share it.
pub(crate) struct Outbound {
    pub(crate) table: Arc<Table>,
    pub(crate) head: Head,
    pub(crate) mode: Mode,
    pub(crate) outgoing: Outgoing,
}

impl Outbound {
    pub(crate) fn new(
        table: Arc<Table>,
        head: Head,
        upload: Option<Upload>,
        mode: Mode,
    ) -> Arc<Self> {
        let outgoing = Outgoing {
            bytes: head.encode(&[]),
            upload,
            is_head: head.method == Method::HEAD,
        };
        Arc::new(Self {
            table,
            head,
            mode,
            outgoing,
        })
    }

    /// What is sent in place of its own bytes to an origin that has a `Host` of its own.
    pub(crate) fn for_origin(&self, to: Peer) -> Option<Outgoing> {
        let origin = self.table.settings().origin.as_ref();
        let host = origin.filter(|_| to == Peer::Origin)?.host.as_ref()?;
        Some(Outgoing {
            bytes: self.head.encode_for(host.try_into().ok()?),
            upload: self.outgoing.upload.clone(),
            is_head: self.outgoing.is_head,
        })
    }
}

/// The start of a response, with the connection that its body comes over.
pub(crate) struct Started {
    pub(crate) head: ResponseHead,
    /// The part of the body that has been read.
    pub(crate) start: Gathered,
    pub(crate) member: PooledConnection,
    pub(crate) arrived: Instant,
    pub(crate) latency: Duration,
}

/// `hinted` is sent in place of the request's own bytes. 1xx responses go to `interims`.
/// With `wants_digest`, a short body is gathered even if it has no length.
pub(crate) async fn send(
    request: Arc<Outbound>,
    hinted: Option<Outgoing>,
    upstream: Arc<Upstream>,
    interims: Option<Arc<Session>>,
    wants_digest: bool,
) -> Result<Started, Failure> {
    let sent = Instant::now();
    let connect = request.table.settings().timeouts.connect;
    let on_interim = |interim| {
        if let Some(session) = &interims {
            session.send_interim(interim);
        }
    };
    // An exchange that is delegated sends only copies.
    let is_replayable = request.mode != Mode::Once;
    let outgoing = hinted.as_ref().unwrap_or(&request.outgoing);
    let (head, mut member) = upstream
        .send(outgoing, on_interim, is_replayable, connect)
        .await?;
    if request.head.is_upgrade {
        // Even without a 101, Varnish may now pipe the connection to its origin.
        member.connection.forbid_reuse();
    }
    let status = head.parts.status;
    let headers = &head.parts.headers;
    if status == StatusCode::SWITCHING_PROTOCOLS && !grants_offer(&request.head.headers, headers) {
        return Err(Failure::UnaskedUpgrade);
    }
    let start = member.gather(wants_digest && may_be_short(headers)).await;
    let arrived = Instant::now();
    Ok(Started {
        head,
        start: start.map_err(Failure::Broken)?,
        member,
        arrived,
        latency: arrived - sent,
    })
}

/// Reads a body that nobody gets.
pub(crate) async fn read_out(mut member: PooledConnection) {
    while let Some(Ok(_)) = poll_fn(|cx| member.connection.poll_frame(cx)).await {}
    member.give_back(Instant::now());
}

impl Started {
    /// The head of a 101 as the client gets it, and the member's end of the tunnel.
    pub(crate) fn into_tunnel(self) -> (ResponseHead, Box<Upgraded>) {
        let mut head = self.head;
        let (stream, unread) = self.member.connection.into_tunnel();
        let headers = &mut head.parts.headers;
        let protocol = headers.get(header::UPGRADE).cloned();
        let is_websocket =
            (protocol.as_ref()).is_some_and(|it| it.as_bytes().eq_ignore_ascii_case(b"websocket"));
        remove_hop_by_hop(headers);
        protocol
            .into_iter()
            .for_each(|protocol| upgrade_to(headers, protocol));
        (
            head,
            Box::new(Upgraded {
                stream,
                unread,
                is_websocket,
                permit: None,
            }),
        )
    }
}

/// Whether a body of unknown length is worth waiting for. Gathering would lose its trailers.
fn may_be_short(headers: &HeaderMap) -> bool {
    !headers.contains_key(header::TRAILER) && !is_event_stream(headers)
}
