//! The pure parts of a pool's task, run together on objects held in memory.

mod fill;
mod format;
mod membership;
mod places;
mod size;
mod status;

use hitlane_control::{Controller, Reach};
use hitlane_crds::{CacheServer, CacheServerStatus, ContentPool, ContentPoolStatus, names};
use hitlane_routing::{Counts, Millis, Report};
use hitlane_testkit::{counts, traffic};
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::backup::Rewrite;
use super::membership::{Membership, Sources};
use super::round::{InForce, Round};
use super::servers::{ARGO_ANNOTATION, Change, changes};
use crate::{events::Notice, pod::PodFacts};

/// One pool with its pods and CacheServers. Time starts 100 s after the epoch.
struct World {
    pool: ContentPool,
    pods: Vec<Value>,
    servers: Vec<CacheServer>,
    control: Controller,
    now: Millis,
    notices: Vec<Notice>,
}

fn controller() -> Controller {
    Controller::new("pool".parse().unwrap(), Reach::Network)
}

/// A ready pod of a workload of `kind`, on the node `n{number}`.
fn pod(kind: &str, name: &str, number: u8) -> Value {
    let owner = json!({"apiVersion": "apps/v1", "kind": kind, "name": "cache", "uid": "1", "controller": true});
    let container = json!({"name": "cache", "ports": [{"name": "http", "containerPort": 80}]});
    json!({
        "metadata": {"name": name, "generateName": "cache-", "labels": {"app": "cache"}, "ownerReferences": [owner]},
        "spec": {"nodeName": format!("n{number}"), "containers": [container]},
        "status": {
            "podIPs": [{"ip": format!("10.0.0.{number}")}, {"ip": format!("fd00::{number}")}],
            "conditions": [{"type": "Ready", "status": "True"}],
        },
    })
}

impl World {
    /// A settled pool of `count` pods, named `cache-0` and so on.
    fn new(kind: &str, count: u8) -> Self {
        let spec = json!({"selector": {"matchLabels": {"app": "cache"}}, "port": "http"});
        let pool =
            json!({"metadata": {"name": "pool", "uid": "first", "generation": 1}, "spec": spec});
        let mut world = Self {
            pool: serde_json::from_value(pool).unwrap(),
            pods: (0..count)
                .map(|n| pod(kind, &format!("cache-{n}"), n + 1))
                .collect(),
            servers: Vec::new(),
            control: controller(),
            now: 100_000,
            notices: Vec::new(),
        };
        world.run(2);
        world
    }

    fn edit(&mut self, spec: Value) {
        let mut edited = serde_json::to_value(&self.pool.spec).unwrap();
        json_patch::merge(&mut edited, &spec);
        self.pool.spec = serde_json::from_value(edited).unwrap();
        self.run(1);
    }

    /// Runs a round each second, stores what it calls for, and counts the writes.
    fn run(&mut self, seconds: u64) -> usize {
        (0..seconds).map(|_| self.second()).sum()
    }

    fn second(&mut self) -> usize {
        self.now += 1000;
        let facts = |pod: &Value| serde_json::from_value::<Pod>(pod.clone()).unwrap().into();
        let pods: Vec<PodFacts> = self.pods.iter().map(facts).collect();
        let before = self.servers.clone();
        let sources = Sources {
            pods: pods.iter().collect(),
            servers: before
                .iter()
                .filter(|server| server.spec.pool == "pool")
                .collect(),
            zone_of_node: &|node| Some(format!("zone-of-{node}")),
        };
        let round = match InForce::of(&self.pool) {
            Ok(in_force) => {
                let mut membership = Membership::new("pool", &in_force.spec, &sources, self.now);
                Round::new(
                    &self.pool,
                    &in_force,
                    &mut membership,
                    &self.control,
                    &|_| false,
                    &Default::default(),
                    self.now,
                )
            }
            Err(error) => Round::never_valid(&self.pool, &error, self.now),
        };
        let old = self.pool.status.replace(round.status);
        let mut writes = usize::from(old != self.pool.status);
        self.notices.extend(round.notices);
        if let Some(Rewrite(text)) = round.backup {
            let annotations = self.pool.annotations_mut();
            let key = names::BACKUP_ANNOTATION;
            annotations.remove(key);
            annotations.extend(text.map(|text| (key.into(), text)));
        }
        let Some(summary) = round.summary else {
            return writes;
        };
        let is_taken = |name: &str| before.iter().any(|server| server.name_any() == name);
        for change in changes(&self.pool, &summary, &sources.servers, is_taken, self.now) {
            writes += 1;
            let name = change.name().to_owned();
            match change {
                Change::Create(server) => self.servers.push(*server),
                Change::Delete(_) => self.servers.retain(|server| server.name_any() != name),
                Change::Adopt(_, owner) => *self.server(&name).owner_references_mut() = vec![owner],
                Change::Status(_, new) | Change::Figures(_, new) => {
                    self.server(&name).status = Some(*new)
                }
            }
        }
        writes
    }

    /// Runs with traffic, so that a handoff takes its time.
    fn run_busy(&mut self, seconds: u64, counts: Counts) {
        for _ in 0..seconds {
            let report = traffic([("cache-0", counts)]).into();
            self.control.record("client", &report, self.now).unwrap();
            self.second();
        }
    }

    fn add_server(&mut self, name: &str, spec: Value) {
        self.servers.push(CacheServer::new(
            name,
            serde_json::from_value(spec).unwrap(),
        ));
    }

    fn server(&mut self, name: &str) -> &mut CacheServer {
        self.servers
            .iter_mut()
            .find(|server| server.name_any() == name)
            .unwrap()
    }

    fn member(&mut self, name: &str) -> CacheServerStatus {
        self.server(name).status.clone().unwrap()
    }

    fn names(&self) -> Vec<String> {
        let mut names: Vec<_> = self.servers.iter().map(ResourceExt::name_any).collect();
        names.sort();
        names
    }

    fn status(&self) -> &ContentPoolStatus {
        self.pool.status.as_ref().unwrap()
    }

    /// `STATUS REASON: MESSAGE`.
    fn condition(&self, kind: &str) -> String {
        let condition = self.status().condition(kind).unwrap();
        format!(
            "{} {}: {}",
            condition.status, condition.reason, condition.message
        )
    }

    #[track_caller]
    fn assert_condition(&self, kind: &str, words: &str) {
        let condition = self.condition(kind);
        assert!(condition.contains(words), "{kind} is {condition}");
    }
}

fn answers(hits: u64, misses: u64, unknown: u64) -> Counts {
    let mut counts = counts(hits, misses);
    counts.requests += unknown;
    Counts { unknown, ..counts }
}
