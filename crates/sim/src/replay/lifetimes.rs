//! Works out objects' lifetimes from the hits and misses in a log.
//!
//! Behind round robin over N caches, each miss puts an object in one more of them. So if it lives for T,
//! a request hits with the chance k/N, where k are its misses within the last T. That gives each object
//! a likelihood for every T. One with few requests says little, and leans on the lifetimes of URLs like
//! it, whose mix is found by expectation-maximisation.

use std::collections::HashMap;

use hitlane_logs::Logged;
use hitlane_routing::Millis;
use lru::LruCache;

use super::request::Request;

/// URLs are alike if they fall in the same of so many classes.
const CLASSES: usize = 256;

/// The chance of a hit or a miss that the model rules out.
const NOISE: f64 = 0.02;

const ROUNDS: usize = 60;

/// The mix in the whole log counts as so many objects of each class.
const PRIOR_OBJECTS: f64 = 10.0;

pub(super) struct Lifetimes {
    /// From 0 to for ever, each about 1.4 times the last.
    choices: Vec<Millis>,
    /// By class, the share of each choice.
    mixes: Vec<Vec<f64>>,
    known: HashMap<u64, Millis>,
}

/// A request of the sample, and the time for which an unused object then stayed in a cache.
type Seen<'a> = (&'a Request, Millis);

impl Lifetimes {
    /// From the start of a log, which `servers` caches of `capacity` each have written.
    pub fn estimate(sample: &[Request], servers: usize, capacity: u64) -> Self {
        let span = sample.last().map_or(0, |last| last.at);
        let steps = (0..24).flat_map(|power| [1000 << power, 1500 << power]);
        let steps = steps.filter(|&step| step < span && step != 1500);
        let choices: Vec<_> = [0].into_iter().chain(steps).chain([Millis::MAX]).collect();

        let mut seen = with_residence(sample, servers, capacity);
        seen.sort_by_key(|(request, _)| request.object.id);
        let objects = || seen.chunk_by(|a, b| a.0.object.id == b.0.object.id);
        let first_hits = objects().filter(|it| it[0].0.logged == Some(Logged::Hit));
        let warmth = first_hits.count() as f64 / objects().count().max(1) as f64;
        let likelihoods: Vec<_> = (objects().filter(|it| it.len() > 1))
            .map(|it| (it[0].0, likelihoods(it, &choices, servers, warmth)))
            .collect();

        let mut lifetimes = Self {
            mixes: mixes(&likelihoods, choices.len()),
            known: HashMap::new(),
            choices,
        };
        for (request, likelihoods) in likelihoods {
            let weights = weights(&lifetimes.mixes[usize::from(request.class)], &likelihoods);
            let lifetime = lifetimes.draw(request, weights);
            lifetimes.known.insert(request.object.id, lifetime);
        }
        lifetimes
    }

    pub fn of(&self, request: &Request) -> Millis {
        let known = self.known.get(&request.object.id).copied();
        known.unwrap_or_else(|| {
            self.draw(
                request,
                self.mixes[usize::from(request.class)].iter().copied(),
            )
        })
    }

    /// The object's hash draws, so that it has the same lifetime each time.
    fn draw(&self, request: &Request, weights: impl Iterator<Item = f64>) -> Millis {
        let mut left = (request.object.id >> 11) as f64 / (1u64 << 53) as f64;
        let mut choices = self.choices.iter().zip(weights);
        let chosen = choices.find(|(_, weight)| {
            left -= weight;
            left < 0.0
        });
        chosen.map_or(Millis::MAX, |(lifetime, _)| *lifetime)
    }
}

/// A miss for want of room is no sign of a short life. So one of the caches is simulated, to see how
/// long an unused object stays.
fn with_residence(sample: &[Request], servers: usize, capacity: u64) -> Vec<Seen<'_>> {
    let mut cache = LruCache::unbounded();
    let mut used = 0u64;
    let mut residence = Millis::MAX;
    let judged = sample
        .iter()
        .filter(|it| it.object.lifetime > 0 && it.logged.is_some());
    let seen = judged.enumerate().map(|(turn, request)| {
        let cost = request.object.cost.max(1);
        if turn % servers == 0 && cost <= capacity {
            let before = cache.put(request.object.id, (cost, request.at));
            used += cost - before.map_or(0, |(cost, _)| cost);
            while used > capacity
                && let Some((_, (freed, last))) = cache.pop_lru()
            {
                used -= freed;
                residence = request.at - last;
            }
        }
        (request, residence)
    });
    seen.collect()
}

/// Of one object's hits and misses, for each lifetime, over the highest. `warmth` is the chance that a
/// cache has an object from before the log began.
fn likelihoods(requests: &[Seen<'_>], choices: &[Millis], servers: usize, warmth: f64) -> Vec<f32> {
    let mut logs = vec![0.0; choices.len()];
    let mut misses = Vec::<Millis>::new();
    for (place, &(request, residence)) in requests.iter().enumerate() {
        let now = request.at;
        let is_hit = request.logged == Some(Logged::Hit);
        let earlier = requests[..place].iter().rev().take(servers);
        let kept = earlier
            .take_while(|(it, _)| now - it.at <= residence)
            .count();
        for (log, &lifetime) in logs.iter_mut().zip(choices) {
            let fresh = misses.len() - misses.partition_point(|at| now - at >= lifetime);
            let held = fresh.min(kept) as f64 / servers as f64;
            let from_before = if now < lifetime { warmth } else { 0.0 };
            let chance = (held + (1.0 - held) * from_before).clamp(NOISE, 1.0 - NOISE);
            *log += if is_hit { chance } else { 1.0 - chance }.ln();
        }
        misses.extend((!is_hit).then_some(now));
    }
    let highest = logs.iter().copied().fold(f64::MIN, f64::max);
    logs.iter()
        .map(|log| (log - highest).exp() as f32)
        .collect()
}

/// An object's chance of each lifetime.
fn weights(mix: &[f64], likelihoods: &[f32]) -> impl Iterator<Item = f64> {
    let each = (mix.iter().zip(likelihoods)).map(|(share, it)| share * f64::from(*it));
    let sum = each.clone().sum::<f64>().max(f64::MIN_POSITIVE);
    each.map(move |weight| weight / sum)
}

fn mixes(objects: &[(&Request, Vec<f32>)], choices: usize) -> Vec<Vec<f64>> {
    let even = 1.0 / choices as f64;
    let mut mixes = vec![vec![even; choices]; CLASSES];
    for _ in 0..ROUNDS {
        let mut counts = vec![vec![0.0; choices]; CLASSES];
        let mut all = vec![even; choices];
        for (request, likelihoods) in objects {
            let class = usize::from(request.class);
            for (choice, weight) in weights(&mixes[class], likelihoods).enumerate() {
                counts[class][choice] += weight;
                all[choice] += weight;
            }
        }
        let share = PRIOR_OBJECTS / (objects.len() + 1) as f64;
        for (mix, counts) in mixes.iter_mut().zip(counts) {
            let sum = counts.iter().sum::<f64>() + PRIOR_OBJECTS;
            *mix = (counts.iter().zip(&all))
                .map(|(own, all)| (own + share * all) / sum)
                .collect();
        }
    }
    mixes
}
