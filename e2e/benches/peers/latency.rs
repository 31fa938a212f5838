//! Latency under a fixed rate of requests.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{iter::once, net::SocketAddr, time::Duration};

use anyhow::{Context, Result, anyhow};
use tokio::time::{Instant, sleep_until};

use crate::client::{self, Address};
use crate::table;
use crate::wrk::{CONNECTIONS, URLS};

const READS_A_SECOND: f64 = 1000.0;

/// The timer is exact to within this. A request that goes out later still was held up by the one
/// before it, and that time counts: otherwise a stall would hide the requests that it delays.
const TIMER_GRAIN: Duration = Duration::from_millis(2);

/// The time to connect, and to make a first request on each connection, which is not timed.
const LEAD: Duration = Duration::from_millis(100);

/// The 99th percentile of the time to a whole 1 KiB response.
pub fn p99(address: SocketAddr, rate: f64, duration: Duration) -> Result<Duration> {
    let runtime = client::runtime()?;
    let gap = Duration::from_secs_f64(1.0 / rate);
    let start = Instant::now() + LEAD;
    let client = |number: u32| async move {
        let due = (number..)
            .step_by(CONNECTIONS as usize)
            .map(move |turn| (turn, start + gap * turn));
        tokio::spawn(pace(
            address,
            due.take_while(move |(_, due)| *due < start + duration),
        ))
        .await?
    };
    let mut times = runtime
        .block_on(futures::future::try_join_all((0..CONNECTIONS).map(client)))?
        .concat();
    times.sort();
    times
        .get(times.len() * 99 / 100)
        .copied()
        .context("no request was sent")
}

async fn pace(
    address: SocketAddr,
    turns: impl Iterator<Item = (u32, Instant)>,
) -> Result<Vec<Duration>> {
    let mut socket = address.connect().await?;
    let mut times = Vec::new();
    let mut buffer = Vec::new();
    for (turn, due) in once((0, Instant::now())).chain(turns) {
        sleep_until(due).await;
        let sent = Instant::now().min(due + TIMER_GRAIN);
        client::get(&mut socket, "/small/", turn % URLS, &mut buffer).await?;
        times.push(sent.elapsed());
    }
    Ok(times.split_off(1))
}

/// Reads for as long as `work` takes. Gives the median over seconds of the reads' p99, in milliseconds.
pub async fn reading<T>(front: SocketAddr, work: impl Future<Output = T>) -> Result<(f64, T)> {
    let is_over = Arc::new(AtomicBool::new(false));
    let shared = is_over.clone();
    let reader = std::thread::spawn(move || {
        let second = || p99(front, READS_A_SECOND, Duration::from_secs(1));
        let seconds = std::iter::from_fn(|| (!shared.load(SeqCst)).then(second));
        seconds.collect::<Result<Vec<_>>>()
    });
    let result = work.await;
    is_over.store(true, SeqCst);
    let seconds = reader.join().map_err(|_| anyhow!("the reader failed"))??;
    Ok((
        table::quartiles(seconds.iter().map(|it| it.as_secs_f64() * 1e3))[1],
        result,
    ))
}
