//! Starts and ends one pool's tasks as its members come and go.

use std::collections::{BTreeMap, HashMap};
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hitlane_routing::fill::gate::PEER_WAIT;
use hitlane_routing::{Address, Key, MemberId};
use hitlane_upstream::Upstream;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use super::cache::{Cache, now};
use super::index::Index;
use super::peer::Peer;
use super::pool::{PoolAgent, View};
use super::{announce, checks, transfer, upkeep};

/// A name that is not this machine's is looked up again after this long.
const RESOLVE_AGAIN: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Tasks {
    /// Whether each address is that of a cache beside the agent, and when that was found.
    addresses: HashMap<Address, (bool, Instant)>,
    caches: HashMap<String, (Arc<Cache>, JoinSet<()>)>,
    announcers: HashMap<String, AbortOnDropHandle<()>>,
}

impl Tasks {
    /// `listener` is where the agent listens.
    pub(super) async fn follow(
        &mut self,
        pool: &Arc<PoolAgent>,
        listener: SocketAddr,
    ) -> Option<()> {
        let view = pool.view()?;
        view.upstreams.sweep();
        let table = &view.table;
        let serves_all = table
            .settings()
            .fill
            .as_ref()
            .is_some_and(|it| it.agent.is_some());
        let mut known = std::mem::take(&mut self.addresses);
        let mut beside = BTreeMap::new();
        for (index, member) in (0..).zip(&view.upstreams.members) {
            let address = member.address();
            let is_current = |it: &(bool, Instant)| it.0 || it.1.elapsed() < RESOLVE_AGAIN;
            let found = match known.remove(address).filter(is_current) {
                Some(found) => found,
                None => (
                    is_beside(member, listener, serves_all).await,
                    Instant::now(),
                ),
            };
            self.addresses.insert(address.clone(), found);
            if found.0 {
                beside.insert(
                    member.name.clone(),
                    self.cache(pool, &view, table.id(index), member).await,
                );
            }
        }
        self.caches
            .retain(|name, _| beside.get(name).is_some_and(Option::is_some));
        *pool.beside.lock() = beside;

        let present = table.members().iter().map(|it| &it.name);
        let names = present
            .chain(&table.spec().records.purges.absent)
            .filter(|_| view.fill.is_some());
        let mut running = std::mem::take(&mut self.announcers);
        for name in names {
            let task = running.remove(name).unwrap_or_else(|| {
                let peer = Arc::new(Peer::starting_at(pool.log.lock().start_for_newcomer(now())));
                pool.peers.lock().insert(name.clone(), peer.clone());
                AbortOnDropHandle::new(tokio::spawn(announce::run(
                    pool.clone(),
                    name.clone(),
                    peer,
                )))
            });
            self.announcers.entry(name.clone()).or_insert(task);
        }
        pool.peers
            .lock()
            .retain(|name, _| self.announcers.contains_key(name));
        Some(())
    }

    async fn cache(
        &mut self,
        pool: &Arc<PoolAgent>,
        view: &View,
        id: MemberId,
        member: &Arc<Upstream>,
    ) -> Option<Arc<Cache>> {
        view.fill.as_ref()?;
        if let Some((cache, _)) = self
            .caches
            .get(&member.name)
            .filter(|it| Arc::ptr_eq(&it.0.upstream, member))
        {
            return Some(cache.clone());
        }
        // The one before must let go of its file.
        pool.beside.lock().remove(&member.name);
        if let Some((_, mut tasks)) = self.caches.remove(&member.name) {
            tasks.shutdown().await;
        }
        let name =
            Key::of_name(format!("{} {} {}", pool.name, member.name, member.address()).as_bytes());
        let path = (pool.options.index.as_ref())
            .map(|it| it.join(format!("{:016x}.sqlite", name.content)));
        let was_away = path.as_ref().is_some_and(|it| it.exists());
        let index = tokio::task::spawn_blocking(move || Index::open(path.as_deref()))
            .await
            .ok()?
            .ok()?;
        let cache = Arc::new(Cache::new(id, member.clone(), index, was_away));
        let mut tasks = JoinSet::new();
        tasks.spawn(checks::run(pool.clone(), cache.clone()));
        tasks.spawn(transfer::run(pool.clone(), cache.clone()));
        tasks.spawn(upkeep::follow_folder(cache.clone()));
        tasks.spawn(upkeep::trim(cache.clone()));
        self.caches
            .insert(member.name.clone(), (cache.clone(), tasks));
        Some(cache)
    }
}

/// An agent that listens on one address serves the members there, unless it is to serve the whole machine.
async fn is_beside(member: &Upstream, listener: SocketAddr, serves_all: bool) -> bool {
    let is_own = |it: &SocketAddr| match serves_all || listener.ip().is_unspecified() {
        true => UdpSocket::bind((it.ip(), 0)).is_ok(),
        false => it.ip() == listener.ip(),
    };
    member
        .resolve(PEER_WAIT)
        .await
        .is_ok_and(|all| all.iter().any(is_own))
}
