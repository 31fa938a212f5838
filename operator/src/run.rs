//! Starts a replica's tasks, and ends them in order.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, bail};
use hitlane_daemon::raise_file_limit;
use hitlane_xds::{Ca, ClientConfig};
use kube::Api;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::auth::Authenticator;
use crate::certs::{Certificates, Renewer};
use crate::cluster::Cluster;
use crate::config::{Config, NAME};
use crate::counters::Counters;
use crate::dns::Dns;
use crate::events::Events;
use crate::host::Host;
use crate::lease::{Election, Role};
use crate::operator::Operator;
use crate::{api, listen, pool, web};

const MAX_HTTP_CONNECTIONS: usize = 512;
/// How long requests in flight get once the listeners have closed.
const DRAIN_DEADLINE: Duration = Duration::from_secs(10);

/// Runs the operator until SIGTERM.
pub fn run(config: Config) -> anyhow::Result<()> {
    config.log_format.start(config.log_level, true);
    raise_file_limit();
    // Each thread costs an allocator's arena, and a large node has no more work for the operator.
    let threads = std::thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 4));
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(threads)
        .enable_all()
        .build()?;
    runtime.block_on(serve(Arc::new(config)))
}

async fn serve(config: Arc<Config>) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let client = api::client()
        .await
        .context("cannot find the Kubernetes API server")?;
    let cluster = Arc::<Cluster>::default();
    let counters = Arc::<Counters>::default();
    let host = Arc::new(Host {
        config: config.clone(),
        cluster: cluster.clone(),
        counters: counters.clone(),
        authenticator: Authenticator::new(client.clone()),
    });
    let (set_role, role) = watch::channel(Role::Follower(None));
    let operator = Arc::new(Operator {
        config: config.clone(),
        cluster: cluster.clone(),
        certificates: Arc::<Certificates>::default(),
        counters: counters.clone(),
        xds: hitlane_xds::Server::new(host.clone()),
        role: role.clone(),
    });

    let resign = CancellationToken::new();
    let stop = CancellationToken::new();
    let mut servers = listeners(&operator, &stop).await?;
    let leases = Api::namespaced(client.clone(), &config.namespace);
    let address = SocketAddr::new(config.pod_ip, config.xds_port);
    let election = Election::new(leases, NAME, &config.pod_name, address);
    servers.spawn(election.run(set_role, resign.clone()));

    let mut endless = JoinSet::new();
    let renewer = Renewer::new(
        client.clone(),
        config.clone(),
        operator.certificates.clone(),
    );
    endless.spawn(renewer.run(role.clone(), counters.clone()));
    let events = Events::start(client.clone(), config.pod_name.clone());
    endless.spawn(pool::leader::lead(
        pool::context::Context {
            config: config.clone(),
            certificates: operator.certificates.clone(),
            client: client.clone(),
            cluster,
            counters,
            events,
            secrets: Api::namespaced(client.clone(), &config.namespace),
        },
        role,
    ));
    endless.spawn(tend(operator.clone(), host));
    if config.managed {
        let (operator, client) = (operator.clone(), client.clone());
        endless.spawn(
            async move { (operator.cluster.made.mirror(&client, &operator.counters)).await },
        );
    }
    let watching = operator.clone();
    endless.spawn(async move {
        watching
            .cluster
            .watch(
                client,
                &watching.config.namespace,
                &watching.counters,
                &watching.certificates,
                &watching.xds,
            )
            .await
    });
    tracing::info!(version = env!("CARGO_PKG_VERSION"), "started");

    // A replica with a dead task would serve stale tables and look healthy. A restart is safer.
    tokio::select! {
        _ = terminate.recv() => {}
        _ = tokio::signal::ctrl_c() => {}
        ended = endless.join_next() => bail!("a task ended: {ended:?}"),
        ended = servers.join_next() => bail!("a server ended: {ended:?}"),
    }
    tracing::info!("stopping");
    resign.cancel();
    tokio::time::sleep(config.shutdown_delay).await;
    stop.cancel();
    operator.xds.close();
    let _ = tokio::time::timeout(DRAIN_DEADLINE, servers.join_all()).await;
    Ok(())
}

async fn listeners(
    operator: &Arc<Operator>,
    stop: &CancellationToken,
) -> anyhow::Result<JoinSet<()>> {
    let config = &operator.config;
    let mut servers = JoinSet::new();

    let shared = operator.clone();
    let until = stop.clone();
    let admin = move |stream| web::serve(stream, shared.clone(), until.clone(), web::admin);
    let listener = listen::bind(config.admin_port).await?;
    servers.spawn(listen::serve(
        listener,
        Some(MAX_HTTP_CONNECTIONS),
        stop.clone(),
        admin,
    ));

    let shared = operator.clone();
    let until = stop.clone();
    let tls = operator.certificates.acceptor(&["http/1.1"])?;
    let webhook = move |stream| {
        let handshake = listen::handshake(tls.clone(), stream);
        let shared = shared.clone();
        let until = until.clone();
        async move {
            if let Some(stream) = handshake.await {
                web::serve(stream, shared, until, web::webhook).await;
            }
        }
    };
    let listener = listen::bind(config.webhook_port).await?;
    servers.spawn(listen::serve(
        listener,
        Some(MAX_HTTP_CONNECTIONS),
        stop.clone(),
        webhook,
    ));

    let server = operator.xds.clone();
    let tls = operator.certificates.acceptor(&["h2"])?;
    let xds = move |stream| {
        let handshake = Box::pin(listen::handshake(tls.clone(), stream));
        let server = server.clone();
        async move { server.serve_after(handshake).await }
    };
    let listener = listen::bind(config.xds_port).await?;
    // The server has its own limit, and its oldest connections are the ones to keep.
    servers.spawn(listen::serve(listener, None, stop.clone(), xds));

    if let Some(port) = config.dns_port {
        // The pod's own address, so that an answer over UDP comes from where the question went.
        let address = SocketAddr::new(config.pod_ip, port);
        let dns = Dns::bind(address, &config.dns_suffix, operator.xds.clone()).await?;
        servers.spawn(dns.run(stop.clone()));
    }
    Ok(servers)
}

/// Points the relay at the current leader, and frees old token reviews.
async fn tend(operator: Arc<Operator>, host: Arc<Host>) {
    let config = &operator.config;
    let mut role = operator.role.clone();
    loop {
        let leader = match *role.borrow_and_update() {
            Role::Follower(leader) => leader,
            Role::Leader => None,
        };
        let relay =
            leader
                .zip(operator.certificates.current())
                .and_then(|(leader, credentials)| {
                    let url = format!("https://{leader}").parse().ok()?;
                    let mut relay = ClientConfig::new(url, config.pod_name.clone());
                    relay.ca = Some(Ca::Pem(credentials.bundle.clone()));
                    relay.token_file = Some(config.token_file.clone());
                    relay.server_name = Some(config.host());
                    Some(relay)
                });
        operator.xds.relay_to(relay);
        host.authenticator.sweep();
        tokio::select! {
            Ok(()) = role.changed() => {}
            () = tokio::time::sleep(Duration::from_secs(1)) => {}
        }
    }
}
