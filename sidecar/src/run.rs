//! The life of the process: start, serve, drain.

use std::{collections::BTreeSet, net::SocketAddr, path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use futures::FutureExt;
use hitlane_caches::managed::Member;
use hitlane_daemon::raise_file_limit;
use hitlane_xds::{Ca, ClientConfig};
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::args::Args;
use crate::downstream::unix::UnixSocket;
use crate::follow::Follower;
use crate::message::gateway::Gateway;
use crate::pool::options::Options;
use crate::proxy::Proxy;
use crate::{Agent, AgentOptions, Fallback, Reloader, admin, agent, downstream, signals};

/// Runs the sidecar until it is told to stop and has drained.
pub fn main(args: Args) -> Result<()> {
    ensure!(
        args.pool.len() == args.listen.len(),
        "give one --listen for each --pool"
    );
    for (index, pool) in args.pool.iter().enumerate() {
        ensure!(
            !args.pool[..index].contains(pool),
            "--pool {pool} is given twice"
        );
    }
    args.log_format.start(tracing::Level::INFO, false);
    raise_file_limit();

    let runtime = match args.threads.get() {
        1 => runtime::Builder::new_current_thread().enable_all().build(),
        threads => runtime::Builder::new_multi_thread()
            .worker_threads(threads)
            .enable_all()
            .build(),
    };
    let runtime = runtime.context("cannot start the runtime")?;
    let result = runtime.block_on(serve(args));
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

async fn serve(args: Args) -> Result<()> {
    let terminated = signals::terminated();
    let options = Options {
        zone: args.zone.clone().filter(|zone| !zone.is_empty()),
        gateway: args.gateway.then(|| Gateway {
            purge_from: args.purge_from.clone(),
            purge_token_file: args.purge_token_file.clone(),
        }),
        access_log: args.access_log,
        max_connections: args.max_connections,
        plain_io: args.plain_io,
        ..Options::default()
    };
    let config = client_config(&args, &options)?;
    let stop = CancellationToken::new();
    let listeners = TaskTracker::new();
    let (mut proxies, mut followers) = (Vec::new(), Vec::new());
    let fallback = Fallback {
        state_dir: args.state_dir.clone(),
        ..Fallback::default()
    };
    for (pool, &address) in args.pool.iter().zip(&args.listen) {
        let listener = bind(address, "--listen")?;
        let address = listener.local_addr()?;
        let socket = (args.socket_dir.as_deref())
            .map(|dir| bind_socket(dir, address.port()))
            .transpose()?;
        tracing::info!(%pool, %address, "listening");
        let proxy = Proxy::new(pool.clone(), options.clone());
        let given = args.settings.iter().find(|it| it.0 == *pool);
        let fallback = Fallback {
            seed_dir: args.managed.seed_dir.clone(),
            settings: given.map(|it| it.1.clone()),
            ..fallback.clone()
        };
        let follower = proxy.follow(config.clone(), fallback);
        let started = follower.started();
        let serve = downstream::listener::serve(proxy.0.clone(), listener, socket, stop.clone());
        listeners.spawn(started.then(|()| serve));
        followers.push(follower);
        proxies.push(proxy);
    }
    if let Some(address) = args.ext_proc {
        let listener = bind(address, "--ext-proc")?;
        tracing::info!(address = %listener.local_addr()?, "picking endpoints");
        listeners.spawn(crate::ext_proc::serve(
            listener,
            proxies.clone(),
            stop.clone(),
        ));
    }
    let reloader = reloader(&args).transpose();
    let reloader = reloader.context("--fill-config: cannot write the configuration")?;
    let agent = Agent::new(AgentOptions {
        reloader: reloader.clone(),
        index: args.fill_index.clone(),
        root: args.nginx_root.clone(),
    });
    let mut memberships = Vec::new();
    if let Some(address) = args.fill {
        let listener = bind(address, "--fill")?;
        tracing::info!(address = %listener.local_addr()?, "filling");
        let pools = BTreeSet::from_iter(args.fill_pool.iter().cloned());
        memberships.extend(pools.into_iter().map(|pool| agent.add(pool)));
        if let Some((reloader, pool)) = reloader.zip(memberships.first().cloned()) {
            tokio::spawn(agent::managed::run(
                pool,
                reloader,
                args.managed.pool_uid.clone(),
            ));
        } else if let Some(folder) = args.fill_config.clone() {
            let writer = agent::config::Writer::start(
                folder,
                listener.local_addr()?,
                args.nginx_config.clone(),
            );
            tokio::spawn(
                writer
                    .context("--fill-config: cannot write the configuration")?
                    .follow(),
            );
        }
        listeners.spawn(agent.clone().serve(listener, stop.clone()));
    }
    if let Some(address) = args.admin {
        let listener = bind(address, "--admin")?;
        tracing::info!(address = %listener.local_addr()?, "serving probes and metrics");
        // They are answered until the process ends.
        tokio::spawn(admin::serve(
            listener,
            proxies.clone(),
            agent,
            None,
            CancellationToken::new(),
        ));
    }
    // A pod can be both a client and a member of one pool.
    let as_agent = ClientConfig {
        client_id: format!("{}+fill", config.client_id),
        ..config.clone()
    };
    followers
        .extend((memberships.into_iter()).map(|it| it.follow(as_agent.clone(), fallback.clone())));

    terminated.await;
    tracing::info!("draining");
    proxies.iter().for_each(Proxy::begin_draining);
    tokio::time::sleep(args.drain_delay).await;
    stop.cancel();
    listeners.close();
    if tokio::time::timeout(args.drain_timeout, listeners.wait())
        .await
        .is_err()
    {
        tracing::warn!("--drain-timeout is over: cutting off the requests that remain");
    }
    let flushed = futures::future::join_all(proxies.iter().map(Proxy::flush));
    tokio::time::timeout(Duration::from_secs(1), flushed)
        .await
        .ok();
    futures::future::join_all(followers.into_iter().map(Follower::close)).await;
    Ok(())
}

fn reloader(args: &Args) -> Option<std::io::Result<Arc<Reloader>>> {
    let folder = args.fill_config.clone()?;
    let mut member = Member {
        engine: args.managed.engine?,
        listen: args.managed.cache_listen?,
        agent: agent::config::for_cache(args.fill?),
        secret: String::new(),
        folder: args.managed.cache_folder.clone()?,
        size: args.managed.cache_size?,
    };
    Some(agent::config::secret(&folder).map(|secret| {
        member.secret = secret;
        Arc::new(Reloader::new(folder, member))
    }))
}

fn client_config(args: &Args, options: &Options) -> Result<ClientConfig> {
    let id = args
        .client_id
        .clone()
        .unwrap_or_else(|| format!("sidecar-{:016x}", rand::random::<u64>()));
    let config = ClientConfig {
        zone: options.zone.clone(),
        ca: args
            .ca_file
            .clone()
            .map(Ca::File)
            .or_else(|| args.ca_pem.clone().map(Ca::Pem)),
        token_file: args.token_file.clone(),
        server_name: args.operator_name.clone(),
        ..ClientConfig::new(args.operator.clone(), id)
    };
    config.check()?;
    Ok(config)
}

fn bind_socket(dir: &Path, port: u16) -> Result<UnixSocket> {
    let path = dir.join(format!("{port}.sock"));
    UnixSocket::bind(&path)
        .with_context(|| format!("--socket-dir: cannot listen on {}", path.display()))
}

/// Listens on the `address` that `flag` gave. It must be called within a runtime.
pub fn bind(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    /// Room for a burst of connections while the thread is busy.
    const BACKLOG: u32 = 4096;
    let listen = || {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()?
        } else {
            TcpSocket::new_v6()?
        };
        socket.set_reuseaddr(true)?;
        // Loopback has nothing to congest, and BBR's pacing there adds half to the CPU of a large
        // answer. Linux always has Reno, and connections take it from their listener.
        #[cfg(target_os = "linux")]
        if address.ip().is_loopback() {
            rustix::net::sockopt::set_tcp_congestion(&socket, "reno").ok();
        }
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().with_context(|| format!("{flag}: cannot listen on {address}"))
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn answers_on_loopback_are_not_paced() {
        let listener = bind(([127, 0, 0, 1], 0).into(), "--listen").unwrap();
        let _client = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (socket, _) = listener.accept().await.unwrap();
        assert_eq!(
            rustix::net::sockopt::tcp_congestion(&socket).unwrap(),
            "reno"
        );
    }
}
