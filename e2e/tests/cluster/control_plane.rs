//! The operator itself: what it refuses, what it survives, and how it is installed and removed.

mod access;
mod faults;
mod lifecycle;
mod previous;
mod purges;
mod resources;
mod silence;

use std::{process::Command, time::Instant};

use anyhow::{Context, Result, ensure};
use hitlane_e2e::{Scenario, Stack, api, command, release, until};
use hitlane_routing::{PoolName, TrafficReport};
use hitlane_xds::{Ca, ClientConfig, ClientState, PurgeClient, Subscription};
use serde_json::{Value, json};
use tempfile::NamedTempFile;
use tokio::runtime::{Builder, Runtime};

const OPERATOR: &str = "hitlane-operator";

/// The operator's ready pods, the leader first.
fn replicas() -> Result<Vec<Value>> {
    until("two replicas are ready and one leads", || {
        let lease = api::get(release::NAMESPACE, "leases", OPERATOR)?;
        let leads = |pod: &Value| lease["spec"]["holderIdentity"] == api::name(pod);
        let mut pods = release::operators()?;
        pods.retain(api::is_ready);
        pods.sort_by_key(|pod| !leads(pod));
        ensure!(
            pods.len() == 2 && leads(&pods[0]),
            "the Lease is {}",
            lease["spec"]
        );
        Ok(pods)
    })
}

/// The sum of a replica's samples that start with `series`.
fn metric(replica: &Value, series: &str) -> Result<f64> {
    let page = api::scrape(release::NAMESPACE, api::name(replica), 9090)?;
    let samples = page.lines().filter(|line| line.starts_with(series));
    samples
        .map(|line| {
            Ok(line
                .rsplit(' ')
                .next()
                .context("no value")?
                .parse::<f64>()?)
        })
        .sum()
}

/// Signals the processes of a pod's first container.
fn signal(pod: &Value, signal: &str) -> Result<()> {
    signal_container(&pod["status"]["containerStatuses"][0], signal)
}

/// Signals those of the container with this status, through the test node's containerd, which a pod's
/// deletion cannot: it always gives the operator a chance to release the Lease.
pub fn signal_container(status: &Value, signal: &str) -> Result<()> {
    let id = status["containerID"]
        .as_str()
        .and_then(|id| id.strip_prefix("containerd://"))
        .context("no container")?;
    let mut ctr = Command::new("ctr");
    command::run(
        ctr.args([
            "-n", "k8s.io", "task", "kill", "--signal", signal, "--all", id,
        ]),
        "",
    )
    .map(drop)
}

/// Runs `step`, and prints how long it took.
fn timed<T>(what: &str, step: impl FnOnce() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    let outcome = step().context(what.to_owned())?;
    println!("{what}: {:.1?}", start.elapsed());
    Ok(outcome)
}

/// A token of the namespace's default service account.
fn token(namespace: &str, flags: &[&str]) -> Result<String> {
    command::kubectl(
        namespace,
        &[&["create", "token", "default"], flags].concat(),
        "",
    )
}

/// The certificates of the operator's authorities.
fn bundle() -> Result<String> {
    let map = api::get(release::NAMESPACE, "configmaps", "hitlane-ca")?;
    Ok(map["data"]["ca.crt"]
        .as_str()
        .context("no CA bundle")?
        .into())
}

/// The sidecar's own xDS client, run in the test so that it can pick its replica and its token.
/// It dials a pod's address, so its tests need `own_node`.
struct Probe {
    subscription: Subscription,
    journal: PurgeClient,
    runtime: Runtime,
    _token: NamedTempFile,
    ca: NamedTempFile,
}

impl Probe {
    fn start(s: &Scenario, replica: &Value, token: &str, report: TrafficReport) -> Result<Self> {
        let file = NamedTempFile::new()?;
        std::fs::write(&file, token)?;
        let url = format!("https://{}", api::address(replica, 18000)?);
        let ca = NamedTempFile::new()?;
        std::fs::write(&ca, bundle()?)?;
        let mut config =
            ClientConfig::new(url.parse()?, format!("probe-of-{}", api::name(replica)));
        config.ca = Some(Ca::File(ca.path().into()));
        config.server_name = Some(format!("{OPERATOR}.{}.svc", release::NAMESPACE));
        config.token_file = (!token.is_empty()).then(|| file.path().into());
        let pool = PoolName {
            namespace: s.namespace().into(),
            name: "varnish".into(),
        };
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()?;
        let journal = PurgeClient::new(config.clone(), &pool);
        let subscription = runtime.block_on(async {
            hitlane_xds::subscribe(config, pool, move || report.clone().into())
        });
        Ok(Self {
            subscription,
            journal,
            runtime,
            _token: file,
            ca,
        })
    }

    /// Does what the kubelet does for a pod that mounts the ConfigMap.
    fn refresh_authorities(&self) -> Result<()> {
        Ok(std::fs::write(&self.ca, bundle()?)?)
    }

    fn state(&self) -> ClientState {
        self.subscription.watch().borrow().clone()
    }

    fn await_table(&self) -> Result<ClientState> {
        until("the probe has a table", || {
            let state = self.state();
            ensure!(
                state.table.is_some() && state.problem.is_none(),
                "{:?}",
                state.problem
            );
            Ok(state)
        })
    }

    fn await_refusal(&self, words: &str) -> Result<()> {
        until(&format!("the probe is told {words:?}"), || {
            let problem = self.state().problem.unwrap_or_default();
            ensure!(problem.contains(words), "it is told {problem:?}");
            Ok(())
        })?;
        ensure!(self.state().table.is_none(), "it was given the table");
        Ok(())
    }
}

fn await_clients(s: &Scenario, count: usize) -> Result<()> {
    until(&format!("status counts {count} clients"), || {
        let clients = &s.get("contentpools", "varnish")?["status"]["clients"];
        ensure!(clients == count, "it counts {clients}");
        Ok(())
    })
}

/// Changes the pool in a way that moves no key, and waits until every sidecar acts on it. That
/// takes a leader, its watches and each sidecar's stream.
fn await_recovery(s: &Scenario, stack: &Stack, what: &str) -> Result<()> {
    let show_server = |show: bool| {
        until("every sidecar follows a change", || {
            s.patch_pool("varnish", json!({"serverHeader": show}))?;
            for client in &stack.clients {
                let answer = client.fetch(hitlane_e2e::testbed::Fetch::object(1))?;
                ensure!(
                    answer.server().is_some() == show,
                    "{} does not",
                    client.pod()
                );
            }
            Ok(())
        })
    };
    timed(what, || show_server(false))?;
    show_server(true)
}
