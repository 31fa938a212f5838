//! The public face of the agent.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use hitlane_daemon::{ConnectionLimit, tls};
use hitlane_routing::fill::transfer::HEIR_WITHIN;
use hitlane_routing::{Phase, PoolName};
use hitlane_upstream::agent::identity;
use parking_lot::Mutex;
use prometheus_client::{encoding::DescriptorEncoder, metrics::gauge::ConstGauge};
use rustls::pki_types::PrivateKeyDer;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::calls::Call;
use super::metrics::FILL_RESULTS;
use super::pool::{AgentOptions, PoolAgent};
use super::tasks::Tasks;
use super::{misses, wire};
use crate::export::{Writer, by, one};

/// Each of the pool's clients can have one. The oldest makes room.
const MAX_CONNECTIONS: usize = 8192;

/// Longer than Varnish and nginx keep an idle connection, so that they are the ones to close it.
const IDLE_FOR: Duration = Duration::from_secs(75);

const TICK: Duration = Duration::from_millis(250);

/// By then the table shows that a pod is terminating, if it ever will.
const DRAINS_WITHIN: Duration = Duration::from_secs(5);

/// A managed cache keeps its keys for up to [`HEIR_WITHIN`] longer.
const MANAGED_DRAINS_WITHIN: Duration = HEIR_WITHIN.saturating_add(DRAINS_WITHIN);

/// Every TLS connection starts with this byte, and no request does.
const HANDSHAKE: u8 = 0x16;

/// The agent of the caches on this machine. Clones share everything.
#[derive(Clone, Default)]
pub struct Agent {
    pools: Arc<Mutex<Vec<Arc<PoolAgent>>>>,
    changed: Arc<Notify>,
    options: AgentOptions,
}

impl Agent {
    /// An agent with no pools.
    pub fn new(options: AgentOptions) -> Self {
        Self {
            options,
            ..Self::default()
        }
    }

    /// Adds a pool. The result is to be given its tables, and asked for reports.
    pub fn add(&self, name: PoolName) -> Arc<PoolAgent> {
        self.remove(&name);
        let pool = Arc::new(PoolAgent::new(
            name,
            self.options.clone(),
            self.changed.clone(),
        ));
        self.pools.lock().push(pool.clone());
        pool
    }

    /// Drops a pool.
    pub fn remove(&self, name: &PoolName) {
        self.pools.lock().retain(|pool| pool.name != *name);
    }

    fn pools(&self) -> Vec<Arc<PoolAgent>> {
        self.pools.lock().clone()
    }

    pub(crate) fn export(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let pools = self.pools();
        let pools = pools.iter().map(|it| (&it.name, &it.metrics)).collect();
        let mut writer = Writer { pools, encoder };
        writer.family(
            "hitlane_sidecar_fills",
            "Clients' misses that a cache brought to this agent, by what came of them.",
            |it| by("result", &FILL_RESULTS, it.fills.clone()),
        )?;
        writer.family(
            "hitlane_sidecar_agent_table_age_seconds",
            "The time since the operator last confirmed this agent's table.",
            |it| {
                let age = it.confirmed.lock().map(|it| it.elapsed().as_secs_f64());
                age.map(ConstGauge::new).map(one).unwrap_or_default()
            },
        )?;
        writer.family(
            "hitlane_sidecar_fill_bytes",
            "Body bytes that this agent got from other members.",
            |it| one(it.bytes.clone()),
        )?;
        writer.family(
            "hitlane_sidecar_transferred_objects",
            "Objects that this agent's cache took from members that drain.",
            |it| one(it.transferred.clone()),
        )?;
        writer.family(
            "hitlane_sidecar_invalidated_objects",
            "Objects that this agent dropped, as they were written or another member had a newer version.",
            |it| one(it.invalidated.clone()),
        )
    }

    /// Ends when the caches of a terminating pod may stop: they have no keys, and have handed over their objects.
    pub(crate) async fn drained(&self) {
        let started = Instant::now();
        let is_needed = |pool: &Arc<PoolAgent>| {
            let Some(table) = pool.view().map(|it| it.table.clone()) else {
                return false;
            };
            if pool.is_deleted.load(Relaxed) {
                return false;
            }
            let is_early = match self.options.reloader {
                Some(_) => started.elapsed() < MANAGED_DRAINS_WITHIN,
                None => started.elapsed() < DRAINS_WITHIN,
            };
            let anyone_stays = table.members().iter().any(|it| it.phase != Phase::Draining);
            pool.beside.lock().iter().any(|(name, cache)| {
                let is_over = cache
                    .as_ref()
                    .is_none_or(|it| it.progress.lock().is_some_and(|it| it.is_over));
                match table.find(name).and_then(|id| table.member(id)) {
                    Some(it) if it.phase == Phase::Draining && anyone_stays => {
                        !it.intervals.is_empty() || !is_over
                    }
                    Some(it) if it.phase == Phase::Draining => started.elapsed() < DRAINS_WITHIN,
                    member => is_early && member.is_some_and(|it| it.phase != Phase::Down),
                }
            })
        };
        while self.pools().iter().any(is_needed) {
            sleep(TICK).await;
        }
        // Clients may get that table a little later.
        sleep(4 * TICK).await;
    }

    /// Serves `listener` until `stop`, and then until the fills under way have ended.
    pub async fn serve(self, listener: TcpListener, stop: CancellationToken) {
        let Ok(address) = listener.local_addr() else {
            return;
        };
        let limit = Some(ConnectionLimit::new(MAX_CONNECTIONS));
        let accepting = hitlane_daemon::accept(listener, limit, &stop, |socket, _| {
            // A mesh's proxy arrives from loopback too, but at the pod's own address.
            let is_local =
                |it: std::net::SocketAddr| it.ip().to_canonical().is_loopback() || it == address;
            let may_be_cache = socket.local_addr().is_ok_and(is_local);
            self.clone().accept(socket, may_be_cache, stop.clone())
        });
        let following = async {
            let mut tasks = HashMap::<u64, Tasks>::new();
            loop {
                let pools = self.pools();
                tasks.retain(|run, _| pools.iter().any(|it| it.run == *run));
                for pool in &pools {
                    tasks
                        .entry(pool.run)
                        .or_default()
                        .follow(pool, address)
                        .await;
                }
                timeout(4 * TICK, self.changed.notified()).await.ok();
            }
        };
        tokio::join!(accepting, stop.run_until_cancelled(following))
            .0
            .wait()
            .await;
    }

    async fn accept(
        self,
        mut socket: TcpStream,
        may_be_cache: bool,
        stop: CancellationToken,
    ) -> Option<()> {
        let mut first = [0];
        stop.run_until_cancelled(timeout(IDLE_FOR, socket.peek(&mut first)))
            .await?
            .ok()?
            .ok()?;
        let ended = if first == [HANDSHAKE] {
            let acceptor = tls::acceptor(Arc::new(self.clone()), &[]).ok()?;
            let mut stream = timeout(IDLE_FOR, acceptor.accept(&mut socket))
                .await
                .ok()?
                .ok()?;
            self.converse(&mut stream, false, &stop).await
        } else {
            self.converse(&mut socket, may_be_cache, &stop).await
        };
        // A reset is never taken for the end of a body.
        ended.err().and_then(|_| {
            rustix::net::sockopt::set_socket_linger(&socket, Some(Duration::ZERO)).ok()
        })
    }

    async fn converse(
        &self,
        socket: &mut (impl AsyncRead + AsyncWrite + Unpin),
        may_be_cache: bool,
        stop: &CancellationToken,
    ) -> std::io::Result<()> {
        let mut buffer = BytesMut::new();
        let is_admitted = |asked: &wire::Asked| match asked.target.starts_with(b"/agent/") {
            true => Call::of(&self.pools(), asked).is_some(),
            false => may_be_cache,
        };
        loop {
            let next = timeout(IDLE_FOR, wire::read(socket, &mut buffer, is_admitted));
            let Some(Ok(Some(asked))) = stop.run_until_cancelled(next).await else {
                return Ok(());
            };
            let pools = self.pools();
            let response = match Call::of(&pools, &asked) {
                Some(call) => call.respond(&asked.body).await,
                None if may_be_cache => misses::respond(&pools, &asked).await,
                None => return Ok(()),
            };
            if !wire::write(socket, &asked, response).await? {
                return Ok(());
            }
        }
    }
}

impl fmt::Debug for Agent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Agent")
    }
}

/// A caller names the certificate that it wants, and each pool has its own.
impl ResolvesServerCert for Agent {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.pools().iter().find_map(|pool| {
            let identity = identity(pool.view()?.table.settings().fill.as_ref()?)?;
            (hello.server_name()? == identity.name).then_some(())?;
            let key = PrivateKeyDer::Pkcs8(identity.key.into());
            let chain = vec![identity.certificate.der().clone()];
            CertifiedKey::from_der(chain, key, &tls::crypto())
                .ok()
                .map(Arc::new)
        })
    }
}
