//! A [`World`] in which requests take time: members have queues, zones are apart, and the origin is
//! slow. The strategies that follow load run in a closed loop here, through reports and tables.

use std::{collections::BTreeMap, time::Duration};

use hitlane_routing::{Key, RequestKind, exchange::AttemptId};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::SliceRandom};
use rand_distr::Exp1;

use super::pool::Call;
use crate::world::{Error, World};

/// What it takes to get an answer from one member, in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Station {
    /// The mean time that a request holds it. It serves one at a time, in order.
    pub service_time: f64,
    /// Added to every answer.
    pub delay: f64,
    free_at: f64,
}

/// The requests that were sent in one second, whenever they were answered.
#[derive(Clone, Debug, Default)]
pub struct Second {
    /// How many went to each cache.
    pub sent: Vec<f64>,
    /// The share that hit.
    pub hit_ratio: f64,
    /// The share that left their zone.
    pub cross_zone: f64,
    /// Their mean delay, in seconds.
    pub delay: f64,
}

/// An attempt whose response is on its way.
struct Pending {
    client: usize,
    key: Key,
    call: Call,
    id: AttemptId,
    hit: bool,
    delay: f64,
}

/// The world, and the time that things take in it.
pub struct Network {
    /// The pool, its operator and its clients.
    pub world: World,
    /// One for each of the world's caches.
    pub stations: Vec<Station>,
    /// The seconds added to a request that leaves its zone.
    pub cross_zone_rtt: f64,
    /// The seconds added to a miss.
    pub origin_time: f64,
    /// The answers on their way, by the microsecond that they arrive in and a serial number.
    pending: BTreeMap<(u64, u64), Pending>,
    serial: u64,
    now: f64,
    rng: Xoshiro256PlusPlus,
}

impl Network {
    /// Gives each of the world's caches the same service time.
    pub fn new(world: World, service_time: f64, seed: u64) -> Self {
        Self {
            stations: vec![
                Station {
                    service_time,
                    ..Station::default()
                };
                world.caches.len()
            ],
            world,
            cross_zone_rtt: 0.0,
            origin_time: 0.0,
            pending: BTreeMap::new(),
            serial: 0,
            now: 0.0,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    /// Sends each `(client, key)` at a random moment of the next second. Nobody waits for an answer
    /// before asking again, so an overloaded member's queue grows without end.
    pub fn second(
        &mut self,
        requests: impl IntoIterator<Item = (usize, Key)>,
    ) -> Result<Second, Error> {
        self.world.tick(Duration::from_secs(1))?;
        let mut requests: Vec<_> = requests.into_iter().collect();
        requests.shuffle(&mut self.rng);
        let mut times: Vec<f64> = requests
            .iter()
            .map(|_| self.now + self.rng.random::<f64>())
            .collect();
        times.sort_by(f64::total_cmp);

        let mut second = Second {
            sent: vec![0.0; self.stations.len()],
            ..Second::default()
        };
        let part = 1.0 / requests.len() as f64;
        for ((client, key), time) in requests.into_iter().zip(times) {
            self.deliver(time);
            let router = &mut self.world.routers[client];
            let call = Call::start(router, key, RequestKind::Read, (time * 1e3) as u64);
            let sent = call.and_then(|call| self.send(client, key, call, time));
            if let Some((cache, hit, crosses, delay)) = sent {
                second.sent[cache] += 1.0;
                second.hit_ratio += part * f64::from(hit);
                second.cross_zone += part * f64::from(crosses);
                second.delay += part * delay;
            }
        }
        self.now += 1.0;
        self.deliver(self.now);
        Ok(second)
    }

    /// Makes a call's next attempt, if it has one.
    fn send(
        &mut self,
        client: usize,
        key: Key,
        mut call: Call,
        time: f64,
    ) -> Option<(usize, bool, bool, f64)> {
        let router = &self.world.routers[client];
        let (id, position) = call.next_attempt(router.table())?;
        let member = &router.table().members()[position];
        let place = self
            .world
            .caches
            .iter()
            .position(|cache| cache.spec.name == member.name)?;
        let hit = self.world.caches[place].store.request(key.object, 1);
        let crosses = member.zone.as_deref() != router.zone();

        let station = self.stations.get_mut(place)?;
        station.free_at =
            station.free_at.max(time) + station.service_time * self.rng.sample::<f64, _>(Exp1);
        let travel = self.cross_zone_rtt * f64::from(crosses) + self.origin_time * f64::from(!hit);
        let delay = station.free_at - time + station.delay + travel;
        self.serial += 1;
        self.pending.insert(
            (((time + delay) * 1e6) as u64, self.serial),
            Pending {
                client,
                key,
                call,
                id,
                hit,
                delay,
            },
        );
        Some((place, hit, crosses, delay))
    }

    fn deliver(&mut self, until: f64) {
        while let Some(next) = self
            .pending
            .first_entry()
            .filter(|next| next.key().0 as f64 <= until * 1e6)
        {
            let ((micros, _), mut due) = next.remove_entry();
            let router = &mut self.world.routers[due.client];
            let delay = Duration::from_secs_f64(due.delay);
            (due.call).respond(router, due.id, due.hit, delay, micros / 1000);
            // A copy that may be of another version is asked of its owner.
            self.send(due.client, due.key, due.call, micros as f64 / 1e6);
        }
    }
}
