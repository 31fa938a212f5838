//! What the server asks of the program that runs it.

use futures::FutureExt;
use futures::future::BoxFuture;
use hitlane_routing::purge::PurgeRecord;
use hitlane_routing::{PoolName, Report};
use tonic::Status;

use crate::wire::MAX_CLIENT_ID_BYTES;
use crate::{Handed, Undelivered};

/// Decides who may use a pool, and takes their reports.
pub trait Host: Send + Sync + 'static {
    /// Whether the bearer of `token` may read `pool` and report on it. Called as a stream starts
    /// to use the pool, and every few minutes for as long as it does.
    fn authorize(
        &self,
        token: Option<&str>,
        pool: &PoolName,
    ) -> impl Future<Output = Result<Grant, Denied>> + Send;

    /// Whether the bearer of `token` is another replica, which may report for any client.
    fn authorize_relay(
        &self,
        _token: Option<&str>,
    ) -> impl Future<Output = Result<(), Denied>> + Send {
        async {
            Err(Denied::Forbidden(
                "this server takes no relayed reports".into(),
            ))
        }
    }

    /// Purges from a client that may use `pool`. Ends once they are replayed or safely queued.
    fn hand_over(
        &self,
        _pool: &PoolName,
        _purges: Vec<PurgeRecord>,
    ) -> impl Future<Output = Handed> + Send {
        async { Err(Undelivered::Refused("it keeps no journal".into())) }
    }

    /// A client's report. Must not block.
    fn report(&self, pool: &PoolName, client: &str, report: Report);

    /// A client's last stream of reports has ended. Must not block.
    fn disconnected(&self, pool: &PoolName, client: &str);
}

/// What the host knows of a client that it lets in.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Grant {
    /// Who the token proves the client to be. It replaces the name that the client gives itself,
    /// so that one token is one client, and its streams are counted against a limit.
    ///
    /// One that ends in `/` is a group's. Each client's own name is put after it, and the streams
    /// of all of them are counted together, against a higher limit.
    pub identity: Option<String>,
    /// The zone that the client runs in.
    pub zone: Option<String>,
    /// What the pool's agents know each other by, if the client is one. Only then may it report as one.
    pub agent_secret: Option<String>,
}

impl Grant {
    pub(super) fn is_group(&self) -> bool {
        self.identity
            .as_ref()
            .is_some_and(|name| name.ends_with('/'))
    }

    /// The name in reports of a client that calls itself `own`.
    pub(super) fn client(&self, own: String) -> String {
        match &self.identity {
            None => own,
            Some(group) if self.is_group() => {
                let name = group.chars().chain(own.chars());
                name.take(MAX_CLIENT_ID_BYTES).collect()
            }
            Some(identity) => identity.clone(),
        }
    }
}

/// Why a client is refused. The text is sent to the client.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denied {
    /// The token is missing, expired or false.
    #[error("{0}")]
    Unauthenticated(String),
    /// The token is good, but not for this pool.
    #[error("{0}")]
    Forbidden(String),
    /// The host cannot tell at present. New streams are refused, and running ones are kept.
    #[error("{0}")]
    Unavailable(String),
}

impl From<Denied> for Status {
    fn from(denied: Denied) -> Self {
        match denied {
            Denied::Unauthenticated(why) => Self::unauthenticated(why),
            Denied::Forbidden(why) => Self::permission_denied(why),
            Denied::Unavailable(why) => Self::unavailable(why),
        }
    }
}

/// What a stream asks leave for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    Pool(PoolName),
    Relay,
}

/// [`Host`] as a trait object, so that `Server` needs no type parameter.
pub trait DynHost: Send + Sync {
    fn authorize<'a>(
        &'a self,
        token: Option<&'a str>,
        scope: &'a Scope,
    ) -> BoxFuture<'a, Result<Grant, Denied>>;
    fn report(&self, pool: &PoolName, client: &str, report: Option<Report>);
    fn hand_over<'a>(
        &'a self,
        pool: &'a PoolName,
        purges: Vec<PurgeRecord>,
    ) -> BoxFuture<'a, Handed>;
}

impl<H: Host> DynHost for H {
    fn authorize<'a>(
        &'a self,
        token: Option<&'a str>,
        scope: &'a Scope,
    ) -> BoxFuture<'a, Result<Grant, Denied>> {
        match scope {
            Scope::Pool(pool) => Host::authorize(self, token, pool).boxed(),
            Scope::Relay => self
                .authorize_relay(token)
                .map(|leave| leave.map(|()| Grant::default()))
                .boxed(),
        }
    }

    fn hand_over<'a>(
        &'a self,
        pool: &'a PoolName,
        purges: Vec<PurgeRecord>,
    ) -> BoxFuture<'a, Handed> {
        Host::hand_over(self, pool, purges).boxed()
    }

    fn report(&self, pool: &PoolName, client: &str, report: Option<Report>) {
        match report {
            Some(report) => Host::report(self, pool, client, report),
            None => self.disconnected(pool, client),
        }
    }
}
