//! The load reporting service: a sidecar's own reports, or a follower's on behalf of its clients.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use envoy_types::pb::envoy::service::load_stats::v3::{LoadStatsRequest, LoadStatsResponse};
use hitlane_routing::{PoolName, Report, TrafficReport, report_interval};
use hyper::body::Incoming;
use tokio::time::{Instant, sleep_until};
use tonic::Status;

use super::access::Access;
use super::host::Scope;
use super::rpc::{Reply, Rpc};
use super::shared::Shared;
use crate::HEARTBEAT;
use crate::grpc::{self, Inbox};
use crate::wire::{self, ReceivedReport};

/// The first message only says who is calling, and is read before the token has been checked.
const MAX_HELLO_BYTES: usize = 4 << 10;

/// A client that sends reports faster than this is made to wait.
const MIN_GAP: Duration = Duration::from_millis(100);

pub struct Reports {
    access: Access,
    inbox: Inbox<Incoming>,
    caller: Option<Caller>,
    answered_at: Instant,
}

enum Caller {
    Sidecar(Reporter),
    Follower,
}

impl Rpc for Reports {
    async fn next(&mut self) -> Reply {
        match &self.caller {
            None => Box::pin(self.greet()).await?,
            Some(Caller::Sidecar(_)) => self.take_report().await?,
            Some(Caller::Follower) => Box::pin(self.take_relayed()).await?,
        }
        if self.access.recheck_at() <= Instant::now() {
            self.access.recheck().await?;
        }
        self.answered_at = Instant::now();
        let mut answer = LoadStatsResponse::default();
        if let Some(Caller::Sidecar(reporter)) = &self.caller {
            answer.clusters = vec![reporter.pool.to_string()];
            answer.load_reporting_interval =
                Some(crate::wire::values::to_proto_duration(reporter.interval()));
        }
        Ok(vec![grpc::frame(&answer)])
    }
}

impl Reports {
    pub fn new(access: Access, body: Incoming) -> Self {
        let inbox = Inbox::new(body, MAX_HELLO_BYTES);
        Self {
            access,
            inbox,
            caller: None,
            answered_at: Instant::now(),
        }
    }

    async fn receive<M: prost::Message + Default>(&mut self) -> Result<M, Status> {
        self.inbox.next().await?.ok_or_else(|| Status::ok(""))
    }

    async fn greet(&mut self) -> Result<(), Status> {
        let node = self
            .receive::<LoadStatsRequest>()
            .await?
            .node
            .unwrap_or_default();
        if node.user_agent_name != wire::USER_AGENT {
            return Err(Status::unimplemented(
                "only Hitlane's own clients can report hits",
            ));
        }
        if !wire::is_client_id(&node.id) {
            return Err(Status::invalid_argument(wire::CLIENT_ID_RULE));
        }
        self.caller = Some(if node.cluster == wire::RELAY {
            self.access.require(vec![Scope::Relay]).await?;
            Caller::Follower
        } else {
            let pool: PoolName = node.cluster.parse().map_err(invalid)?;
            self.access.require(vec![Scope::Pool(pool.clone())]).await?;
            let client = self.access.grant().client(node.id);
            Caller::Sidecar(Reporter::new(self.access.shared.clone(), pool, client))
        });
        self.inbox.set_limit(match self.caller {
            Some(Caller::Follower) => wire::MAX_RELAYED_BYTES,
            _ => wire::MAX_REPORT_BYTES,
        });
        Ok(())
    }

    async fn take_report(&mut self) -> Result<(), Status> {
        let request: ReceivedReport = loop {
            match tokio::time::timeout_at(self.access.recheck_at(), self.receive()).await {
                Ok(request) => break request?,
                Err(_) => self.access.recheck().await?,
            }
        };
        if let Some(Caller::Sidecar(reporter)) = &self.caller {
            // The pool is the one that was authorised, whatever the report calls itself.
            let report = request.report().map_err(invalid)?;
            let report = report.unwrap_or_else(|| TrafficReport::default().into());
            if !matches!(report, Report::Agent(_)) || self.access.grant().agent_secret.is_some() {
                (reporter.shared).deliver(&reporter.pool, &reporter.client, Some(report));
            }
        }
        drop(request);
        sleep_until(self.answered_at + MIN_GAP).await;
        Ok(())
    }

    /// Takes a follower's messages until a heartbeat is due.
    async fn take_relayed(&mut self) -> Result<(), Status> {
        let due = self.answered_at + HEARTBEAT;
        while Instant::now() < due {
            let Ok(request) = tokio::time::timeout_at(due, self.receive()).await else {
                break;
            };
            let request: ReceivedReport = request?;
            let shared = &self.access.shared;
            match (request.source(), request.report()) {
                // Never relayed again: for a moment, two replicas may each take the other for leader.
                (Ok((pool, client)), Ok(report)) => shared.host.report(&pool, client, report),
                // The stream is all of the follower's clients', so one of them must not end it.
                (Err(error), _) | (_, Err(error)) => {
                    shared.relay_dropped.fetch_add(1, Relaxed);
                    tracing::debug!(%error, "dropped a relayed report");
                }
            }
        }
        Ok(())
    }
}

fn invalid(error: impl std::fmt::Display) -> Status {
    Status::invalid_argument(error.to_string())
}

/// A client's place among its pool's reporters. A client may reconnect before its old stream is
/// known to be dead, so it has left only when its last stream has.
struct Reporter {
    shared: Arc<Shared>,
    pool: PoolName,
    client: String,
}

impl Reporter {
    fn new(shared: Arc<Shared>, pool: PoolName, client: String) -> Self {
        shared
            .reporters
            .lock()
            .entry(pool.clone())
            .or_default()
            .add(&client);
        Self {
            shared,
            pool,
            client,
        }
    }

    fn interval(&self) -> Duration {
        report_interval(
            self.shared
                .reporters
                .lock()
                .get(&self.pool)
                .map_or(1, |all| all.names()),
        )
    }
}

impl Drop for Reporter {
    fn drop(&mut self) {
        let mut reporters = self.shared.reporters.lock();
        let Some(clients) = reporters.get_mut(&self.pool) else {
            return;
        };
        let left = clients.remove(&self.client);
        if clients.names() == 0 {
            reporters.remove(&self.pool);
        }
        drop(reporters);
        if left {
            self.shared.deliver(&self.pool, &self.client, None);
        }
    }
}
