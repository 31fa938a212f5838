//! The operator's answers to the xDS server: who may use which pool, and where reports and purges go.

use std::sync::Arc;

use hitlane_control::clock::now;
use hitlane_routing::{PoolName, Report, purge::PurgeRecord};
use hitlane_xds::{Denied, Grant, Handed, Undelivered};

use crate::{auth::Authenticator, cluster::Cluster, config::Config, counters::Counters};

/// See [`hitlane_xds::Host`].
pub struct Host {
    pub config: Arc<Config>,
    pub cluster: Arc<Cluster>,
    pub counters: Arc<Counters>,
    pub authenticator: Authenticator,
}

impl hitlane_xds::Host for Host {
    async fn authorize(&self, token: Option<&str>, pool: &PoolName) -> Result<Grant, Denied> {
        if !self.cluster.is_synced() {
            return Err(Denied::Unavailable("the operator is starting".into()));
        }
        let caller = self.authenticator.caller(token).await?;
        let namespace = &caller.namespace;
        let allows = |pool: &Option<hitlane_crds::ContentPool>| {
            pool.as_ref()
                .is_some_and(|pool| pool.spec.access.allows(namespace))
        };
        let found = self.cluster.pools.get(&pool.namespace, &pool.name);
        if *namespace != pool.namespace && !found.as_deref().is_some_and(allows) {
            // The same words whether or not the pool exists, which is not the caller's to know.
            return Err(Denied::Forbidden(format!(
                "no pool {pool} is open to namespace {namespace}: add it to the pool's spec.access.namespaces"
            )));
        }
        let pod = caller
            .pod
            .as_ref()
            .and_then(|pod| self.cluster.pods.get(namespace, pod));
        let node = caller
            .node
            .as_ref()
            .or(pod.as_ref().and_then(|pod| pod.node.as_ref()));
        let own_zone = pod.as_ref().and_then(|pod| pod.zone.clone());
        let is_agent = pod.as_ref().is_some_and(|pod| pod.agent_of.contains(pool));
        let keys = self.cluster.fill_keys(pool).filter(|_| is_agent);
        Ok(Grant {
            agent_secret: keys.map(|it| it.secret),
            identity: Some(caller.identity()),
            zone: own_zone.or_else(|| self.cluster.zone_of_node(node?)),
        })
    }

    async fn authorize_relay(&self, token: Option<&str>) -> Result<(), Denied> {
        let caller = self.authenticator.caller(token).await?;
        if caller.is_operator_in(&self.config.namespace) {
            Ok(())
        } else {
            Err(Denied::Forbidden(
                "only the operator's replicas relay reports".into(),
            ))
        }
    }

    async fn hand_over(&self, pool: &PoolName, purges: Vec<PurgeRecord>) -> Handed {
        match self.cluster.worker(&pool.namespace, &pool.name) {
            Some(worker) => worker.controller.journal.hand_over(purges).await,
            None => Err(Undelivered::Away("no replica plans the pool".into())),
        }
    }

    fn report(&self, pool: &PoolName, client: &str, report: Report) {
        if let Some(worker) = self.cluster.worker(&pool.namespace, &pool.name) {
            let recorded = worker.controller.record(client, &report, now());
            self.counters.report(recorded.is_ok());
            if let Err(error) = recorded {
                tracing::debug!(%pool, client, %error, "ignored a report");
            }
        }
    }

    fn disconnected(&self, pool: &PoolName, client: &str) {
        if let Some(worker) = self.cluster.worker(&pool.namespace, &pool.name) {
            worker.controller.disconnect(client);
        }
    }
}
