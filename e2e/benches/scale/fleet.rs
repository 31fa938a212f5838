//! Many xDS clients in one process. Each decodes and checks every table, as a sidecar does.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use hitlane_e2e::{api, release, until};
use hitlane_routing::sizing::{MAX_SAMPLES, Sample, Sampled};
use hitlane_routing::{Counts, Report, TrafficReport};
use hitlane_testkit::{counts, hit_if, key};
use hitlane_xds::{Ca, ClientConfig, subscribe};
use serde_json::json;
use tokio::{runtime::Runtime, sync::Semaphore};

/// What a busy client sends to each member, in requests a second.
const RATE: f64 = 10.0;

/// Pods start a few at a time. They come all at once only when the operator restarts.
const STARTING_AT_ONCE: usize = 50;

pub fn member(n: usize) -> String {
    format!("cache-{n}")
}

pub struct Fleet {
    size: usize,
    busy: Arc<AtomicBool>,
    /// The first member's port, each time that a client sees it change.
    arrivals: mpsc::Receiver<(u16, Instant)>,
    _runtime: Runtime,
    _tokens: tempfile::TempDir,
}

impl Fleet {
    pub fn start(namespace: &str, pool: &str, members: usize, size: usize) -> Result<Self> {
        let tokens = tempfile::tempdir()?;
        let runtime = Runtime::new()?;
        let config = operator()?;
        until("the namespace has its account", || {
            api::get(namespace, "serviceaccounts", "default")
        })?;
        let files: Vec<_> = (0..size)
            .map(|n| tokens.path().join(n.to_string()))
            .collect();
        for file in &files {
            std::fs::write(file, token(namespace)?)?;
        }
        let starting = Arc::new(Semaphore::new(STARTING_AT_ONCE));
        let busy = Arc::<AtomicBool>::default();
        let (arrived, arrivals) = mpsc::channel();
        for (n, file) in files.into_iter().enumerate() {
            let config = ClientConfig {
                client_id: format!("client-{n}"),
                token_file: Some(file),
                ..config.clone()
            };
            let pool = format!("{namespace}/{pool}").parse()?;
            let arrived = arrived.clone();
            let level = Arc::<AtomicU8>::default();
            let take_report = reports(members, busy.clone(), level.clone());
            let starting = starting.clone();
            runtime.spawn(async move {
                let mut turn = starting.acquire().await.ok();
                let subscription = subscribe(config, pool, take_report);
                let mut state = subscription.watch();
                let mut last = None;
                let first = member(0);
                while state.changed().await.is_ok() {
                    let table = state.borrow().table.clone();
                    level.store(
                        table
                            .as_ref()
                            .map_or(0, |it| it.spec().steering.sample_level),
                        Relaxed,
                    );
                    let member = table
                        .iter()
                        .flat_map(|table| table.members())
                        .find(|m| m.name == first);
                    let port = member.map(|member| member.address.port());
                    if let Some(port) = port.filter(|&port| last.replace(port) != Some(port)) {
                        drop(turn.take());
                        let _ = arrived.send((port, Instant::now()));
                    }
                }
            });
        }
        Ok(Self {
            size,
            busy,
            arrivals,
            _runtime: runtime,
            _tokens: tokens,
        })
    }

    /// From now on, every client reports traffic to every member.
    pub fn start_traffic(&self) {
        self.busy.store(true, Relaxed);
    }

    /// When each client saw the first member on `port`.
    pub fn arrivals(&self, port: u16) -> Result<Vec<Instant>> {
        let all = std::iter::from_fn(|| self.arrivals.recv_timeout(Duration::from_secs(120)).ok());
        let times: Vec<_> = all
            .filter(|&(seen, _)| seen == port)
            .map(|(_, at)| at)
            .take(self.size)
            .collect();
        anyhow::ensure!(
            times.len() == self.size,
            "only {} clients saw the change",
            times.len()
        );
        Ok(times)
    }
}

/// Of a hundred million objects.
fn sample(level: u8) -> Sample {
    Sample {
        id: key(rand::random_range(0..=100_000_000 >> level)).content >> level,
        time: rand::random_range(0..1000),
        bytes: 8192,
        cache_status: hit_if(rand::random_bool(0.85)),
        lifetime: Some(3600),
        class: 0,
        is_nginx: false,
    }
}

fn reports(members: usize, busy: Arc<AtomicBool>, level: Arc<AtomicU8>) -> impl FnMut() -> Report {
    let mut last = Instant::now();
    move || {
        let seconds = std::mem::replace(&mut last, Instant::now())
            .elapsed()
            .as_secs_f64();
        let traffic = (0..members).take_while(|_| busy.load(Relaxed)).map(|n| {
            let requests = (RATE * seconds * rand::random_range(0.5..1.5)) as u64;
            let hits = (requests as f64 * rand::random_range(0.7..1.0)) as u64;
            let misses = requests - hits;
            let bytes = requests * 8192;
            let latency_micros = requests * 900;
            let counts = Counts {
                bytes,
                latency_micros,
                ..counts(hits, misses)
            };
            (member(n), counts)
        });
        let report = hitlane_testkit::traffic(traffic);
        let level = level.load(Relaxed);
        let requests: u64 = report.members.iter().map(|it| it.counts.requests).sum();
        let samples = (0..requests >> level)
            .take(MAX_SAMPLES)
            .map(|_| sample(level));
        let sampled = Sampled {
            samples: samples.collect(),
            ..Sampled::default()
        };
        Report::from(TrafficReport {
            sampled: (requests > 0).then_some(sampled),
            ..report
        })
    }
}

/// By the Service's address: thousands of name lookups would only measure the resolver.
fn operator() -> Result<ClientConfig> {
    let service = api::get(release::NAMESPACE, "services", "hitlane-operator")?;
    let ip = service["spec"]["clusterIP"]
        .as_str()
        .context("the Service's address")?;
    let authority = until("the operator has published its authority", || {
        let map = api::get(release::NAMESPACE, "configmaps", "hitlane-ca")?;
        map["data"]["ca.crt"]
            .as_str()
            .map(str::to_owned)
            .context("no ca.crt")
    })?;
    Ok(ClientConfig {
        ca: Some(Ca::Pem(authority)),
        server_name: Some(format!("hitlane-operator.{}.svc", release::NAMESPACE)),
        ..ClientConfig::new(format!("https://{ip}:18000").parse()?, "")
    })
}

fn token(namespace: &str) -> Result<String> {
    let path = api::collection(namespace, "serviceaccounts")? + "/default/token";
    let answer = api::create(&path, &json!({"spec": {"audiences": ["hitlane.dev"]}}))?;
    Ok(answer["status"]["token"]
        .as_str()
        .context("a token")?
        .to_owned())
}
