//! A proxy in this process, with a table that the test controls.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use hitlane_routing::{Report, Settings, Table, TrafficReport};
use hitlane_sidecar::{Options, Proxy};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::http2::{SendRequest, handshake};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio_util::sync::{CancellationToken, DropGuard};

mod member;
mod wire;

pub use hitlane_sidecar::Subscriber;
pub use hitlane_testkit::{members_at, new_table, until};
pub use member::{Dead, Member};
pub use wire::{HOST, Message, Wire};

/// Settings under which a key always goes to its owner, and a loaded machine trips no timeout.
pub fn plain() -> Settings {
    let mut settings = defaults();
    settings.hot.mode = hitlane_routing::settings::HotMode::Disabled;
    settings
}

/// The default settings, but that a loaded machine trips no timeout.
pub fn defaults() -> Settings {
    let mut settings = Settings::default();
    settings.timeouts.connect = Duration::from_secs(20);
    settings.timeouts.silence = Duration::from_secs(20);
    settings
}

pub fn table(addresses: &[SocketAddr], settings: &Settings) -> Arc<Table> {
    new_table(&members_at(addresses), settings.clone())
}

pub fn addresses(members: &[Member]) -> Vec<SocketAddr> {
    members.iter().map(|member| member.address).collect()
}

/// The value of the first series whose name and labels contain every one of `parts`.
pub fn metric(admin: SocketAddr, parts: &[&str]) -> f64 {
    let text = Wire::connect(admin).get("/metrics").text();
    let line = text
        .lines()
        .find(|line| !line.starts_with('#') && parts.iter().all(|part| line.contains(part)));
    line.unwrap_or_else(|| panic!("no {parts:?} in {text}"))
        .rsplit(' ')
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

/// Waits until a count has stopped growing.
pub fn until_still(what: &str, count: impl Fn() -> usize) {
    until(what, || {
        let before = count();
        std::thread::sleep(Duration::from_millis(300));
        count() == before
    });
}

thread_local! {
    /// Counts a test's proxies, to give each its own seed.
    static RIGS: std::cell::Cell<u64> = const { std::cell::Cell::new(0) };
}

pub struct Rig {
    pub proxy: Proxy,
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub runtime: Handle,
    /// Closes the listener, and drains.
    pub stop: CancellationToken,
    _running: DropGuard,
}

impl Rig {
    pub fn bare(options: Options) -> Self {
        // One thread, as the program has by default.
        let own = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap();
        let runtime = own.handle().clone();
        let stop = CancellationToken::new();
        let running = stop.clone().drop_guard();
        std::thread::spawn(move || own.block_on(stop.cancelled()));
        let seed = Some(RIGS.replace(RIGS.get() + 1));
        let proxy = Proxy::new(
            "assets".parse().unwrap(),
            Options {
                seed,
                plain_io: crate::PLAIN_IO,
                ..options
            },
        );
        // An operator that knows of no other member.
        proxy.hand_purges_to(|purges| std::future::ready(Ok(vec![Some(Vec::new()); purges.len()])));
        let [listener, admin_listener] =
            [(); 2].map(|()| runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap());
        let address = listener.local_addr().unwrap();
        let admin = admin_listener.local_addr().unwrap();
        let stop = CancellationToken::new();
        runtime.spawn(proxy.serve(listener, stop.clone()));
        runtime.spawn(hitlane_sidecar::admin::serve(
            admin_listener,
            vec![proxy.clone()],
            Default::default(),
            None,
            CancellationToken::new(),
        ));
        Self {
            proxy,
            address,
            admin,
            runtime,
            stop,
            _running: running,
        }
    }

    pub fn new(addresses: &[SocketAddr], settings: &Settings) -> Self {
        Self::with(Options::default(), table(addresses, settings))
    }

    pub fn with(options: Options, table: Arc<Table>) -> Self {
        let rig = Self::bare(options);
        rig.proxy.set_table(table).unwrap();
        rig
    }

    pub fn over(member: &Member) -> Self {
        Self::new(&[member.address], &plain())
    }

    pub fn pool(members: &[Member], settings: &Settings) -> Self {
        Self::new(&addresses(members), settings)
    }

    pub fn limited(max_connections: u32, member: &Member, settings: &Settings) -> Self {
        let options = Options {
            max_connections,
            ..Options::default()
        };
        Self::with(options, table(&[member.address], settings))
    }

    pub fn set_table(&self, table: Arc<Table>) {
        self.proxy.set_table(table).unwrap();
    }

    /// Lets this much time pass for the proxy's timers, at once.
    pub fn skip(&self, time: Duration) {
        let skipping = self.runtime.spawn(async move {
            tokio::time::pause();
            tokio::time::sleep(time).await;
            tokio::time::resume();
        });
        self.runtime.block_on(skipping).unwrap();
    }

    pub fn get(&self, path: &str) -> Message {
        self.connect().get(path)
    }

    pub fn ask(&self, method: &str, path: &str, more: &str) -> Message {
        self.connect().ask(method, path, more)
    }

    pub fn ask_raw(&self, request: impl AsRef<[u8]>) -> Message {
        self.connect().send(request).answer()
    }

    pub fn upload(&self, method: &str, path: &str, body: &str) -> Message {
        self.connect().upload(method, path, body)
    }

    pub fn connect(&self) -> Wire {
        Wire::connect(self.address)
    }

    /// Connects with HTTP/2. Use it within [`Self::runtime`].
    pub fn connect_h2(&self) -> SendRequest<Full<Bytes>> {
        self.runtime.block_on(async {
            let socket = TokioIo::new(TcpStream::connect(self.address).await.unwrap());
            let (sender, connection) = handshake(TokioExecutor::new(), socket).await.unwrap();
            tokio::spawn(connection);
            sender
        })
    }

    /// The start of the answer to a GET over HTTP/2.
    pub fn get_h2(
        &self,
        sender: &mut SendRequest<Full<Bytes>>,
    ) -> hyper::Result<http::Response<Incoming>> {
        let request = http::Request::get("http://example.test/").body(Full::default());
        self.runtime.block_on(sender.send_request(request.unwrap()))
    }

    /// The names of a path's candidates, in order.
    pub fn candidates(&self, path: &str) -> Vec<String> {
        let table = self.proxy.table().unwrap();
        let key = (table.key_rule()).key(HOST.as_bytes(), path, &http::HeaderMap::new());
        let candidates = table.candidates(key.content);
        candidates.map(|member| member.name.clone()).collect()
    }

    /// Paths whose first candidate is `member`.
    pub fn paths_of(&self, member: &str) -> impl Iterator<Item = String> {
        let paths = (0..100_000).map(|n| format!("/{n}"));
        paths.filter(move |path| self.candidates(path)[0] == member)
    }

    pub fn path_of(&self, member: &str) -> String {
        self.paths_of(member).next().unwrap()
    }

    /// A path whose copies stay off `stand_in`.
    pub fn path_with_stand_in(&self, owner: &str, stand_in: &str) -> String {
        let is_fit = |path: &String| self.candidates(path)[1] == stand_in;
        self.paths_of(owner).find(is_fit).unwrap()
    }

    /// Its traffic since the last report.
    pub fn traffic(&self) -> TrafficReport {
        match self.proxy.take_report() {
            Report::Traffic(traffic) => *traffic,
            other => panic!("{other:?}"),
        }
    }

    pub fn metric(&self, parts: &[&str]) -> f64 {
        metric(self.admin, parts)
    }

    pub fn ejections(&self) -> f64 {
        self.metric(&["ejections_total"])
    }
}
