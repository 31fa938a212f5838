//! Finds popular contents, and spreads them over several candidates.
//!
//! Each client picks among them by itself, so clients need not agree on where a request goes. Whether a
//! content is spread at all is for `demand` and `versions` to say.

use rand::{Rng, RngExt};

use crate::members::Members;
use crate::request::Part;
use crate::settings::{Hot, HotMode};
use crate::slots::Slots;
use crate::table::order::Order;
use crate::{Millis, Request, hash, millis};

/// No content is to bring a member more than a tenth of the mean load.
const PARTS_OF_A_MEMBER: f32 = 10.0;

/// A count is trusted only as far as it stands this many standard deviations above zero.
const SIGMAS: f32 = 3.0;

/// The window is two periods. One ends after this many requests for each member, which is enough
/// to see a content at the threshold, or else after half the pool's `hot.window`.
const PERIOD_REQUESTS_PER_MEMBER: u32 = 600;
const SHORTEST_PERIOD: u32 = 2_000;
const LONGEST_PERIOD: u32 = 60_000;

/// In a pool of more members than this, walking a content's candidates would take too long. One that
/// may use more than `SAMPLES` of them compares that many, drawn at random.
const SMALL_POOL: usize = 16;
const SAMPLES: usize = 3;

/// A stripe is spread only once so many have read it. A crowd of downloads is at each stripe for a
/// moment, and is spread over the pool by the others.
const READERS_OF_A_HOT_STRIPE: f32 = 64.0;

const COUNTERS: usize = 8192;
const REMEMBERED_VISITS: usize = 32_768;

/// How popular one request's content is.
#[derive(Clone, Copy, Default)]
pub(super) struct Heat {
    spread: Spread,
    /// Whether this request began a new period.
    pub(super) starts_period: bool,
    /// How much of a reader it is. The ranges of one download add up to about one.
    pub(super) readers: f32,
    /// Whether what it asks for has been asked for often, so not just by one download.
    pub(super) has_many_readers: bool,
}

/// The members that a spread request may go to.
pub(super) struct Choice<'a, F> {
    pub(super) order: Order<'a>,
    /// The member whose version counts, which is always fit.
    pub(super) home: u32,
    pub(super) members: &'a Members,
    /// An unfit member is left out, and no later candidate takes its place.
    pub(super) is_fit: F,
}

#[derive(Clone, Copy, Default)]
enum Spread {
    #[default]
    None,
    /// Over as many members as a content with this share of the requests needs.
    ByShare(f32),
    /// To the candidate of this rank.
    Rank(usize),
}

impl Heat {
    pub(super) fn spreads(self) -> bool {
        !matches!(self.spread, Spread::None)
    }

    /// Turns the content's share of this client's requests into its share of the pool's.
    pub(super) fn in_pool(mut self, in_pool: impl FnOnce(f32) -> f32) -> Self {
        if let Spread::ByShare(share) = &mut self.spread {
            *share = in_pool(*share);
        }
        self
    }

    pub(super) fn pick(
        self,
        choice: &Choice<'_, impl Fn(u32) -> bool>,
        rng: &mut impl Rng,
    ) -> Option<u32> {
        let line = choice.order.line;
        match self.spread {
            Spread::None => None,
            Spread::Rank(rank) => (line.candidates(choice.order.content))
                .filter(|&index| choice.members.is_usable(index))
                .nth(rank)
                .filter(|&index| choice.allows(index)),
            Spread::ByShare(share) => {
                let members = line.holders().len();
                let width = width(share, members).ceil() as usize;
                if width > SAMPLES && members > SMALL_POOL {
                    let mut barred = choice.order.front();
                    barred.truncate(2.max((members + 1).saturating_sub(width)));
                    let samples = [(); SAMPLES].map(|()| choice.sample(width, &barred, rng));
                    choice.least_used(samples.into_iter().flatten(), rng)
                } else {
                    let all = std::iter::once(choice.home).chain(choice.order.copy_holders());
                    choice.least_used(all.take(width), rng)
                }
            }
        }
    }
}

/// Over how many of `members` a content with this share of the requests is spread.
fn width(share: f32, members: usize) -> f32 {
    share * members as f32 * PARTS_OF_A_MEMBER
}

impl<F: Fn(u32) -> bool> Choice<'_, F> {
    fn allows(&self, index: u32) -> bool {
        index == self.home || (self.members.is_usable(index) && (self.is_fit)(index))
    }

    /// One of `width` members at random: the owner, or that of a key which is made from a rank.
    fn sample(&self, width: usize, barred: &[u32], rng: &mut impl Rng) -> Option<u32> {
        let Order { line, content, .. } = self.order;
        let may_copy = |index| !barred.contains(&index) && self.order.takes_copies(index);
        match rng.random_range(0..width) {
            0 => Some(self.home),
            rank => line.first(hash::stream(content, rank as u64), may_copy),
        }
    }

    /// The member that has had least for its weight.
    fn least_used(&self, among: impl Iterator<Item = u32>, rng: &mut impl Rng) -> Option<u32> {
        let line = self.order.line;
        // The jitter breaks ties, or quiet clients would all start with the same member.
        let load = |index: u32| {
            let sent = self.members.sent(index) as f32 + rng.random::<f32>();
            (index, sent / line.cells_of(index) as f32)
        };
        let loads = among.filter(|&index| self.allows(index)).map(load);
        let least = loads.min_by(|a, b| a.1.total_cmp(&b.1));
        least.map(|(index, _)| index)
    }
}

pub(super) enum Popularity {
    Share(Sketch),
    Window {
        length: Millis,
        visits: Slots<Visits>,
    },
    Disabled,
}

/// A content's requests since its window opened.
#[derive(Default)]
pub(super) struct Visits {
    until: Millis,
    count: usize,
}

impl Popularity {
    pub(super) fn new(settings: &Hot) -> Self {
        let length = millis(settings.window);
        match settings.mode {
            HotMode::Share => Self::Share(Sketch {
                counters: vec![[0; 2]; COUNTERS],
                totals: [0; 2],
                started: 0,
                period: length.div_ceil(2),
            }),
            HotMode::PopularityWindow => Self::Window {
                length,
                visits: Slots::new(REMEMBERED_VISITS),
            },
            HotMode::Disabled => Self::Disabled,
        }
    }

    /// Counts a request for a content that is routed among `members`.
    #[inline]
    pub(super) fn count(&mut self, request: &Request<'_>, members: usize, now: Millis) -> Heat {
        match self {
            Self::Share(sketch) => sketch.count(request, members, now),
            Self::Window { length, visits } => {
                let visits = visits.get_or_default(request.key.content);
                if now >= visits.until {
                    *visits = Visits {
                        until: now.saturating_add(*length),
                        count: 0,
                    };
                }
                let rank = visits.count % members;
                visits.count = rank + 1;
                Heat {
                    spread: if rank == 0 {
                        Spread::None
                    } else {
                        Spread::Rank(rank)
                    },
                    ..Heat::default()
                }
            }
            Self::Disabled => Heat::default(),
        }
    }
}

/// A count-min sketch over this period and the last, so that a content that cools is soon
/// forgotten altogether.
pub(super) struct Sketch {
    counters: Vec<[u16; 2]>,
    totals: [u32; 2],
    started: Millis,
    period: Millis,
}

impl Sketch {
    #[inline]
    fn count(&mut self, request: &Request<'_>, members: usize, now: Millis) -> Heat {
        let requests =
            (members as u32 * PERIOD_REQUESTS_PER_MEMBER).clamp(SHORTEST_PERIOD, LONGEST_PERIOD);
        let age = now.saturating_sub(self.started);
        let starts_period = age >= self.period || self.totals[0] >= requests;
        if starts_period {
            self.start_period(age < 2 * self.period, now);
        }
        self.totals[0] += 1;
        let count = self.raise(request.key.content);
        let share = (count - SIGMAS * count.sqrt()) / (self.totals[0] + self.totals[1]) as f32;
        // Collisions alone give a counter up to this share. It matters only in a very large pool.
        let stands_out = share > 1.0 / COUNTERS as f32;
        // As many have read a content as have read any one piece of it.
        let pieces = if request.is_range() {
            self.raise(request.key.object).min(count)
        } else {
            count
        };
        let is_passing = request.part == Part::Stripe && pieces < READERS_OF_A_HOT_STRIPE;
        let spread = if width(share, members) > 1.0 && stands_out && members > 1 && !is_passing {
            Spread::ByShare(share)
        } else {
            Spread::None
        };
        Heat {
            spread,
            starts_period,
            readers: pieces / count,
            has_many_readers: pieces > SIGMAS * SIGMAS,
        }
    }

    /// Counts a request, and gives the count for the window.
    #[inline]
    fn raise(&mut self, hash: u64) -> f32 {
        // Raising only the lower of two counters keeps collisions from adding up.
        let a = hash as usize % COUNTERS;
        let b = (hash >> 32) as usize % COUNTERS;
        let present = self.counters[a][0]
            .min(self.counters[b][0])
            .saturating_add(1);
        for index in [a, b] {
            self.counters[index][0] = self.counters[index][0].max(present);
        }
        f32::from(present) + f32::from(self.counters[a][1].min(self.counters[b][1]))
    }

    #[cold]
    fn start_period(&mut self, keep_last: bool, now: Millis) {
        self.counters
            .iter_mut()
            .for_each(|counter| *counter = [0, counter[0] * u16::from(keep_last)]);
        self.totals = [0, self.totals[0] * u32::from(keep_last)];
        self.started = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn in_the_largest_pool_only_what_is_popular_is_spread() {
        let mut popularity = Popularity::new(&Hot::default());
        let mut spreads = |content| {
            let content = hash::stream(1, content);
            let key = crate::Key {
                content,
                object: content,
                class: 0,
            };
            let request = Request::of_key(key, crate::RequestKind::Copyable);
            popularity.count(&request, 10_000, 0).spreads()
        };
        let mut rare = 0;
        let mut popular = 0;
        for number in 1..=300_000 {
            rare += u32::from(spreads(number));
            if number % 1000 == 0 {
                popular += u32::from(spreads(0));
            }
        }
        assert!(rare < 30 && popular > 270, "{rare}, {popular}");
    }
}
