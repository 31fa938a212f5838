//! Accepts clients' connections, up to a limit, and drains them.

use std::{sync::Arc, time::Duration};

use futures::{FutureExt, future::OptionFuture};
use tokio::{net::TcpListener, sync::Semaphore, time::sleep};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::connection::{self, MAX_STREAMS};
use super::unix::UnixSocket;
use crate::{io::turns::Turns, message::error::LocalReply, pool::state::Pool};

/// The most connections that are being told, at one time, that there are too many.
const MAX_LOCAL_REPLIES: u32 = 256;

/// Serves `listener` and `socket`, with one limit for both, until `stop`, and then until the requests under way have ended.
pub(crate) async fn serve(
    pool: Arc<Pool>,
    listener: TcpListener,
    socket: Option<UnixSocket>,
    stop: CancellationToken,
) {
    let limit = pool.options.max_connections;
    let semaphore = |permits: u32| Arc::new(Semaphore::new(permits as usize));
    let connections = semaphore(limit);
    let local_replies = semaphore(MAX_LOCAL_REPLIES);
    // A request costs a connection to a member, however few the clients' connections are.
    let streams = semaphore(limit.max(MAX_STREAMS));
    let turns = Arc::<Turns>::default();
    let _giving = AbortOnDropHandle::new(tokio::spawn({
        let turns = turns.clone();
        async move { turns.run().await }
    }));
    let admit = |socket, peer| {
        let Ok(permit) = connections.clone().try_acquire_owned() else {
            pool.metrics.refused_connections.inc();
            let permit = local_replies.clone().try_acquire_owned().ok();
            let say_so = |response| connection::say_and_close(socket, response);
            let local_reply = permit.map(|permit| {
                say_so(LocalReply::TooManyConnections.response()).map(|()| drop(permit))
            });
            return OptionFuture::from(local_reply).map(drop).right_future();
        };
        let served = connection::serve(
            pool.clone(),
            socket,
            peer,
            streams.clone(),
            turns.clone(),
            stop.child_token(),
        );
        served.map(|()| drop(permit)).left_future()
    };
    let tcp = hitlane_daemon::accept(listener, None, &stop, &admit);
    let unix = socket.map(|socket| hitlane_daemon::accept(socket, None, &stop, &admit));
    let sweeping = stop.run_until_cancelled(async {
        loop {
            sleep(Duration::from_secs(1)).await;
            pool.routing().inspect(|routing| routing.upstreams.sweep());
            if pool.waiting.has_emptied() {
                hitlane_daemon::release_free_memory();
            }
        }
    });
    let (tcp, unix, _) = tokio::join!(tcp, OptionFuture::from(unix), sweeping);
    for connections in unix.into_iter().chain([tcp]) {
        connections.wait().await;
    }
}
