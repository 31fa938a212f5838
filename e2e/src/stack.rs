//! The usual set-up: an origin, real Varnish pods, their pool and clients with sidecars.

use anyhow::{Result, ensure};
use derive_setters::Setters;
use serde_json::{Value, json};

use crate::testbed::{Load, Summary};
use crate::{Client, Origin, Scenario, manifests, until};

/// What a [`Stack`] is made of.
#[derive(Debug, Clone, Setters)]
pub struct Layout {
    /// Pods in the StatefulSet `varnish`.
    pub caches: usize,
    /// Each cache's size. One mebibyte holds about 120 of the origin's objects.
    pub mebibytes: u32,
    /// Seconds for which a deleted cache pod still serves.
    pub linger: u32,
    /// Pods in the Deployment `client`.
    pub clients: usize,
    /// The spec of the pool `varnish`, to which the label `app: varnish` and the port are added.
    pub pool: Value,
}

impl Default for Layout {
    fn default() -> Self {
        let pool = json!({"handoff": {"duration": "5s"}});
        Self {
            caches: 3,
            mebibytes: 16,
            linger: 7,
            clients: 2,
            pool,
        }
    }
}

/// A running origin, pool and clients.
#[derive(Debug)]
pub struct Stack {
    /// The origin behind the caches.
    pub origin: Origin,
    /// The client pods.
    pub clients: Vec<Client>,
}

impl Stack {
    /// Applies the layout, and waits until every client routes to every cache.
    pub fn start(scenario: &Scenario, layout: &Layout) -> Result<Self> {
        Self::start_with(scenario, layout, |_| ())
    }

    /// As [`Stack::start`], after `edit` has changed the caches' StatefulSet.
    pub fn start_with(
        scenario: &Scenario,
        layout: &Layout,
        edit: impl FnOnce(&mut Value),
    ) -> Result<Self> {
        let mut varnish = manifests::varnish(layout.caches, layout.mebibytes, layout.linger)?;
        edit(&mut varnish[2]);
        let clients = manifests::clients("client", layout.clients, "varnish");
        scenario.apply(&[&manifests::origin()[..], &varnish].concat())?;
        // Made after its pods, the pool starts whole, and not by a handoff from the first of them.
        scenario.ready_pods("app=varnish", layout.caches)?;
        let mut spec = layout.pool.clone();
        spec["selector"]["matchLabels"]["app"] = json!("varnish");
        spec["port"] = json!("http");
        scenario.apply(&[
            manifests::pool("varnish", &spec),
            manifests::budget("varnish"),
            clients,
        ])?;
        Self::find(scenario, layout.caches, layout.clients)
    }

    /// Waits for a stack that the test applied itself, under the usual names.
    pub fn find(scenario: &Scenario, caches: usize, clients: usize) -> Result<Self> {
        scenario.settled("varnish", caches)?;
        let origin = Origin::find(scenario)?;
        let clients = Client::find(scenario, "app=client", clients)?;
        let stack = Self { origin, clients };
        if !stack.clients.is_empty() {
            stack.agreed_owners(caches)?;
        }
        Ok(stack)
    }

    /// Waits until all sidecars give each of 120 keys the same owner, with `members` owners in all,
    /// and returns each key's. That many keys miss one of six members once in 500 million runs.
    pub fn agreed_owners(&self, members: usize) -> Result<Vec<String>> {
        until(&format!("the sidecars agree on {members} owners"), || {
            let owners = self.clients[0].owners(120)?;
            let mut names = owners.clone();
            names.sort();
            names.dedup();
            ensure!(names.len() == members, "the owners are {names:?}");
            for client in &self.clients[1..] {
                ensure!(
                    client.owners(owners.len())? == owners,
                    "{} disagrees",
                    client.pod()
                );
            }
            Ok(owners)
        })
    }

    /// Waits until every sidecar gives the keys exactly these owners.
    pub fn await_owners(&self, owners: &[String]) -> Result<()> {
        until("every key is back with its owner", || {
            self.clients.iter().try_for_each(|client| {
                let now = client.owners(owners.len())?;
                let moved = now
                    .iter()
                    .zip(owners)
                    .filter(|(now, then)| now != then)
                    .count();
                ensure!(moved == 0, "{moved} keys have moved for {}", client.pod());
                Ok(())
            })
        })
    }

    /// Starts the load in every client, each with a seed of its own.
    pub fn start_load(&self, load: &Load) -> Result<()> {
        let mut seeds = self.clients.iter().zip(load.seed..);
        seeds.try_for_each(|(client, seed)| client.start(&load.clone().seed(seed)))
    }

    /// The sum of the clients' loads so far.
    pub fn progress(&self) -> Result<Summary> {
        self.clients.iter().map(Client::progress).sum()
    }

    /// Waits until the load has made `count` more requests.
    pub fn await_requests(&self, count: u64) -> Result<()> {
        let target = self.progress()?.requests + count;
        until(&format!("the load has made {target} requests"), || {
            let made = self.progress()?.requests;
            ensure!(made >= target, "it has made {made}");
            Ok(())
        })
    }

    /// Stops the load, and returns its sum. Fails if any request did, or if none was made.
    pub fn finish_load(&self) -> Result<Summary> {
        let summary = self
            .clients
            .iter()
            .map(Client::stop)
            .sum::<Result<Summary>>()?;
        let Summary {
            requests,
            failed,
            failures,
            ..
        } = &summary;
        ensure!(
            *requests > 0 && *failed == 0,
            "{failed} of {requests} GETs failed: {failures:#?}"
        );
        println!("{requests} GETs, none failed");
        Ok(summary)
    }
}
