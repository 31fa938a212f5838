//! The papers' four systems through real proxies, the real control plane and xDS, on loopback.
//!
//! Members are slowed by tenths of a second and rates are low, so that a busy machine's own delays
//! count for little.

mod bit_rate;
mod commands;
mod fuzzy;
mod lyapunov;
mod zebra;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use futures::future::join_all;
use hitlane::harness::{Cache, Client, Origin, Sidecar};
use hitlane::local::{Manifests, Plane, Source};
use hitlane_xds::ClientConfig;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

/// A pool whose member `cache-N` is `caches[N]`. Its tasks end with the test's runtime.
struct Rig {
    origin: Origin,
    caches: Vec<Cache>,
    plane: Plane,
    sidecars: Vec<Sidecar>,
}

async fn until(what: &str, holds: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        sleep(Duration::from_millis(20)).await;
    }
}

/// The position of the member named in a `Hitlane-Server` header.
fn position(server: &str) -> usize {
    server.strip_prefix("cache-").unwrap().parse().unwrap()
}

impl Rig {
    /// A ContentPool with this `spec`, a cache of `objects` in each of `zones`, and a proxy in each
    /// of `client_zones`.
    async fn start(spec: &str, zones: &[&str], objects: usize, client_zones: &[&str]) -> Self {
        let origin = Origin::start().await.unwrap();
        let caches = Cache::start_many(&origin, zones.len(), objects)
            .await
            .unwrap();
        let object = |kind: &str, name: &str, spec: &str| {
            format!(
                "---\napiVersion: hitlane.dev/v1alpha1\nkind: {kind}\nmetadata: {{name: {name}}}\nspec: {spec}\n"
            )
        };
        let mut text = object("ContentPool", "pool", spec);
        for (index, (cache, zone)) in caches.iter().zip(zones).enumerate() {
            let spec = format!(
                "{{pool: pool, address: '{}', zone: {zone}}}",
                cache.address()
            );
            text += &object("CacheServer", &format!("cache-{index}"), &spec);
        }
        let manifests = Manifests::parse(&[Source {
            name: "pool.yaml".into(),
            text,
        }])
        .unwrap();
        let plane = Plane::new(manifests.pools().unwrap());
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let operator = format!("http://{}", listener.local_addr().unwrap());
        let server = plane.server().clone();
        tokio::spawn(async move { server.serve_tcp(listener, CancellationToken::new()).await });
        tokio::spawn(plane.clone().run());

        let mut sidecars = Vec::new();
        for (index, zone) in client_zones.iter().enumerate() {
            let mut config =
                ClientConfig::new(operator.parse().unwrap(), format!("client-{index}"));
            config.zone = Some((*zone).into());
            sidecars.push(
                Sidecar::start(config, manifests.first().unwrap())
                    .await
                    .unwrap(),
            );
        }
        Self {
            origin,
            caches,
            plane,
            sidecars,
        }
    }

    /// Asks the first proxy for `/0` to `/RATE` every second, for three minutes at most. It does not
    /// wait for answers, so a member's queue can grow.
    fn load(&self, rate: u32) -> Load {
        let rate = Arc::new(AtomicU32::new(rate));
        let (sender, seconds) = mpsc::unbounded_channel();
        let shared = rate.clone();
        let address = self.sidecars[0].address();
        let members = self.caches.len();
        tokio::spawn(async move {
            let client = Client::new();
            for _ in 0..180 {
                let second = Second::send(client.clone(), address, shared.load(Relaxed), members);
                if sender
                    .send(AbortOnDropHandle::new(tokio::spawn(second)))
                    .is_err()
                {
                    return;
                }
                sleep(Duration::from_secs(1)).await;
            }
        });
        Load { rate, seconds }
    }
}

/// Dropping it abandons the requests in flight.
struct Load {
    rate: Arc<AtomicU32>,
    seconds: mpsc::UnboundedReceiver<AbortOnDropHandle<Second>>,
}

/// The requests that were sent in one second. None of them failed.
#[derive(Clone, Debug)]
struct Second {
    /// How many each member answered.
    answered: Vec<u32>,
    mean_delay: Duration,
}

impl Second {
    async fn send(client: Client, address: SocketAddr, rate: u32, members: usize) -> Self {
        let start = Instant::now();
        let client = &client;
        let requests = (0..rate).map(|key| async move {
            sleep_until(start + Duration::from_secs(1) * key / rate).await;
            let sent = Instant::now();
            let answer = client.get(address, &format!("/{key}")).await.unwrap();
            assert_eq!(answer.status, 200, "{}", answer.text());
            (position(answer.server().unwrap()), sent.elapsed())
        });
        let mut second = Self {
            answered: vec![0; members],
            mean_delay: Duration::ZERO,
        };
        for (member, delay) in join_all(requests).await {
            second.answered[member] += 1;
            second.mean_delay += delay / rate;
        }
        second
    }
}

impl Load {
    fn set_rate(&self, rate: u32) {
        self.rate.store(rate, Relaxed);
    }

    /// The next second, once all its requests have their answers.
    async fn next(&mut self) -> Second {
        let second = self.seconds.recv().await;
        second
            .expect("the load ended before the test saw what it waited for")
            .await
            .unwrap()
    }

    /// The next second of which `holds` is true.
    async fn until(&mut self, holds: impl Fn(&Second) -> bool) -> Second {
        loop {
            let second = self.next().await;
            println!("{second:?}");
            if holds(&second) {
                return second;
            }
        }
    }
}
