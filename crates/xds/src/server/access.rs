//! Which pools a stream may read. That is checked when it asks for one, and again as the stream ages.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, timeout};
use tonic::Status;

use super::host::{Denied, Grant, Scope};
use super::shared::{MAX_CONNECTIONS, Shared};

/// A host that takes longer than this is treated as unavailable. Less than the time after which
/// the client would give the stream up as stalled.
const PATIENCE: Duration = Duration::from_secs(8);

/// A sidecar has two streams a pool. This leaves room for many pools, and for streams that have
/// died unnoticed.
const STREAMS_PER_IDENTITY: usize = 256;

/// For an identity that many clients share: at most a quarter of the server's connections.
const STREAMS_PER_GROUP: usize = MAX_CONNECTIONS / 4;

pub struct Access {
    pub shared: Arc<Shared>,
    token: Option<String>,
    scopes: Vec<Scope>,
    grant: Grant,
    recheck_at: Instant,
    /// The connection stays open for as long as a clone of this is in `admitted`.
    connection: std::sync::Weak<()>,
    admitted: Option<Arc<()>>,
}

impl Access {
    pub fn new(
        shared: Arc<Shared>,
        token: Option<String>,
        connection: std::sync::Weak<()>,
    ) -> Self {
        Self {
            recheck_at: next_check(&shared),
            shared,
            token,
            scopes: Vec::new(),
            grant: Grant::default(),
            connection,
            admitted: None,
        }
    }

    pub fn grant(&self) -> &Grant {
        &self.grant
    }

    pub fn is_admitted(&self) -> bool {
        self.admitted.is_some()
    }

    pub fn recheck_at(&self) -> Instant {
        self.recheck_at
    }

    /// Makes `scopes` the set that this stream uses, asking the host about the new ones.
    pub async fn require(&mut self, scopes: Vec<Scope>) -> Result<(), Status> {
        for scope in &scopes {
            if !self.scopes.contains(scope) {
                let grant = self.ask(scope).await?;
                self.admit(grant)?;
            }
        }
        self.scopes = scopes;
        Ok(())
    }

    /// Asks about every scope again. An outage of the API server must not cut clients off.
    pub async fn recheck(&mut self) -> Result<(), Status> {
        self.recheck_at = next_check(&self.shared);
        for scope in &self.scopes {
            match self.ask(scope).await {
                Ok(grant) => {
                    self.grant.zone = grant.zone;
                    self.grant.agent_secret = grant.agent_secret;
                }
                Err(Denied::Unavailable(_)) => break,
                Err(denied) => return Err(denied.into()),
            }
        }
        Ok(())
    }

    async fn ask(&self, scope: &Scope) -> Result<Grant, Denied> {
        let answer = timeout(
            PATIENCE,
            self.shared.host.authorize(self.token.as_deref(), scope),
        )
        .await
        .unwrap_or_else(|_| Err(Denied::Unavailable("the token check timed out".into())));
        answer.inspect_err(|denied| {
            self.shared.denied.fetch_add(1, Relaxed);
            tracing::debug!(?scope, ?denied, "refused an xDS client");
        })
    }

    fn admit(&mut self, grant: Grant) -> Result<(), Status> {
        if self.admitted.is_some() {
            return Ok(());
        }
        let connection = self
            .connection
            .upgrade()
            .ok_or_else(|| Status::cancelled("the connection is closed"))?;
        if let Some(identity) = &grant.identity {
            let limit = if grant.is_group() {
                STREAMS_PER_GROUP
            } else {
                STREAMS_PER_IDENTITY
            };
            let mut identities = self.shared.identities.lock();
            if identities.count(identity) >= limit {
                return Err(Status::resource_exhausted(format!(
                    "{identity} already has {limit} streams"
                )));
            }
            identities.add(identity);
        }
        self.shared.streams.fetch_add(1, Relaxed);
        self.admitted = Some(connection);
        self.grant = grant;
        Ok(())
    }
}

impl Drop for Access {
    fn drop(&mut self) {
        if self.admitted.is_some() {
            self.shared.streams.fetch_sub(1, Relaxed);
        }
        if let Some(identity) = &self.grant.identity {
            self.shared.identities.lock().remove(identity);
        }
    }
}

/// Spread out, so that clients that connected together do not reach the API server together.
fn next_check(shared: &Shared) -> Instant {
    Instant::now() + shared.recheck.mul_f64(rand::random_range(0.7..1.0))
}

#[cfg(test)]
mod tests {
    use hitlane_routing::{PoolName, Report};

    use super::*;
    use crate::{Host, Server};

    /// Takes each token for an identity.
    struct Trusting;

    impl Host for Trusting {
        async fn authorize(&self, token: Option<&str>, _: &PoolName) -> Result<Grant, Denied> {
            Ok(Grant {
                identity: token.map(Into::into),
                ..Grant::default()
            })
        }

        fn report(&self, _: &PoolName, _: &str, _: Report) {}

        fn disconnected(&self, _: &PoolName, _: &str) {}
    }

    #[tokio::test]
    async fn a_group_has_a_limit_of_its_own() {
        let server = Server::new(Arc::new(Trusting));
        let connection = Arc::new(());
        let open = async |group: &str| {
            let token = Some(group.into());
            let mut access = Access::new(server.0.clone(), token, Arc::downgrade(&connection));
            let scope = Scope::Pool("shop/assets".parse().unwrap());
            access.require(vec![scope]).await.map(|()| access)
        };
        let mut streams = Vec::new();
        for _ in 0..5001 {
            streams.extend(open("shop/web/").await);
        }
        assert_eq!(streams.len(), 5000);
        assert!(open("shop/other/").await.is_ok());
    }
}
