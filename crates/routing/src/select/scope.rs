//! Zones: which members a content is routed among. `Popular` is the SPOCA paper's Zebra.

use std::{collections::VecDeque, time::Duration};

use fastbloom::BloomFilter;

use super::steer::Steer;
use crate::members::Members;
use crate::report::Flow;
use crate::route::{Answer, Side};
use crate::settings::{LocalityMode, Strategy};
use crate::table::line::Line;
use crate::table::order::Order;
use crate::{Key, Millis, Route, Table, hash, millis};

/// One zone's part of a table. `None` if the zone has no member in service.
fn line_of(table: &Table, zone: &str) -> Option<Line> {
    let inside = |index: u32| table.members()[index as usize].zone.as_deref() == Some(zone);
    Some(table.line().restricted_to(inside)).filter(|line| !line.holders().is_empty())
}

#[derive(Default)]
pub(crate) struct Scopes {
    /// By class of content. A class with no entry is at home in the whole pool.
    homes: Vec<Line>,
    local: Option<Line>,
    /// The client's zone, and the hash of that.
    zone: Option<String>,
    zone_hash: u64,
    /// Set under the strategies that follow load.
    steer: Option<Steer>,
    /// Set under `Popular`.
    recent: Option<RecentContents>,
}

impl Scopes {
    pub(crate) fn new(table: &Table, zone: Option<String>) -> Self {
        let mut scopes = Self {
            steer: Steer::follow(None, table),
            ..Self::default()
        };
        scopes.set_zone(table, zone);
        scopes
    }

    pub(crate) fn zone(&self) -> Option<&str> {
        self.zone.as_deref()
    }

    pub(crate) fn set_zone(&mut self, table: &Table, zone: Option<String>) {
        self.zone = zone;
        self.update(table);
    }

    pub(crate) fn set_table(&mut self, old: &Table, new: &Table) {
        self.steer = Steer::follow(self.steer.take().zip(Some(old)), new);
        self.update(new);
    }

    #[inline]
    pub(crate) fn sent(&mut self, table: &Table, route: &Route) {
        if let Some(steer) = &mut self.steer {
            steer.sent(table, route);
        }
    }

    /// Takes in an answer that the client got.
    #[inline]
    pub(crate) fn answered(
        &mut self,
        members: &Members,
        route: &Route,
        answer: Answer,
        now: Millis,
    ) {
        if (self.steer.as_mut()).is_some_and(|it| it.answered(members, route, answer, now)) {
            self.update(members.table());
        }
    }

    pub(crate) fn take_flows(&mut self) -> Vec<Flow> {
        self.steer.as_mut().map_or_else(Vec::new, Steer::take_flows)
    }

    pub(crate) fn usable_fraction(&self, table: &Table, index: usize, class: u8) -> Option<f64> {
        match self.steer.as_ref()?.fractions() {
            Some(fractions) => fractions.get(index).copied(),
            None => {
                let row = table.spec().steering.fractions(self.zone(), class)?;
                Some(row.of(&table.members().get(index)?.name))
            }
        }
    }

    fn update(&mut self, table: &Table) {
        let zone = self.zone.as_deref();
        let fractions = self.steer.as_ref().and_then(Steer::fractions);
        let locality = &table.settings().locality;
        let zebra = locality.mode == LocalityMode::Popular;
        let home = locality
            .home_zone
            .as_deref()
            .filter(|_| zebra)
            .and_then(|zone| line_of(table, zone));
        self.local = zone
            .filter(|_| locality.mode != LocalityMode::Disabled)
            .and_then(|zone| line_of(table, zone));
        self.zone_hash = hash::bytes(zone.unwrap_or_default().as_bytes(), 0);
        self.homes = if let Some(fractions) = fractions {
            let trim = |line: &Line| line.trimmed(|index| fractions[index as usize]);
            self.local = self.local.as_ref().map(trim);
            vec![trim(home.as_ref().unwrap_or(table.line()))]
        } else if let Strategy::Lyapunov(lyapunov) = &table.settings().selection.strategy {
            let trim = |class| {
                let row = table.spec().steering.fractions(zone, class);
                table.line().trimmed(|index| {
                    row.map_or(1.0, |row| row.of(&table.members()[index as usize].name))
                })
            };
            (0..=lyapunov.classes.len() as u8).map(trim).collect()
        } else {
            home.into_iter().collect()
        };
        let kept = self
            .recent
            .take()
            .filter(|recent| recent.window == locality.window);
        self.recent = zebra.then(|| kept.unwrap_or_else(|| RecentContents::new(locality.window)));
    }

    /// Picks the side for one request. Under `Popular`, writes go home.
    #[inline]
    pub(crate) fn choose(&mut self, content: u64, is_read: bool, now: Millis) -> Side {
        let local = self.local.is_some()
            && self
                .recent
                .as_mut()
                .is_none_or(|seen| is_read && seen.again(content, now));
        if local { Side::Local } else { Side::Home }
    }

    /// What trials know a content by. Each zone has an owner of its own, and so a winner of its own.
    #[inline]
    pub(crate) fn case(&self, content: u64, side: Side) -> u64 {
        match side {
            Side::Home => content,
            Side::Local => content ^ self.zone_hash,
        }
    }

    /// A key's candidates on one side.
    #[inline]
    pub(crate) fn order<'a>(&'a self, table: &'a Table, side: Side, key: Key) -> Order<'a> {
        let local = self.local.as_ref().filter(|_| side == Side::Local);
        let line = local.or(self.homes.get(usize::from(key.class)));
        Order {
            members: table.members(),
            line: line.unwrap_or(table.line()),
            content: key.content,
            moved: table.moved(self.case(key.content, side)),
        }
    }
}

const FILTERS: usize = 17;
const FILTER_BITS: usize = 1 << 18;

/// A filter is retired early when it has this many contents. The union of 16 full ones then
/// mistakes about 0.5% of new contents for popular ones.
const FILTER_CONTENTS: usize = 1200;
const HASHES: u32 = 4;

/// Which contents were seen lately, in 576 KiB: a Bloom filter for each seventeenth of the window.
struct RecentContents {
    window: Duration,
    newest: BloomFilter,
    contents: usize,
    started: Millis,
    older: VecDeque<BloomFilter>,
    /// The union of `older`, so that a lookup checks two filters and not 17.
    union: BloomFilter,
}

impl RecentContents {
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

    /// Notes a request, and says whether there was one before.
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
