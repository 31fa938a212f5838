//! Learns how long caches really serve an object, since their rules often hide or replace what the headers say.
//!
//! Each guess is a TTL and a grace. A hit that comes too late for a guess counts against it, and so does a miss that
//! comes too early and that no eviction explains. An object with few requests leans on URLs like it, whose mix of
//! guesses is found by expectation-maximisation.

/// Tenths of a second.
pub(super) type Tick = u32;

pub(super) const TICKS_A_SECOND: Tick = 10;

const NEVER: u32 = u32::MAX;

/// In seconds. The first stands for what the headers say.
const TTLS: [u32; 27] = [
    NEVER, NEVER, 0, 1, 2, 3, 5, 7, 10, 15, 20, 30, 45, 60, 90, 120, 180, 300, 450, 600, 900, 1800,
    3600, 7200, 14_400, 43_200, 86_400,
];
const GRACES: [u32; 3] = [0, 10, 120];
const GUESSES: usize = TTLS.len() * GRACES.len();

const CLASSES: usize = 64;

/// The likelihood of a guess with so many more objections than the best. A purge makes one too.
const DOUBT: [f32; 6] = [1.0, 2e-2, 4e-4, 8e-6, 2e-7, 3e-9];

const ROUNDS: usize = 4;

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
                // Caches count in whole seconds, and the TTLs above are only near the true ones.
                let slack = TICKS_A_SECOND + if guess < GRACES.len() { 0 } else { end / 6 };
                self.objections[guess] += u8::from(match is_hit {
                    true => end == 0 || age > end.saturating_add(slack),
                    false => end == NEVER || age.saturating_add(slack) < end,
                });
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

    fn chances(&self, mix: &Mix) -> Mix {
        normalised(std::array::from_fn(|guess| {
            mix[guess] * DOUBT[usize::from(self.objections[guess])]
        }))
    }
}

fn normalised(mix: Mix) -> Mix {
    let scale = 1.0 / mix.iter().sum::<f32>().max(f32::MIN_POSITIVE);
    mix.map(|it| it * scale)
}

/// Most caches do as the headers say, and Varnish has a grace of ten seconds.
fn usual() -> Mix {
    normalised(std::array::from_fn(|guess| match guess {
        0 | 1 => 100.0,
        2..6 => 20.0,
        _ => 1.0,
    }))
}

/// By class of URL, the share of each guess.
#[derive(Debug, Default)]
pub(super) struct Lifetimes(Vec<Mix>);

impl Lifetimes {
    pub(super) fn fit<'a>(&mut self, objects: impl Iterator<Item = &'a Evidence>) {
        let telling = Vec::from_iter(objects.filter(|it| it.objections != [0; _]));
        self.0.resize(CLASSES, usual());
        let with_prior = |counts: &Mix, prior: &Mix| {
            normalised(std::array::from_fn(|it| {
                counts[it] + PRIOR_OBJECTS * prior[it]
            }))
        };
        for _ in 0..ROUNDS {
            let mut counts = vec![[0.0; GUESSES]; CLASSES];
            for object in &telling {
                let chances = object.chances(&self.0[object.class]);
                (counts[object.class].iter_mut().zip(chances)).for_each(|(sum, it)| *sum += it);
            }
            let all = std::array::from_fn(|guess| counts.iter().map(|it| it[guess]).sum());
            let all = with_prior(&all, &usual());
            self.0 = counts.iter().map(|it| with_prior(it, &all)).collect();
        }
    }

    /// Picks an object's guess. Its hash draws, so that the guess changes only with the evidence.
    pub(super) fn choose(&self, object: &mut Evidence, id: u64) {
        let Some(mix) = self.0.get(object.class) else {
            return;
        };
        let mut left = (id as u16 as f32 + 0.5) / 65_536.0;
        let chosen = object.chances(mix).into_iter().position(|chance| {
            left -= chance;
            left < 0.0
        });
        object.guess = chosen.unwrap_or(0);
    }
}
