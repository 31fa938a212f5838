//! Finds out how a cache is set up, and has it store a test object to show that it fills.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hitlane_routing::Phase;
use hitlane_routing::fill::gate::PEER_WAIT;
use hitlane_routing::fill::{Ability, Problem, RequestHead, Url};
use tokio::time::{sleep, timeout};

use super::cache::{Cache, Engine, Purpose, Served, Setup, now};
use super::misses::CHECK;
use super::pool::PoolAgent;
use super::ticket::{self, Took};
use super::upkeep;

/// A cache that is starting is looked for this often. Varnish, too, tries no connection to an agent for this
/// long after one was refused.
const TICK: Duration = Duration::from_millis(300);

/// An unconfigured cache passes each greeting to its origin, so they are no more frequent than this.
const RECHECK: Duration = Duration::from_secs(5);

/// nginx's `auth_request` runs for a test object, and a location with no include passes it to the origin.
const NGINX_STORES_AGAIN: Duration = Duration::from_secs(60);

struct Checker {
    pool: Arc<PoolAgent>,
    cache: Arc<Cache>,
    /// For Varnish, one object serves every check, and shows by its absence that all are gone.
    name: String,
    /// The setup that was last tested, when, and whether there were samples to test it with.
    tested: Option<(Arc<Setup>, Instant, bool, Ability)>,
}

pub(super) async fn run(pool: Arc<PoolAgent>, cache: Arc<Cache>) {
    let mut this = Checker {
        pool,
        cache,
        name: format!("{CHECK}{:016x}", rand::random::<u64>()),
        tested: None,
    };
    let mut was_unable = false;
    loop {
        let ability = this.check().await;
        let is_unable = matches!(ability, Some(Ability::Unable(_)));
        if ability.is_some() && !is_unable {
            *this.cache.checked.lock() = Some(Instant::now());
        }
        // The first failure may be that of a cache which has just started.
        let ability = ability.filter(|_| !is_unable || std::mem::replace(&mut was_unable, true));
        was_unable &= is_unable;
        let Checker { pool, cache, .. } = &this;
        let (name, pool) = (&cache.name, &pool.name);
        match ability.filter(|&it| std::mem::replace(&mut *cache.ability.lock(), it) != it) {
            Some(Ability::Proven) => tracing::info!(%pool, "member {name} can fill"),
            Some(Ability::Unable(problem)) => {
                tracing::warn!(%pool, "member {name} cannot fill: {problem}")
            }
            _ => {}
        }
        sleep(TICK).await;
        if ability.is_some() {
            this.wait().await;
        } else {
            this.tested = None;
        }
    }
}

impl Checker {
    /// Ends early if the member goes down or comes up.
    async fn wait(&self) {
        let is_down = || {
            self.pool
                .member(self.cache.id)
                .map(|it| it.phase == Phase::Down)
        };
        let (was_down, started) = (is_down(), Instant::now());
        while started.elapsed() < RECHECK && is_down() == was_down {
            if timeout(TICK, self.cache.recheck.notified()).await.is_ok() && !self.cache.is_unable()
            {
                return;
            }
        }
    }

    /// `None` while the cache does not respond.
    async fn check(&mut self) -> Option<Ability> {
        let test = RequestHead::of(&Url::new(
            b"hitlane.invalid",
            format!("/.well-known/{}", self.name).as_bytes(),
        ));
        if !self.greet(&test).await? {
            let mut is_greeted = false;
            // The default server may be another.
            for sample in self.samples().await {
                is_greeted = is_greeted || self.greet(&sample.for_target(test.target())).await?;
            }
            if !is_greeted {
                *self.cache.setup.lock() = None;
                return Some(Ability::Unable(Problem::Unconfigured));
            }
        }
        let setup = self.cache.setup()?;
        match &setup.engine {
            Engine::Varnish => self.test_varnish(&test).await,
            Engine::Nginx(None) => Some(Ability::Unable(Problem::NoKey)),
            Engine::Nginx(Some(nginx)) => {
                if self.tested.take_if(|it| it.0 != setup).is_some() {
                    *self.cache.misfit.lock() = None;
                }
                if upkeep::open_folder(&self.pool, &self.cache, nginx)
                    .await
                    .is_none()
                {
                    return Some(Ability::Unable(Problem::NoFolder));
                }
                let ability = self.test_nginx(setup.clone(), test).await?;
                Some(self.cache.misfit.lock().map_or(ability, Ability::Unable))
            }
        }
    }

    async fn greet(&self, request: &RequestHead) -> Option<bool> {
        let outcome = ticket::ask(&self.cache, request, Purpose::Hello).await;
        match outcome {
            Some(outcome) => Some(!matches!(outcome.served, Served::NotAsked)),
            // A server can close the connection on a Host that it does not know.
            None => self
                .cache
                .upstream
                .ping(PEER_WAIT)
                .await
                .ok()
                .map(|()| false),
        }
    }

    /// Requests that the caches are known to store, from this member or another.
    async fn samples(&self) -> Vec<RequestHead> {
        const MAX_ASKED: usize = 4;
        let Some(view) = self.pool.view() else {
            return Vec::new();
        };
        let others = view
            .table
            .line()
            .holders()
            .iter()
            .map(|it| view.table.id(it.member));
        let agents: Vec<_> = [self.cache.id]
            .into_iter()
            .chain(others)
            .take(MAX_ASKED)
            .filter_map(|it| view.agent(it))
            .collect();
        for agent in agents {
            match agent.call::<Vec<_>>("samples", &(), PEER_WAIT).await {
                Ok(samples) if !samples.is_empty() => return samples,
                _ => {}
            }
        }
        Vec::new()
    }

    async fn unable_if_up(&self, problem: Problem) -> Option<Ability> {
        self.cache.upstream.ping(PEER_WAIT).await.ok()?;
        Some(Ability::Unable(problem))
    }

    async fn test_varnish(&self, test: &RequestHead) -> Option<Ability> {
        let mut took = ticket::one(&self.cache, test, Purpose::Check).await;
        if let Took::Stored(..) = took {
            self.cache.emptied.store(now(), Relaxed);
            took = ticket::one(&self.cache, test, Purpose::Check).await;
        }
        Some(match took {
            Took::Held(_) => Ability::Proven,
            Took::Failed => self.unable_if_up(Problem::NotStored).await?,
            _ => Ability::Unable(Problem::NotStored),
        })
    }

    async fn test_nginx(&mut self, setup: Arc<Setup>, test: RequestHead) -> Option<Ability> {
        let mut samples = None;
        if let Some((_, _, had_samples, ability)) = self
            .tested
            .as_ref()
            .filter(|it| it.1.elapsed() < NGINX_STORES_AGAIN)
        {
            if *ability == Ability::Unproven && self.cache.has_filled.load(Relaxed) {
                return Some(Ability::Proven);
            } else if *ability == Ability::Proven
                || *had_samples
                || samples.insert(self.samples().await).is_empty()
            {
                return Some(*ability);
            }
        }
        self.cache.has_filled.store(false, Relaxed);
        let mut ability = self.store(&test).await?;
        let samples = match samples {
            None if ability != Ability::Proven => self.samples().await,
            samples => samples.unwrap_or_default(),
        };
        // Only some locations may cache, so these look like real requests.
        for sample in &samples {
            let target = sample.target();
            let path = target.split(|&byte| byte == b'?').next()?;
            let (folder, file) =
                target.split_at(memchr::memrchr(b'/', path).map_or(0, |at| at + 1));
            let name = self.name.as_bytes();
            for target in [[path, b"?", name].concat(), [folder, name, file].concat()] {
                if ability != Ability::Proven {
                    let next = self.store(&sample.for_target(&target)).await?;
                    ability = if next == Ability::Unable(Problem::NoLocation) {
                        ability
                    } else {
                        next
                    };
                }
            }
        }
        if ability == Ability::Unproven && *self.cache.ability.lock() == Ability::Proven {
            ability = Ability::Proven;
        }
        self.tested = Some((setup, Instant::now(), !samples.is_empty(), ability));
        Some(ability)
    }

    async fn store(&self, request: &RequestHead) -> Option<Ability> {
        Some(
            match ticket::one(&self.cache, request, Purpose::Check).await {
                Took::Stored(..) => {
                    let started = Instant::now();
                    while !self.cache.has_filled.load(Relaxed) && started.elapsed() < 3 * PEER_WAIT
                    {
                        sleep(Duration::from_millis(10)).await;
                    }
                    match self.cache.has_filled.load(Relaxed) {
                        true => Ability::Proven,
                        false => Ability::Unable(Problem::NotStored),
                    }
                }
                Took::Refused(status) if matches!(status.as_u16(), 401 | 403) => Ability::Unproven,
                Took::Failed => self.unable_if_up(Problem::NoLocation).await?,
                _ => Ability::Unable(Problem::NoLocation),
            },
        )
    }
}
