//! Hands purges to the operator, over a connection that is opened when there is one.

use std::{io::ErrorKind, time::Duration};

use hitlane_routing::PoolName;
use hitlane_routing::purge::{PurgeRecord, Receipt};
use tokio::time::{Instant, timeout};
use tonic::Code;

use super::wire::{Batch, Hello, Receipts};
use crate::client::ClientConfig;
use crate::client::connection::{Broken, Connection, RpcStream};
use crate::grpc;

/// A follower gives the leader less, so that its own client hears why.
const PATIENCE: Duration = Duration::from_secs(4);
const RELAY_PATIENCE: Duration = Duration::from_secs(3);

/// The operator may take all that time to store a purge, and still answers pings.
const ALIVE_WITHIN: Duration = Duration::from_millis(1300);

/// For each purge of a batch, the members that missed it, or `None` if the operator does not take it.
pub type Handed = Result<Vec<Option<Receipt>>, Undelivered>;

/// Why a batch has no receipts.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Undelivered {
    /// No operator is planning the pool at present.
    #[error("the operator is away: {0}")]
    Away(String),
    /// The operator may be at work, and did not respond.
    #[error("the operator cannot be reached: {0}")]
    Unreached(String),
    /// It would do no good to try again.
    #[error("the operator refuses: {0}")]
    Refused(String),
}

impl From<Broken> for Undelivered {
    fn from(broken: Broken) -> Self {
        let why = broken.to_string();
        match broken {
            // A Service with no ready pod refuses connections, as a port with no process does.
            Broken::Connect(error) if error.kind() == ErrorKind::ConnectionRefused => {
                Self::Away(why)
            }
            Broken::Status(status) => match status.code() {
                Code::FailedPrecondition => Self::Away(status.message().into()),
                Code::PermissionDenied | Code::InvalidArgument => Self::Refused(why),
                _ => Self::Unreached(why),
            },
            _ => Self::Unreached(why),
        }
    }
}

/// One pool's way to the operator's journal.
pub struct PurgeClient {
    pub(crate) config: ClientConfig,
    hello: Hello,
    open: Option<(Connection, RpcStream)>,
}

impl PurgeClient {
    /// It connects at its first batch.
    pub fn new(config: ClientConfig, pool: &PoolName) -> Self {
        let hello = Hello {
            pool: pool.to_string(),
            is_relayed: false,
        };
        Self {
            config,
            hello,
            open: None,
        }
    }

    pub(crate) fn relaying(leader: ClientConfig, pool: &PoolName) -> Self {
        let mut client = Self::new(leader, pool);
        client.hello.is_relayed = true;
        client
    }

    /// Sends a batch of at most [`crate::batch_length`], and waits for what came of it.
    pub async fn hand_over(&mut self, purges: &[PurgeRecord]) -> Handed {
        let patience = match self.hello.is_relayed {
            true => RELAY_PATIENCE,
            false => PATIENCE,
        };
        let late = |_| Undelivered::Unreached(format!("no response within {patience:?}"));
        let exchange = async {
            // The operator closes a connection that is idle, and one may have died unnoticed.
            let (was_open, started) = (self.open.is_some(), Instant::now());
            match self.exchange(purges).await {
                Err(_) if was_open && started.elapsed() < ALIVE_WITHIN / 4 => {
                    self.exchange(purges).await
                }
                result => result,
            }
        };
        let receipts = timeout(patience, exchange).await.map_err(late)??;
        (receipts.read(purges.len())).map_err(|error| Undelivered::Refused(error.to_string()))
    }

    /// The connection is kept only after a whole exchange.
    async fn exchange(&mut self, purges: &[PurgeRecord]) -> Result<Receipts, Broken> {
        let (connection, mut call) = match self.open.take() {
            Some(open) => open,
            None => {
                let connection = Connection::open(&self.config, ALIVE_WITHIN).await?;
                let call = connection.call(grpc::PURGES, &self.hello).await?;
                (connection, call)
            }
        };
        call.send(grpc::frame(&Batch::new(purges))).await?;
        let receipts = call.receive().await?;
        self.open = Some((connection, call));
        Ok(receipts)
    }
}
