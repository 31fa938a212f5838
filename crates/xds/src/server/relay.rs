//! A follower's stream to the leader, which carries the reports of the follower's clients.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use envoy_types::pb::envoy::service::load_stats::v3::{LoadStatsRequest, LoadStatsResponse};
use hitlane_daemon::Backoff;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use crate::client::connection::{Broken, Connection};
use crate::{ClientConfig, HEARTBEAT, STALL, grpc, wire};

/// The most that waits for the leader. Reports are samples: losing some is better than growing.
const QUEUE_BYTES: usize = 8 << 20;

pub struct Relay {
    leader: ClientConfig,
    queue: Queue,
    _task: AbortOnDropHandle<()>,
}

#[derive(Clone)]
pub struct Queue {
    sender: mpsc::UnboundedSender<Queued>,
    room: Arc<Semaphore>,
}

struct Queued {
    framed: Bytes,
    at: Instant,
    _room: OwnedSemaphorePermit,
}

impl Queue {
    pub fn push(&self, framed: Bytes) -> Option<()> {
        // The leader would end the stream, and lose the reports of every other client.
        if framed.len() > wire::MAX_RELAYED_BYTES {
            return None;
        }
        let bytes = u32::try_from(framed.len() + size_of::<Queued>()).ok()?;
        let _room = self.room.clone().try_acquire_many_owned(bytes).ok()?;
        self.sender
            .send(Queued {
                framed,
                at: Instant::now(),
                _room,
            })
            .ok()
    }
}

impl Relay {
    pub fn start(leader: ClientConfig, dropped: Arc<AtomicU64>) -> Self {
        let (sender, queued) = mpsc::unbounded_channel();
        let queue = Queue {
            sender,
            room: Arc::new(Semaphore::new(QUEUE_BYTES)),
        };
        let task = tokio::spawn(run(leader.clone(), queued, dropped));
        Self {
            leader,
            queue,
            _task: AbortOnDropHandle::new(task),
        }
    }

    pub fn queue(&self) -> Queue {
        self.queue.clone()
    }

    pub fn leader(&self) -> &ClientConfig {
        &self.leader
    }
}

async fn run(
    leader: ClientConfig,
    mut queued: mpsc::UnboundedReceiver<Queued>,
    dropped: Arc<AtomicU64>,
) {
    let mut backoff = Backoff::for_connections();
    let mut logged = None;
    loop {
        let Err(broken) = forward(&leader, &mut queued, &dropped, &mut logged).await else {
            continue;
        };
        let problem = Some(broken.to_string());
        if problem != logged {
            tracing::warn!(leader = %leader.operator, problem, "cannot relay reports");
            logged = problem;
        }
        broken.pause(&mut backoff).await;
    }
}

/// Returns `Ok` when the token has been renewed, and it is time for a new connection.
async fn forward(
    leader: &ClientConfig,
    queued: &mut mpsc::UnboundedReceiver<Queued>,
    dropped: &AtomicU64,
    logged: &mut Option<String>,
) -> Result<(), Broken> {
    let connection = Connection::open(leader, crate::STALL).await?;
    let node = Some(leader.node(wire::RELAY.into()));
    let hello = LoadStatsRequest {
        node,
        cluster_stats: Vec::new(),
    };
    let mut call = connection.call(grpc::LRS, &hello).await?;
    call.receive::<LoadStatsResponse>().await?;
    *logged = None;
    let mut heard = Instant::now();
    let mut renewed = pin!(connection.token_renewed(leader));
    loop {
        tokio::select! {
            biased;
            heartbeat = timeout_at(heard + STALL, call.wait::<LoadStatsResponse>()) => {
                heartbeat??;
                heard = Instant::now();
            }
            () = &mut renewed => return Ok(()),
            Some(next) = queued.recv() => {
                // A backlog that arrived all at once would read as a burst of traffic.
                if next.at.elapsed() < HEARTBEAT {
                    call.send(next.framed).await?;
                } else { dropped.fetch_add(1, Relaxed);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_that_the_leader_would_refuse_is_not_queued() {
        let (sender, _queued) = mpsc::unbounded_channel();
        let room = Arc::new(Semaphore::new(QUEUE_BYTES));
        let queue = Queue { sender, room };
        let push = |bytes| queue.push(vec![0; bytes].into());
        assert_eq!(push(wire::MAX_RELAYED_BYTES + 1), None);
        assert_eq!(push(wire::MAX_RELAYED_BYTES), Some(()));
    }
}
