//! The routing table: all that a client needs to route for one pool, immutable and checked.

use std::collections::HashMap;

use crate::address::is_dns_name;
use crate::fill::MAX_FORMER_LINES;
use crate::key::KeyRule;
use crate::settings::SettingsError;
use crate::{Phase, Settings, hash};

pub mod intervals;
pub mod line;
mod member;
pub mod moves;
pub(crate) mod order;
mod records;
mod spec;
pub mod steering;

use line::{Line, Overlap};
pub use member::{MAX_MEMBERS, Member, MemberId};
use order::Moved;
pub use records::{Annex, Records};
pub use spec::TableSpec;

/// The most intervals in one table.
pub const MAX_INTERVALS: usize = 200_000;

/// Why a table cannot be used.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum TableError {
    /// A setting is out of bounds.
    #[error(transparent)]
    Settings(#[from] SettingsError),
    /// The table is past its bounds.
    #[error("the table has more than {MAX_MEMBERS} members or {MAX_INTERVALS} intervals")]
    TooLarge,
    /// A member's name is not a DNS name.
    #[error("{0:?} is not a valid member name")]
    BadName(String),
    /// Two members have one name.
    #[error("member {0} is listed twice")]
    Duplicate(String),
    /// Two members claim one cell.
    #[error("the intervals of members {0} and {1} overlap")]
    Overlap(String, String),
}

/// A checked table, indexed for lookups.
#[derive(Debug)]
pub struct Table {
    spec: TableSpec,
    tags: Vec<u64>,
    by_tag: HashMap<u64, u32>,
    line: Line,
    moves: Vec<(u64, Moved)>,
    former_lines: Vec<Line>,
    key_rule: KeyRule,
}

impl Table {
    /// Checks and indexes `spec`.
    pub fn new(spec: TableSpec) -> Result<Self, TableError> {
        spec.settings.validate()?;
        let members = &spec.members;
        let ranges = members.iter().map(|member| member.intervals.ranges().len());
        if members.len() > MAX_MEMBERS || ranges.sum::<usize>() > MAX_INTERVALS {
            return Err(TableError::TooLarge);
        }
        let tags: Vec<_> = members
            .iter()
            .map(|member| hash::bytes(member.name.as_bytes(), 0))
            .collect();
        let mut by_tag = HashMap::with_capacity(members.len());
        for (index, (member, &tag)) in (0..).zip(members.iter().zip(&tags)) {
            if !is_dns_name(&member.name) {
                return Err(TableError::BadName(member.name.chars().take(300).collect()));
            }
            if by_tag.insert(tag, index).is_some() {
                return Err(TableError::Duplicate(member.name.clone()));
            }
        }
        let holdings = (0..).zip(members.iter().zip(&tags));
        let holdings = holdings.map(|(index, (member, &tag))| (index, tag, &member.intervals));
        let line = Line::new(holdings).map_err(|Overlap(a, b)| {
            let name = |index: u32| members[index as usize].name.clone();
            TableError::Overlap(name(a), name(b))
        })?;
        let place = |name: &String| by_tag.get(&hash::bytes(name.as_bytes(), 0)).copied();
        let moves = (spec.records.moves.iter()).map(|(key, moved)| (key, Moved::new(moved, place)));
        let moves = moves.collect();
        let former_lines = former_lines(&spec, &tags);
        let key_rule = KeyRule::new(&spec.settings.key)?
            .with_classes(spec.settings.selection.strategy.classes());
        Ok(Self {
            spec,
            tags,
            by_tag,
            line,
            moves,
            former_lines,
            key_rule,
        })
    }

    /// What the table was built from.
    pub fn spec(&self) -> &TableSpec {
        &self.spec
    }

    /// The pool's settings.
    pub fn settings(&self) -> &Settings {
        &self.spec.settings
    }

    /// The members. A [`Line`] names them by their position here.
    pub fn members(&self) -> &[Member] {
        &self.spec.members
    }

    /// The id of the member at `index`, which must be a position in [`Self::members`].
    pub fn id(&self, index: u32) -> MemberId {
        MemberId {
            index,
            tag: self.tags[index as usize],
        }
    }

    /// The position of a member, whichever table of this pool its id came from.
    pub fn position(&self, id: MemberId) -> Option<usize> {
        let same_place = self.tags.get(id.index as usize) == Some(&id.tag);
        let index = if same_place {
            id.index
        } else {
            *self.by_tag.get(&id.tag)?
        };
        Some(index as usize)
    }

    /// A member by its id, if it is still in the pool.
    pub fn member(&self, id: MemberId) -> Option<&Member> {
        self.position(id).map(|index| &self.spec.members[index])
    }

    /// Who answers for which cells.
    pub fn line(&self) -> &Line {
        &self.line
    }

    /// Where trials have put a key, if they have moved it. See [`crate::moves::Proposal::key`].
    #[inline]
    pub(crate) fn moved(&self, key: u64) -> Option<&Moved> {
        let place = self.moves.binary_search_by_key(&key, |(key, _)| *key);
        place.ok().map(|place| &self.moves[place].1)
    }

    /// Every such key.
    pub(crate) fn moves(&self) -> &[(u64, Moved)] {
        &self.moves
    }

    /// Who did before each recent change, the latest first, if the pool has fill.
    pub fn former_lines(&self) -> &[Line] {
        &self.former_lines
    }

    /// Whether the member at `index` is up, and not known to lack what fill needs.
    pub fn may_fill(&self, index: u32) -> bool {
        let member = &self.spec.members[index as usize];
        member.phase != Phase::Down
            && !self
                .spec
                .records
                .fill
                .unavailable
                .contains_key(&member.name)
    }

    /// The id of the member of this name.
    pub fn find(&self, name: &str) -> Option<MemberId> {
        let index = self.by_tag.get(&hash::bytes(name.as_bytes(), 0))?;
        Some(self.id(*index))
    }

    /// How to make a request's key.
    pub fn key_rule(&self) -> &KeyRule {
        &self.key_rule
    }

    /// The first candidate of `content`, on which every client agrees.
    pub fn owner(&self, content: u64) -> Option<&Member> {
        self.line
            .owner(content)
            .map(|index| &self.spec.members[index as usize])
    }

    /// Every serving member, in the order that `content` meets them.
    pub fn candidates(&self, content: u64) -> impl Iterator<Item = &Member> {
        self.line
            .candidates(content)
            .map(|index| &self.spec.members[index as usize])
    }
}

/// A former line that cannot be built costs only hints, so it is no reason to refuse a table.
fn former_lines(spec: &TableSpec, tags: &[u64]) -> Vec<Line> {
    let stored = spec.records.fill.former_lines.iter();
    let lines = stored.take(MAX_FORMER_LINES).filter_map(|former| {
        let members = (0..).zip(spec.members.iter().zip(tags));
        let up = members.filter(|(_, (member, _))| member.phase != Phase::Down);
        let holdings = up.map(|(index, (member, &tag))| {
            (
                index,
                tag,
                former.get(&member.name).unwrap_or(&member.intervals),
            )
        });
        Line::new(holdings).ok()
    });
    lines.collect()
}
