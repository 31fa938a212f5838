//! Zones: which members a content is routed among. `Popular` is the SPOCA paper's Zebra.

use std::{collections::VecDeque, time::Duration};

use fastbloom::BloomFilter;

use crate::{
    Millis, Table,
    line::Line,
    millis,
    settings::{LocalityMode, Strategy},
};

/// Where a content is served from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Side {
    /// The pool's home zone, or the whole pool.
    Home,
    /// The client's zone.
    Local,
}

/// The members of one side.
pub(super) struct Scope<'a> {
    pub(super) line: &'a Line,
    pub(super) next: Option<&'a Line>,
}

/// One zone's part of a table.
struct Zone {
    line: Line,
    next: Option<Line>,
}

impl Zone {
    /// `None` if the zone has no member in service.
    fn of(table: &Table, zone: &str) -> Option<Self> {
        let inside = |index: u32| table.members()[index as usize].zone.as_deref() == Some(zone);
        let line = table.line().restricted_to(inside);
        let next = table.next_line().map(|line| line.restricted_to(inside));
        (!line.holders().is_empty()).then_some(Self { line, next })
    }

    /// The usable part of `zone`, or of the whole pool.
    fn trimmed(zone: Option<&Self>, table: &Table, fraction: impl Fn(u32) -> f64) -> Self {
        let Scope { line, next } = Self::scope(zone, table);
        Self {
            line: line.trimmed(&fraction),
            next: next.map(|line| line.trimmed(&fraction)),
        }
    }

    #[inline]
    fn scope<'a>(zone: Option<&'a Self>, table: &'a Table) -> Scope<'a> {
        match zone {
            Some(zone) => Scope {
                line: &zone.line,
                next: zone.next.as_ref(),
            },
            None => Scope {
                line: table.line(),
                next: table.next_line(),
            },
        }
    }
}

#[derive(Default)]
pub(super) struct Scopes {
    /// By class of content. A class with no entry is at home in the whole pool.
    homes: Vec<Zone>,
    local: Option<Zone>,
    /// Set under `Popular`.
    sightings: Option<Sightings>,
}

impl Scopes {
    pub(super) fn new(table: &Table, zone: Option<&str>) -> Self {
        let mut scopes = Self::default();
        scopes.update(table, zone, None);
        scopes
    }

    /// `fractions` are the usable ones under fuzzy selection, in the order of the table's members.
    pub(super) fn update(&mut self, table: &Table, zone: Option<&str>, fractions: Option<&[f64]>) {
        let locality = &table.settings().locality;
        let zebra = locality.mode == LocalityMode::Popular;
        let home = locality
            .home_zone
            .as_deref()
            .filter(|_| zebra)
            .and_then(|zone| Zone::of(table, zone));
        self.local = zone
            .filter(|_| locality.mode != LocalityMode::Disabled)
            .and_then(|zone| Zone::of(table, zone));
        self.homes = if let Some(fractions) = fractions {
            let trim =
                |zone: Option<&Zone>| Zone::trimmed(zone, table, |index| fractions[index as usize]);
            self.local = self.local.as_ref().map(|local| trim(Some(local)));
            vec![trim(home.as_ref())]
        } else if let Strategy::Lyapunov(lyapunov) = &table.settings().selection.strategy {
            let trim = |class| {
                let row = table.spec().steering.fractions(zone, class);
                Zone::trimmed(None, table, |index| {
                    row.map_or(1.0, |row| row.of(&table.members()[index as usize].name))
                })
            };
            (0..=lyapunov.classes.len() as u8).map(trim).collect()
        } else {
            home.into_iter().collect()
        };
        let kept = self
            .sightings
            .take()
            .filter(|sightings| sightings.window == locality.window);
        self.sightings = zebra.then(|| kept.unwrap_or_else(|| Sightings::new(locality.window)));
    }

    /// Picks the side for one request. Under `Popular`, writes go home.
    #[inline]
    pub(super) fn choose(&mut self, content: u64, is_read: bool, now: Millis) -> Side {
        let local = self.local.is_some()
            && self
                .sightings
                .as_mut()
                .is_none_or(|seen| is_read && seen.again(content, now));
        if local { Side::Local } else { Side::Home }
    }

    #[inline]
    pub(super) fn get<'a>(&'a self, table: &'a Table, side: Side, class: u8) -> Scope<'a> {
        let local = self.local.as_ref().filter(|_| side == Side::Local);
        Zone::scope(local.or(self.homes.get(usize::from(class))), table)
    }
}

const FILTERS: usize = 17;
const FILTER_BITS: usize = 1 << 18;

/// A filter is retired early when it has this many contents. The union of 16 full ones then
/// mistakes about 0.5% of new contents for popular ones.
const FILTER_CONTENTS: usize = 1200;
const HASHES: u32 = 4;

/// Which contents were seen lately, in 576 KiB: a Bloom filter for each seventeenth of the window.
struct Sightings {
    window: Duration,
    newest: BloomFilter,
    contents: usize,
    started: Millis,
    older: VecDeque<BloomFilter>,
    /// The union of `older`, so that a lookup checks two filters and not 17.
    union: BloomFilter,
}

impl Sightings {
    fn new(window: Duration) -> Self {
        let filter = BloomFilter::with_num_bits(FILTER_BITS)
            .seed(&0)
            .hashes(HASHES);
        let older = std::iter::repeat_n(filter.clone(), FILTERS - 1).collect();
        Self {
            window,
            newest: filter.clone(),
            contents: 0,
            started: 0,
            older,
            union: filter,
        }
    }

    /// Notes a sighting, and says whether there was one before.
    fn again(&mut self, content: u64, now: Millis) -> bool {
        let periods =
            now.saturating_sub(self.started) / (millis(self.window) / FILTERS as u64).max(1);
        let turns = periods
            .min(FILTERS as u64)
            .max(u64::from(self.contents >= FILTER_CONTENTS));
        if turns > 0 {
            self.rotate(turns);
            self.started = now;
        }
        let in_newest = self.newest.insert_hash(content);
        self.contents += usize::from(!in_newest);
        in_newest || self.union.contains_hash(content)
    }

    fn rotate(&mut self, turns: u64) {
        for _ in 0..turns {
            self.older.rotate_left(1);
            std::mem::swap(&mut self.newest, &mut self.older[FILTERS - 2]);
            self.newest.clear();
        }
        self.contents = 0;
        self.union.clear();
        self.older
            .iter()
            .for_each(|filter| self.union.union(filter));
    }
}
