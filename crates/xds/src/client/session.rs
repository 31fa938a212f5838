//! What a client does on each connection: one stream of tables and one of reports.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use envoy_types::pb::envoy::config::core::v3::Node;
use envoy_types::pb::envoy::service::discovery::v3::{DiscoveryRequest, DiscoveryResponse};
use envoy_types::pb::envoy::service::load_stats::v3::{LoadStatsRequest, LoadStatsResponse};
use envoy_types::pb::google::rpc;
use hitlane_daemon::Backoff;
use hitlane_routing::{PoolName, Report};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::connection::{Broken, Connection};
use super::{ClientConfig, ClientState};
use crate::grpc;
use crate::wire::{self, Update};

type TakeReport = Box<dyn FnMut() -> Report + Send>;

/// How a connection ends when nothing is wrong.
enum End {
    Closed,
    TokenRenewed,
}

pub async fn run(
    config: ClientConfig,
    pool: PoolName,
    state: watch::Sender<ClientState>,
    mut take_report: TakeReport,
    closing: CancellationToken,
) {
    let node = config.node(pool.to_string());
    let mut tables = Tables {
        pool: &pool,
        state,
        version: String::new(),
    };
    let mut backoff = Backoff::for_connections();
    loop {
        let session = async {
            let Some(connection) = closing
                .run_until_cancelled(Connection::open(&config, crate::STALL))
                .await
            else {
                return Ok(End::Closed);
            };
            let connection = connection?;
            tokio::select! {
                biased;
                Err(broken) = tables.follow(&connection, &node) => Err(broken),
                end = report(&connection, &node, &pool, &mut take_report, &closing) => {
                    end.map(|()| End::Closed)
                }
                () = connection.token_renewed(&config) => Ok(End::TokenRenewed),
            }
        };
        let broken = match session.await {
            Ok(End::Closed) => return,
            Ok(End::TokenRenewed) => continue,
            Err(broken) => broken,
        };
        tables.set_problem(format!("the operator at {}: {broken}", config.operator));
        if closing
            .run_until_cancelled(broken.pause(&mut backoff))
            .await
            .is_none()
        {
            return;
        }
    }
}

struct Tables<'a> {
    pool: &'a PoolName,
    state: watch::Sender<ClientState>,
    /// The version last accepted.
    version: String,
}

impl Tables<'_> {
    async fn follow(&mut self, connection: &Connection, node: &Node) -> Result<Infallible, Broken> {
        let first = DiscoveryRequest {
            node: Some(node.clone()),
            ..self.request()
        };
        let mut call = connection.call(grpc::ADS, &first).await?;
        loop {
            let response: DiscoveryResponse = call.receive().await?;
            let error_detail = match wire::read_update(self.pool, response.resources) {
                Ok(Update::Heartbeat { zone, agent_secret }) => {
                    self.state.send_modify(|state| {
                        state.zone = zone;
                        state.agent_secret = agent_secret;
                        if state.table.is_some() && state.problem.is_none() {
                            state.last_heard = Some(Instant::now());
                        }
                    });
                    continue;
                }
                Ok(Update::Missing) => {
                    self.state.send_modify(|state| state.is_missing = true);
                    self.set_problem(format!("the operator has no pool {}", self.pool));
                    None
                }
                Ok(Update::Table(table)) => {
                    self.version = response.version_info;
                    if self.state.borrow().problem.is_some() {
                        tracing::info!(pool = %self.pool, "following the pool");
                    }
                    // In one change, so that nobody takes the old table for confirmed.
                    self.state.send_modify(|state| {
                        state.problem = None;
                        state.is_missing = false;
                        state.last_heard = Some(Instant::now());
                        if state
                            .table
                            .as_ref()
                            .is_none_or(|old| old.spec() != table.spec())
                        {
                            state.table = Some(Arc::from(table));
                        }
                    });
                    None
                }
                Err(error) => {
                    self.state.send_modify(|state| state.refused += 1);
                    self.set_problem(format!("the operator's table was refused: {error}"));
                    Some(rpc::Status {
                        code: tonic::Code::InvalidArgument.into(),
                        message: error.to_string(),
                        details: Vec::new(),
                    })
                }
            };
            let response_nonce = response.nonce;
            let answer = DiscoveryRequest {
                response_nonce,
                error_detail,
                ..self.request()
            };
            call.send(grpc::frame(&answer)).await?;
        }
    }

    fn request(&self) -> DiscoveryRequest {
        DiscoveryRequest {
            version_info: self.version.clone(),
            resource_names: vec![self.pool.to_string()],
            type_url: wire::ENDPOINTS.into(),
            ..DiscoveryRequest::default()
        }
    }

    /// Logs on change only: an absent operator is one line, however long it stays away.
    fn set_problem(&self, problem: String) {
        if self.state.borrow().problem.as_ref() != Some(&problem) {
            tracing::warn!(pool = %self.pool, problem, "not following the pool");
            self.state
                .send_modify(|state| state.problem = Some(problem));
        }
    }
}

/// Reports until the subscription closes. The server answers each report, which shows that the
/// stream is alive in both directions.
async fn report(
    connection: &Connection,
    node: &Node,
    pool: &PoolName,
    take_report: &mut TakeReport,
    closing: &CancellationToken,
) -> Result<(), Broken> {
    let hello = LoadStatsRequest {
        node: Some(node.clone()),
        cluster_stats: Vec::new(),
    };
    let mut call = connection.call(grpc::LRS, &hello).await?;
    call.receive::<LoadStatsResponse>().await?;
    // Clients that connected together should not report together for ever.
    let mut phase = rand::random_range(0.5..1.0);
    loop {
        let last = closing.is_cancelled();
        let report = grpc::frame(&wire::encode_report(pool, None, Some(&take_report())));
        call.send(report).await?;
        let interval = interval(&call.receive().await?).mul_f64(phase);
        if last {
            return Ok(());
        }
        phase = 1.0;
        tokio::select! {
            () = tokio::time::sleep(interval) => {}
            () = closing.cancelled() => {}
            Err(broken) = call.wait::<LoadStatsResponse>() => return Err(broken),
        }
    }
}

/// The interval that the server asks for, within reason.
fn interval(response: &LoadStatsResponse) -> Duration {
    let asked = response
        .load_reporting_interval
        .map(crate::wire::values::from_proto_duration);
    asked
        .unwrap_or(crate::HEARTBEAT)
        .clamp(Duration::from_millis(100), Duration::from_secs(300))
}
