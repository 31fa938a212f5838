//! The public face of the fill listener.

use std::{collections::BTreeMap, fmt, sync::Arc, time::Duration};

use bytes::BytesMut;
use futures::future::{OptionFuture, join_all};
use hitlane_routing::PoolName;
use parking_lot::Mutex;
use prometheus_client::encoding::DescriptorEncoder;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::checks::{Schedule, TICK};
use super::metrics::FILL_RESULTS;
use super::state::Filler;
use super::{steps, wire};
use crate::export::{Writer, by, one};

/// A further connection is closed, and its cache turns to the origin.
const MAX_CONNECTIONS: usize = 4096;

/// Longer than Varnish and nginx keep an idle connection, so that they are the ones to close it.
const IDLE_FOR: Duration = Duration::from_secs(75);

/// Takes the misses of the caches on this machine to other members of their pools. Clones share everything.
#[derive(Clone, Default)]
pub struct FillListener(Arc<Mutex<Vec<Arc<Filler>>>>);

impl FillListener {
    /// Adds a pool. The result is to be given its tables, and asked for reports.
    pub fn add(&self, pool: PoolName) -> Arc<Filler> {
        self.remove(&pool);
        let filler = Arc::new(Filler::new(pool));
        self.0.lock().push(filler.clone());
        filler
    }

    pub(crate) fn export(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let fillers = self.0.lock();
        let pools = fillers.iter().map(|it| (&it.pool, &it.metrics)).collect();
        let mut writer = Writer { pools, encoder };
        writer.family(
            "hitlane_sidecar_fills",
            "Misses that a cache brought to this fill listener, by what came of them.",
            |it| by("result", &FILL_RESULTS, it.fills.clone()),
        )?;
        writer.family(
            "hitlane_sidecar_fill_bytes",
            "Body bytes that this fill listener got from other members.",
            |it| one(it.bytes.clone()),
        )
    }

    /// Drops a pool.
    pub fn remove(&self, pool: &PoolName) {
        self.0.lock().retain(|filler| filler.pool != *pool);
    }

    /// Serves `listener` until `stop`, and then until the fills under way have ended.
    pub async fn serve(self, listener: TcpListener, stop: CancellationToken) {
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let accepting = hitlane_daemon::accept(listener, None, &stop, |socket, _| {
            let this = self.clone();
            let stop = stop.clone();
            let place = places.clone().try_acquire_owned().ok();
            OptionFuture::from(
                place.map(|place| async move { (this.converse(socket, stop).await, place) }),
            )
        });
        let checking = stop.run_until_cancelled(self.check_members());
        tokio::join!(accepting, checking).0.wait().await;
    }

    async fn converse(&self, mut socket: TcpStream, stop: CancellationToken) -> Option<()> {
        let mut buffer = BytesMut::new();
        loop {
            let next = timeout(IDLE_FOR, wire::read(&mut socket, &mut buffer));
            let asked = stop.run_until_cancelled(next).await?.ok()??;
            let fillers = self.0.lock().clone();
            let response = steps::respond(&fillers, &asked).await;
            wire::write(&mut socket, &asked, response)
                .await
                .then_some(())?;
        }
    }

    async fn check_members(&self) {
        let mut schedules = BTreeMap::<PoolName, Schedule>::new();
        loop {
            let fillers = self.0.lock().clone();
            let runs = fillers.iter().map(|filler| {
                let mut schedule = schedules.remove(&filler.pool).unwrap_or_default();
                async move {
                    schedule.run(filler).await;
                    (filler.pool.clone(), schedule)
                }
            });
            schedules = join_all(runs).await.into_iter().collect();
            sleep(TICK).await;
        }
    }
}
