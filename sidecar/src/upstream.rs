//! The way to one member: its idle connections, and sending a request over one.

use std::{
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

use hitlane_routing::{Address, Table, health::Health};
use http::{HeaderValue, Request, Response};
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::{sync::Semaphore, task::AbortHandle};

use crate::{body::Outgoing, error::Failure};

mod connection;
mod dial;
mod health;
mod rewind;

use connection::Connection;
pub(crate) use connection::{Detached, Gathered, Lease};
pub use dial::TlsError;
use dial::{Dialer, Trust};
pub(crate) use health::cause_of;

/// The most idle connections kept to one member, and for how long.
const MAX_IDLE: usize = 256;
const IDLE_FOR: Duration = Duration::from_secs(30);

/// A request that cannot be sent twice gets only a connection that was used this recently, which
/// no cache is about to close for being idle.
const JUST_USED: Duration = Duration::from_secs(1);

/// The most copies under way for one pool.
const MAX_COPIES: usize = 128;

/// Whether a request may be sent again when it is not known to have failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Replay {
    Safe,
    Unsafe,
}

/// The upstreams of one table.
pub(crate) struct Upstreams {
    /// In the order of the table's members.
    pub(crate) members: Vec<Arc<Upstream>>,
    pub(crate) origin: Option<Arc<Upstream>>,
    pub(crate) copies: Arc<Semaphore>,
    trust: Option<Trust>,
}

impl Upstreams {
    /// Members that have not changed keep their connections and their health.
    pub(crate) fn new(table: &Table, old: Option<(&Self, &Table)>) -> Result<Self, TlsError> {
        let settings = table.settings();
        let same_tls = old.filter(|(_, old)| old.settings().tls == settings.tls);
        let trust = match same_tls {
            Some((old, _)) => old.trust.clone(),
            None => settings
                .tls
                .as_ref()
                .map(|tls| Trust::new(tls, "tls"))
                .transpose()?,
        };
        let members = (0..).zip(table.members()).map(|(index, member)| {
            let kept = same_tls
                .and_then(|(old, old_table)| old.members.get(old_table.position(table.id(index))?));
            let kept = kept
                .filter(|kept| *kept.address() == member.address)
                .cloned();
            kept.unwrap_or_else(|| Upstream::new(&member.name, &member.address, trust.clone()))
        });
        let origin = match (
            &settings.origin,
            old.filter(|(_, old)| old.settings().origin == settings.origin),
        ) {
            (_, Some((old, _))) => old.origin.clone(),
            (Some(origin), None) => {
                let trust = origin
                    .tls
                    .as_ref()
                    .map(|tls| Trust::new(tls, "origin.tls"))
                    .transpose()?;
                Some(Upstream::new("origin", &origin.address, trust))
            }
            (None, None) => None,
        };
        let copies = old.map_or_else(
            || Arc::new(Semaphore::new(MAX_COPIES)),
            |(old, _)| old.copies.clone(),
        );
        Ok(Self {
            members: members.collect(),
            origin,
            copies,
            trust,
        })
    }

    /// Closes the connections that are too old, or that their members have closed.
    pub(crate) fn sweep(&self) {
        for upstream in self.members.iter().chain(&self.origin) {
            upstream.idle.lock().retain_mut(|(connection, since)| {
                since.elapsed() < IDLE_FOR && connection.is_open()
            });
        }
    }
}

/// A member, or the origin.
pub(crate) struct Upstream {
    name: String,
    label: HeaderValue,
    dialer: Dialer,
    /// With the time since when each is idle. The newest is last, and is used first.
    idle: Mutex<Vec<(Connection, Instant)>>,
    pub(crate) health: Mutex<Health>,
    last_ping: health::LastPing,
    /// The task that tries it while it is ejected.
    pub(crate) awaiting_return: Mutex<Option<AbortHandle>>,
}

impl Upstream {
    fn new(name: &str, address: &Address, trust: Option<Trust>) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            // A table's names are DNS names, which are all valid here.
            label: HeaderValue::from_str(name).unwrap_or(HeaderValue::from_static("")),
            dialer: Dialer::new(address.clone(), trust),
            idle: Mutex::default(),
            health: Mutex::default(),
            last_ping: health::LastPing::default(),
            awaiting_return: Mutex::default(),
        })
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// Its name as a header's value.
    pub(crate) fn label(&self) -> &HeaderValue {
        &self.label
    }

    pub(crate) fn address(&self) -> &Address {
        self.dialer.address()
    }

    /// The addresses that it has now.
    pub(crate) async fn resolve(
        &self,
        limit: Duration,
    ) -> std::io::Result<Vec<std::net::SocketAddr>> {
        self.dialer.resolve(limit).await
    }

    /// Sends a request, and waits for the start of the answer. If an idle connection turns out to
    /// have been closed, the request is made anew and goes over a fresh one.
    pub(crate) async fn send(
        self: &Arc<Self>,
        request: impl Fn() -> Request<Outgoing>,
        replay: Replay,
        connect: Duration,
    ) -> Result<(Response<Incoming>, Lease), Failure> {
        let mut idle = self.take_idle(replay);
        loop {
            let reused = idle.is_some();
            let mut connection = match idle.take() {
                Some(connection) => connection,
                None => self.connect(connect).await?,
            };
            let error = match connection.send(request()).await {
                Ok(response) => return Ok((response, Lease::new(connection, self.clone()))),
                Err(error) => error,
            };
            if error.cause.is_user() {
                return Err(Failure::Upload);
            } else if error.cause.is_parse_too_large() {
                return Err(Failure::HeadTooLarge);
            } else if !reused || error.cause.is_parse() {
                return Err(Failure::Broken(error.cause));
            } else if error.was_sent && replay == Replay::Unsafe {
                return Err(Failure::Stale);
            }
        }
    }

    async fn connect(&self, limit: Duration) -> Result<Connection, Failure> {
        // Boxed, or the state of a TLS handshake would be copied about with every request.
        let stream = Box::pin(self.dialer.dial(limit))
            .await
            .map_err(Failure::Connect)?;
        Connection::over(stream).map_err(Failure::Connect)
    }

    /// One that its member has closed is found out before anything is written to it.
    fn take_idle(&self, replay: Replay) -> Option<Connection> {
        let is_fit =
            |(_, since): &mut (_, Instant)| replay == Replay::Safe || since.elapsed() < JUST_USED;
        self.idle
            .lock()
            .pop_if(is_fit)
            .map(|(connection, _)| connection)
    }

    pub(crate) fn close_idle(&self) {
        self.idle.lock().clear();
    }

    fn put_idle(&self, connection: Connection, now: Instant) {
        let mut idle = self.idle.lock();
        if idle.len() >= MAX_IDLE {
            idle.remove(0);
        }
        idle.push((connection, now));
    }
}

impl fmt::Display for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}
