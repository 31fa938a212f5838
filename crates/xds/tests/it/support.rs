//! Tables, a host that records what it is told, and ways to wait.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use hitlane_routing::{PoolName, Report, Settings, Table, TableSpec, TrafficReport};
use hitlane_testkit::{counts, members_at, new_table, traffic};
use hitlane_xds::{
    ClientConfig, ClientState, Denied, Grant, Host, Server, ServerStats, Subscription,
};
use tempfile::NamedTempFile;
use tokio::{net::TcpListener, sync::watch};
use tokio_util::sync::CancellationToken;

pub use hitlane_testkit::{PATIENCE, eventually};

pub fn pool() -> PoolName {
    "shop/assets".parse().unwrap()
}

pub fn spec(members: u16) -> TableSpec {
    let addresses: Vec<_> = (1..=members)
        .map(|port| ([127, 0, 0, 1], port).into())
        .collect();
    let mut spec = new_table(&members_at(&addresses), Settings::default())
        .spec()
        .clone();
    spec.pool = pool();
    spec
}

pub fn table(members: u16) -> Arc<Table> {
    Arc::new(Table::new(spec(members)).unwrap())
}

pub fn report(requests: u64) -> Report {
    traffic([("m0", counts(requests, 0))]).into()
}

/// What a host has been told.
#[derive(Default)]
pub struct Heard {
    pub tokens: Vec<Option<String>>,
    pub reports: BTreeMap<String, Vec<Report>>,
    pub left: Vec<String>,
}

type Policy = Box<dyn Fn(Option<&str>) -> Result<Grant, Denied> + Send>;

pub struct Recorder {
    pub heard: watch::Sender<Heard>,
    policy: Mutex<Policy>,
}

impl Recorder {
    pub fn decide(&self, policy: impl Fn(Option<&str>) -> Result<Grant, Denied> + Send + 'static) {
        *self.policy.lock().unwrap() = Box::new(policy);
    }

    /// Lets everyone in under this identity.
    pub fn identify(&self, identity: &'static str) {
        self.decide(move |_| {
            Ok(Grant {
                identity: Some(identity.into()),
                ..Grant::default()
            })
        });
    }

    pub async fn until_reports(&self, client: &str, condition: impl Fn(&[Report]) -> bool) {
        let holds = |heard: &Heard| heard.reports.get(client).is_some_and(|it| condition(it));
        self.until(holds).await;
    }

    pub async fn until(&self, condition: impl FnMut(&Heard) -> bool) {
        let mut heard = self.heard.subscribe();
        tokio::time::timeout(PATIENCE, heard.wait_for(condition))
            .await
            .unwrap()
            .unwrap();
    }
}

impl Host for Recorder {
    async fn authorize(&self, token: Option<&str>, _: &PoolName) -> Result<Grant, Denied> {
        self.heard
            .send_modify(|heard| heard.tokens.push(token.map(Into::into)));
        self.policy.lock().unwrap()(token)
    }

    async fn authorize_relay(&self, token: Option<&str>) -> Result<(), Denied> {
        (token == Some("replica"))
            .then_some(())
            .ok_or(Denied::Forbidden("not a replica".into()))
    }

    fn report(&self, from: &PoolName, client: &str, report: Report) {
        assert_eq!(*from, pool());
        self.heard
            .send_modify(|heard| heard.reports.entry(client.into()).or_default().push(report));
    }

    fn disconnected(&self, _: &PoolName, client: &str) {
        self.heard
            .send_modify(|heard| heard.left.push(client.into()));
    }
}

/// A server that is not listening yet, and lets everyone in.
pub fn server() -> (Server, Arc<Recorder>) {
    let policy: Policy = Box::new(|_| Ok(Grant::default()));
    let host = Arc::new(Recorder {
        heard: watch::Sender::default(),
        policy: Mutex::new(policy),
    });
    (Server::new(host.clone()), host)
}

pub async fn listener() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

pub fn config(address: SocketAddr, id: &str) -> ClientConfig {
    ClientConfig::new(format!("http://{address}").parse().unwrap(), id)
}

pub async fn serve(server: &Server) -> SocketAddr {
    let (listener, address) = listener().await;
    let server = server.clone();
    tokio::spawn(async move { server.serve_tcp(listener, CancellationToken::new()).await });
    address
}

pub fn idle(config: ClientConfig) -> Subscription {
    hitlane_xds::subscribe(config, pool(), || TrafficReport::default().into())
}

pub async fn until(
    client: &Subscription,
    condition: impl FnMut(&ClientState) -> bool,
) -> ClientState {
    let mut state = client.watch();
    let reached = tokio::time::timeout(PATIENCE, state.wait_for(condition)).await;
    let problem = client.watch().borrow().problem.clone();
    assert!(reached.is_ok(), "the client's problem: {problem:?}");
    reached.unwrap().unwrap().clone()
}

pub async fn until_members(client: &Subscription, members: usize) -> ClientState {
    until(client, |state| {
        state
            .table
            .as_ref()
            .is_some_and(|t| t.members().len() == members)
    })
    .await
}

pub async fn until_problem(client: &Subscription, text: &str) -> ClientState {
    until(client, |state| {
        state
            .problem
            .as_ref()
            .is_some_and(|problem| problem.contains(text))
    })
    .await
}

/// Waits until the server's counters say so.
pub async fn until_stats(server: &Server, condition: impl Fn(ServerStats) -> bool) {
    eventually("the server has counted it", async || {
        condition(server.stats())
    })
    .await;
}

/// Gives `config` a token, in a file that can be changed.
pub fn with_token(mut config: ClientConfig, token: &str) -> (ClientConfig, NamedTempFile) {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, token).unwrap();
    config.token_file = Some(file.path().into());
    (config, file)
}
