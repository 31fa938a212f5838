//! Carries bytes both ways between a client and a member that have agreed on an `Upgrade`.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use hitlane_routing::millis;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::{either::Either, sync::CancellationToken};

use super::websocket::{Frames, GOING_AWAY};
use crate::io::session::Upgraded;
use crate::io::transport::Transport;
use crate::message::error::LocalReply;
use crate::pool::metrics::TunnelEnd;
use crate::pool::state::Pool;

/// For each direction.
const BUFFER_BYTES: usize = 8 << 10;

/// How long a tunnel may be idle once one side has closed it, or a drain has.
const LINGER: Duration = Duration::from_secs(5);

/// Takes one of the pool's places for tunnels.
pub(super) fn admit(pool: &Pool) -> Result<OwnedSemaphorePermit, LocalReply> {
    (pool.tunnels.clone().try_acquire_owned()).map_err(|_| LocalReply::TooManyTunnels)
}

/// Runs a tunnel until both sides have closed it, it is idle, or it has been drained after `stop`.
pub(crate) async fn run(
    pool: &Pool,
    client: Transport,
    member: Upgraded,
    stop: &CancellationToken,
) {
    let _counted = pool.metrics.count_tunnel();
    if let Either::Left(socket) = &member.stream {
        socket.stop_batching();
    }
    let tunnel = Tunnel {
        pool,
        moved: pool.clock(Instant::now()).into(),
        is_closing: false.into(),
    };
    let session = client.session.clone();
    let (from_client, to_client) = tokio::io::split(client);
    let (from_member, to_member) = tokio::io::split(member.stream);
    let from_member = member.unread.chain(from_member);
    let frames = member.is_websocket.then(Frames::default);
    let both_ways = futures::future::try_join(
        tunnel.to_member(from_client, to_member),
        tunnel.to_client(from_member, to_client, frames, stop),
    );
    let end = tokio::select! {
        result = both_ways => result.map_or(TunnelEnd::Error, |_| TunnelEnd::Closed),
        end = tunnel.idle() => end,
    };
    if matches!(end, TunnelEnd::Error) && !stop.is_cancelled() {
        session.reset_on_close();
    }
    pool.metrics.count_tunnel_end(if stop.is_cancelled() {
        TunnelEnd::Drain
    } else {
        end
    });
}

struct Tunnel<'a> {
    pool: &'a Pool,
    /// When bytes last passed.
    moved: AtomicU64,
    is_closing: AtomicBool,
}

impl Tunnel<'_> {
    async fn to_member(
        &self,
        mut client: impl AsyncRead + Unpin,
        mut member: impl AsyncWrite + Unpin,
    ) -> io::Result<()> {
        let mut buffer = vec![0; BUFFER_BYTES];
        while let count @ 1.. = client.read(&mut buffer).await? {
            self.pass(&buffer[..count], &mut member).await?;
        }
        self.close(member).await
    }

    async fn to_client(
        &self,
        mut member: impl AsyncRead + Unpin,
        mut client: impl AsyncWrite + Unpin,
        mut frames: Option<Frames>,
        stop: &CancellationToken,
    ) -> io::Result<()> {
        // The 101 may still be waiting for its batch.
        client.flush().await?;
        let mut buffer = vec![0; BUFFER_BYTES];
        loop {
            let read = match frames.as_ref().map_or(0, Frames::left) {
                _ if !stop.is_cancelled() => {
                    stop.run_until_cancelled(member.read(&mut buffer)).await
                }
                0 => break,
                left => Some(member.read(&mut buffer[..left.min(BUFFER_BYTES)]).await),
            };
            let bytes = match read.transpose()? {
                Some(0) => return self.close(client).await,
                count => &buffer[..count.unwrap_or(0)],
            };
            frames.iter_mut().for_each(|frames| frames.pass(bytes));
            self.pass(bytes, &mut client).await?;
        }
        if frames.is_some_and(|frames| !frames.has_closed) {
            client.write_all(&GOING_AWAY).await?;
        }
        self.close(client).await?;
        // The client's own Close still reaches the member. Bytes left unread would reset that connection.
        tokio::io::copy(&mut member, &mut tokio::io::sink())
            .await
            .map(drop)
    }

    async fn pass(&self, bytes: &[u8], to: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        to.write_all(bytes).await?;
        to.flush().await?;
        self.pool.metrics.tunnel_bytes.inc_by(bytes.len() as u64);
        self.moved.store(self.pool.clock(Instant::now()), Relaxed);
        Ok(())
    }

    async fn close(&self, mut side: impl AsyncWrite + Unpin) -> io::Result<()> {
        self.moved.store(self.pool.clock(Instant::now()), Relaxed);
        self.is_closing.store(true, Relaxed);
        // A side that has gone altogether needs no telling.
        side.shutdown().await.ok();
        Ok(())
    }

    /// Completes when nothing has passed for too long.
    async fn idle(&self) -> TunnelEnd {
        loop {
            let limit = (self.pool.routing())
                .map_or(LINGER, |it| it.router.table().settings().timeouts.tunnel);
            let (limit, end) = match self.is_closing.load(Relaxed) {
                true => (limit.min(LINGER), TunnelEnd::Closed),
                false => (limit, TunnelEnd::Idle),
            };
            let deadline = self.pool.instant(self.moved.load(Relaxed) + millis(limit));
            match deadline.checked_duration_since(Instant::now()) {
                Some(left) => tokio::time::sleep(left.min(LINGER)).await,
                None => return end,
            }
        }
    }
}
