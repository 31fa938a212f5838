//! Learns how long caches really serve an object, since their rules often hide or replace what the headers say.
//!
//! Each guess is a TTL and a grace. A hit that comes too late for a guess counts against it, and so does a miss that
//! comes too early and that no eviction explains. An object with few requests leans on URLs like it, whose mix of
//! guesses is found by expectation-maximisation.

use std::collections::BTreeMap;

/// Tenths of a second.
pub(super) type Tick = u32;

pub(super) const TICKS_A_SECOND: Tick = 10;

const NEVER: u32 = u32::MAX;

/// In seconds. The first stands for what the headers say.
const TTLS: [u32; 38] = [
    NEVER, NEVER, 0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50, 60, 75, 90, 120, 150,
    180, 240, 300, 450, 600, 900, 1200, 1800, 2700, 3600, 7200, 14_400, 21_600, 43_200, 86_400,
];
const GRACES: [u32; 3] = [0, 10, 120];
const GUESSES: usize = TTLS.len() * GRACES.len();

const CLASSES: usize = 64;

/// The likelihood of a guess with so many more objections than the best. A purge makes one too.
const DOUBT: [f32; 10] = [1.0, 0.14, 2e-2, 3e-3, 4e-4, 5e-5, 8e-6, 1e-6, 2e-7, 2e-8];

/// nginx counts in whole seconds, and a sample's time is that of its response.
const LATE: Tick = 12;
const EARLY: Tick = 3;

/// Kinds of object times rounds, in one fit: a few milliseconds.
const WORK: usize = 30_000;

/// A wider mix counts as so many objects of a narrower one.
const PRIOR_OBJECTS: f32 = 10.0;

type Mix = [f32; GUESSES];

/// How long an object is served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Life {
    /// A hit after this refreshes it.
    pub ttl: Tick,
    /// A request after this misses.
    pub end: Tick,
}

/// What one object's hits and misses have shown.
#[derive(Debug)]
pub(super) struct Evidence {
    declared: Option<u32>,
    class: usize,
    /// Its last miss, or else when it was first seen.
    missed: Tick,
    has_missed: bool,
    /// By TTL, when it was last fetched if it has a grace.
    refreshed: [Tick; TTLS.len()],
    objections: [u8; GUESSES],
    /// The guess in use.
    guess: usize,
}

impl Evidence {
    pub(super) fn new(class: u8, declared: Option<u32>, has_missed: bool, now: Tick) -> Self {
        let magnitude = declared.map_or(0, |it| 1 + it.max(1).ilog2() as usize);
        Self {
            declared,
            class: (usize::from(class) + 7 * magnitude) % CLASSES,
            missed: now,
            has_missed,
            refreshed: [now; _],
            objections: [0; _],
            guess: 0,
        }
    }

    fn life_of(&self, guess: usize) -> Life {
        let ttl = match guess / GRACES.len() {
            0 => self.declared.unwrap_or(NEVER),
            row => TTLS[row],
        };
        let ticks = |seconds: u32| seconds.saturating_mul(TICKS_A_SECOND);
        Life {
            ttl: ticks(ttl),
            end: ticks(ttl.saturating_add(GRACES[guess % GRACES.len()])),
        }
    }

    fn age_of(&self, guess: usize, now: Tick) -> Tick {
        match guess % GRACES.len() {
            0 => now - self.missed,
            _ => now - self.refreshed[guess / GRACES.len()],
        }
    }

    pub(super) fn life(&self) -> Life {
        self.life_of(self.guess)
    }

    /// Whether the real cache could still serve it.
    pub(super) fn is_fresh(&self, now: Tick) -> bool {
        self.age_of(self.guess, now) < self.life().end
    }

    /// Takes in a response. `had_room` says that a miss was no eviction.
    pub(super) fn note(&mut self, is_hit: bool, had_room: bool, declared: Option<u32>, now: Tick) {
        // A 304 may leave the lifetime out.
        self.declared = declared.or(self.declared);
        if is_hit || (had_room && self.has_missed) {
            for guess in 0..GUESSES {
                let (age, end) = (self.age_of(guess, now), self.life_of(guess).end);
                let wrong_by = match is_hit {
                    true if end == 0 => NEVER,
                    true => age.saturating_sub(end.saturating_add(LATE)),
                    false => end.saturating_sub(age.saturating_add(EARLY)),
                };
                // The true TTL may lie between two of those above, so a near miss counts half.
                self.objections[guess] += u8::from(wrong_by > 0) + u8::from(wrong_by > end / 4);
            }
            let least = self.objections.into_iter().min().unwrap_or(0);
            self.objections = (self.objections).map(|it| (it - least).min(DOUBT.len() as u8 - 1));
        }
        for row in 0..TTLS.len() {
            if !is_hit || now - self.refreshed[row] >= self.life_of(row * GRACES.len()).ttl {
                self.refreshed[row] = now;
            }
        }
        if !is_hit {
            (self.missed, self.has_missed) = (now, true);
        }
    }
}

fn chances(mix: &Mix, objections: &[u8; GUESSES]) -> Mix {
    normalised(std::array::from_fn(|it| {
        mix[it] * DOUBT[usize::from(objections[it])]
    }))
}

fn normalised(mix: Mix) -> Mix {
    let scale = 1.0 / mix.iter().sum::<f32>().max(f32::MIN_POSITIVE);
    mix.map(|it| it * scale)
}

/// Most caches do as the headers say. Varnish adds a grace of ten seconds, and a cache that says `Expired` has none.
fn usual(says_expired: bool) -> Mix {
    normalised(std::array::from_fn(|guess| match guess {
        _ if guess == usize::from(!says_expired) => 400.0,
        0..6 => 15.0,
        _ => 1.0,
    }))
}

/// By class of URL, the share of each guess.
#[derive(Debug, Default)]
pub(super) struct Lifetimes(Vec<Mix>);

impl Lifetimes {
    pub(super) fn fit<'a>(
        &mut self,
        objects: impl Iterator<Item = &'a Evidence>,
        says_expired: bool,
    ) {
        // Few objects live long enough to tell, so it takes many rounds. Those that are alike are one.
        let mut kinds = BTreeMap::<_, f32>::new();
        for object in objects.filter(|it| it.objections != [0; _]) {
            let objections = object.objections.map(|it| it.min(4));
            *kinds.entry((object.class, objections)).or_default() += 1.0;
        }
        let usual = usual(says_expired);
        self.0.resize(CLASSES, usual);
        let with_prior = |counts: &Mix, prior: &Mix| {
            normalised(std::array::from_fn(|it| {
                counts[it] + PRIOR_OBJECTS * prior[it]
            }))
        };
        for _ in 0..(WORK / (kinds.len() + 2 * CLASSES)).max(2) {
            let mut counts = vec![[0.0; GUESSES]; CLASSES];
            for ((class, objections), objects) in &kinds {
                let chances = chances(&self.0[*class], objections);
                (counts[*class].iter_mut().zip(chances)).for_each(|(sum, it)| *sum += objects * it);
            }
            let all = std::array::from_fn(|guess| counts.iter().map(|it| it[guess]).sum());
            let all = with_prior(&all, &usual);
            self.0 = counts.iter().map(|it| with_prior(it, &all)).collect();
        }
    }

    /// Picks an object's guess. Its hash draws, so that the guess changes only with the evidence.
    pub(super) fn choose(&self, object: &mut Evidence, id: u64) {
        let Some(mix) = self.0.get(object.class) else {
            return;
        };
        let mut left = (id as u16 as f32 + 0.5) / 65_536.0;
        let chosen = chances(mix, &object.objections)
            .into_iter()
            .position(|chance| {
                left -= chance;
                left < 0.0
            });
        object.guess = chosen.unwrap_or(0);
    }
}
