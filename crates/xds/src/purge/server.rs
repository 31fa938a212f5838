//! Takes purges from a sidecar, or from a follower on behalf of one.

use std::time::Duration;

use hitlane_routing::{PoolName, purge::PurgeRecord};
use hyper::body::Incoming;
use tokio::time::{Instant, timeout};
use tonic::{Code, Status};

use super::wire::{Batch, Hello, MAX_BATCH_BYTES, Receipts};
use crate::grpc::{self, Inbox};
use crate::server::access::Access;
use crate::server::host::Scope;
use crate::server::rpc::{Reply, Rpc};
use crate::{Handed, PurgeClient, Undelivered};

/// The first message is read before the token has been checked.
const MAX_HELLO_BYTES: usize = 1 << 10;

/// Most sidecars purge seldom, and keep no connection for it.
const IDLE_FOR: Duration = Duration::from_secs(30);

pub struct Purges {
    access: Access,
    inbox: Inbox<Incoming>,
    /// The pool that was authorised, and whether the caller is a follower.
    caller: Option<(PoolName, bool)>,
    leader: Option<PurgeClient>,
}

impl Rpc for Purges {
    async fn next(&mut self) -> Reply {
        let (pool, is_relayed) = match self.caller.clone() {
            Some(caller) => caller,
            None => self.greet().await?,
        };
        let batch: Batch = self.receive().await?;
        if self.access.recheck_at() <= Instant::now() {
            self.access.recheck().await?;
        }
        let purges = batch
            .read()
            .map_err(|it| Status::invalid_argument(it.to_string()))?;
        match self.pass_on(&pool, is_relayed, purges).await {
            Ok(receipts) => Ok(vec![grpc::frame(&Receipts::new(&receipts))]),
            Err(Undelivered::Refused(why)) => Err(Status::permission_denied(why)),
            Err(Undelivered::Away(why)) => Err(Status::failed_precondition(why)),
            Err(Undelivered::Unreached(why)) => Err(Status::unavailable(why)),
        }
    }
}

impl Purges {
    pub fn new(access: Access, body: Incoming) -> Self {
        Self {
            access,
            inbox: Inbox::new(body, MAX_HELLO_BYTES),
            caller: None,
            leader: None,
        }
    }

    async fn receive<M: prost::Message + Default>(&mut self) -> Result<M, Status> {
        let message = timeout(IDLE_FOR, self.inbox.next()).await;
        message.unwrap_or(Ok(None))?.ok_or_else(|| Status::ok(""))
    }

    async fn greet(&mut self) -> Result<(PoolName, bool), Status> {
        let Hello { pool, is_relayed } = self.receive().await?;
        let pool = pool.parse::<PoolName>();
        let pool = pool.map_err(|error| Status::invalid_argument(error.to_string()))?;
        let scope = match is_relayed {
            true => Scope::Relay,
            false => Scope::Pool(pool.clone()),
        };
        // Tokens cannot be checked while the API server is away, and no pool can change then.
        let reword = |status: Status| match status.code() {
            Code::Unavailable => Status::failed_precondition(status.message()),
            _ => status,
        };
        self.access.require(vec![scope]).await.map_err(reword)?;
        self.inbox.set_limit(MAX_BATCH_BYTES);
        Ok(self.caller.insert((pool, is_relayed)).clone())
    }

    async fn pass_on(
        &mut self,
        pool: &PoolName,
        is_relayed: bool,
        purges: Vec<PurgeRecord>,
    ) -> Handed {
        let shared = &self.access.shared;
        let leader = shared.relay.lock().as_ref().map(|it| it.leader().clone());
        // Never relayed again: for a moment, two replicas may each take the other for leader.
        let Some(leader) = leader.filter(|_| !is_relayed) else {
            return shared.host.hand_over(pool, purges).await;
        };
        self.leader.take_if(|client| client.config != leader);
        let client = (self.leader).get_or_insert_with(|| PurgeClient::relaying(leader, pool));
        client.hand_over(&purges).await
    }
}
