//! Sends a purge to a member, byte for byte as its sidecar did.

use std::{io, net::IpAddr, sync::Arc, time::Duration};

use hitlane_daemon::tls;
use hitlane_routing::{Address, Settings, address::forbidden, purge::Reply, stripes};
use http::StatusCode;
use rustls::pki_types::ServerName;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, lookup_host},
    time::timeout,
};
use tokio_rustls::{TlsConnector, client::TlsStream};
use tokio_util::either::Either;

/// The longest head that is read, and the longest body that is read to keep its connection.
const MAX_RESPONSE: usize = 64 << 10;

const MOMENT: Duration = Duration::from_millis(250);

/// Which addresses a replay may go to. None goes to one that no member may have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// Not loopback, which in a cluster is the operator's own pod.
    Network,
    /// This machine too.
    Machine,
}

type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// One connection at a time, kept between purges.
pub struct Sender {
    reach: Reach,
    idle: Option<(Address, Stream)>,
}

impl Sender {
    pub fn new(reach: Reach) -> Self {
        Self { reach, idle: None }
    }

    pub fn close(&mut self) {
        self.idle = None;
    }

    /// The member's status, or why there is none. That has nothing of the request or the response in it.
    /// A purge of stripes ends at the first that is not done.
    pub async fn send(
        &mut self,
        address: &Address,
        settings: &Settings,
        request: &[u8],
    ) -> Result<StatusCode, String> {
        let mut status = StatusCode::OK;
        for request in stripes::purge::expand(request) {
            status = self.send_one(address, settings, &request).await?;
            if Reply::of(status, &settings.purge) != Reply::Done {
                break;
            }
        }
        Ok(status)
    }

    async fn send_one(
        &mut self,
        address: &Address,
        settings: &Settings,
        request: &[u8],
    ) -> Result<StatusCode, String> {
        let sending = async {
            if let Some((_, stream)) = self.idle.take().filter(|it| it.0 == *address)
                && let Ok(status) = self.exchange(address, stream, request).await
            {
                return Ok(status);
            }
            let stream = timeout(
                2 * settings.timeouts.connect,
                self.connect(address, settings),
            );
            self.exchange(address, stream.await??, request).await
        };
        let sent = timeout(settings.purge.timeout, sending).await;
        (sent.map_err(io::Error::from).flatten()).map_err(|error| error.to_string())
    }

    /// Whether a member takes a connection within a moment.
    pub async fn finds_up(&self, address: &Address, settings: &Settings) -> bool {
        let connected = timeout(MOMENT, self.connect(address, settings)).await;
        connected.is_ok_and(|stream| stream.is_ok())
    }

    async fn connect(&self, address: &Address, settings: &Settings) -> io::Result<Stream> {
        let is_allowed = |ip: IpAddr| {
            forbidden(ip).is_none()
                && (self.reach == Reach::Machine || !ip.to_canonical().is_loopback())
        };
        let found = lookup_host((address.host(), address.port())).await?;
        let allowed: Vec<_> = found.filter(|it| is_allowed(it.ip())).collect();
        if allowed.is_empty() {
            return Err(io::Error::other(
                "it has no address that the operator may connect to",
            ));
        }
        let socket = TcpStream::connect(&allowed[..]).await?;
        socket.set_nodelay(true)?;
        let Some(trust) = &settings.tls else {
            return Ok(Either::Left(socket));
        };
        let roots = tls::roots_or_public(trust.ca_pem.as_deref());
        let roots =
            roots.ok_or_else(|| io::Error::other("tls.caPem holds no valid certificate"))?;
        let config = tls::client(roots, &[]).map_err(io::Error::other)?;
        let name = trust.server_name.as_deref().unwrap_or(address.host());
        let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
        let stream = TlsConnector::from(Arc::new(config)).connect(name, socket);
        Ok(Either::Right(Box::new(stream.await?)))
    }

    async fn exchange(
        &mut self,
        address: &Address,
        mut stream: Stream,
        request: &[u8],
    ) -> io::Result<StatusCode> {
        stream.write_all(request).await?;
        stream.flush().await?;
        let mut buffer = Vec::with_capacity(1024);
        let (status, length, body) = loop {
            match parse(&buffer)? {
                Some((status, length, _)) if status.is_informational() => {
                    _ = buffer.drain(..length)
                }
                Some(head) => break head,
                None if buffer.len() < MAX_RESPONSE && stream.read_buf(&mut buffer).await? > 0 => {}
                None => {
                    return Err(io::Error::other(
                        "it closed the connection, or sent too long a head",
                    ));
                }
            }
        };
        let body = body.filter(|&body| body <= MAX_RESPONSE && !request.starts_with(b"HEAD "));
        if let Some(left) = body.and_then(|body| (length + body).checked_sub(buffer.len()))
            && stream.read_exact(&mut vec![0; left]).await.is_ok()
        {
            self.idle = Some((address.clone(), stream));
        }
        Ok(status)
    }
}

/// The status, the length of the head, and that of the body if the connection can be used again.
fn parse(buffer: &[u8]) -> io::Result<Option<(StatusCode, usize, Option<usize>)>> {
    let malformed = || io::Error::other("its response is not valid HTTP");
    let mut lines = [httparse::EMPTY_HEADER; 128];
    let mut head = httparse::Response::new(&mut lines);
    let httparse::Status::Complete(length) = head.parse(buffer).map_err(|_| malformed())? else {
        return Ok(None);
    };
    let status = StatusCode::from_u16(head.code.unwrap_or_default()).map_err(|_| malformed())?;
    let value = |name: &str| {
        let line = head
            .headers
            .iter()
            .find(|it| it.name.eq_ignore_ascii_case(name))?;
        str::from_utf8(line.value).ok()
    };
    let stays_open = head.version == Some(1)
        && value("transfer-encoding").is_none()
        && value("connection").is_none_or(|it| it.eq_ignore_ascii_case("keep-alive"));
    let body = match status.as_u16() {
        204 | 304 => Some(0),
        _ => value("content-length").and_then(|it| it.parse().ok()),
    };
    Ok(Some((status, length, body.filter(|_| stays_open))))
}
