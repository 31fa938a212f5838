//! The order in which members would own one key, and which of them may hold copies of it.
//!
//! A copy misses the writes that its owner gets, and nothing can take it back from an unmodified cache.
//! So copies stay off the *stand-ins*: the members that take the key over when its owner fails or leaves.
//! They also stay off a member that is warming, as any step of its handoff may make it the owner.

use arrayvec::ArrayVec;

use super::line::Line;
use super::moves::{MAX_FORMER_OWNERS, Move};
use crate::{Member, Millis, Phase};

/// The stand-ins of a key in a pool with members to spare. In any pool it has one.
const MAX_STAND_INS: usize = 7;

/// A [`Move`], by positions in the table.
#[derive(Debug)]
pub(crate) struct Moved {
    pub(crate) winner: Option<u32>,
    former_owners: ArrayVec<u32, MAX_FORMER_OWNERS>,
    pub(crate) at: Millis,
}

impl Moved {
    pub(crate) fn new(moved: &Move, place: impl Fn(&String) -> Option<u32>) -> Self {
        let former_owners = moved.former_owners.iter().filter_map(&place);
        Self {
            winner: moved.winner.as_ref().and_then(&place),
            former_owners: former_owners.take(MAX_FORMER_OWNERS).collect(),
            at: moved.at,
        }
    }
}

/// One content's candidates on a line.
#[derive(Clone, Copy)]
pub(crate) struct Order<'a> {
    pub(crate) members: &'a [Member],
    pub(crate) line: &'a Line,
    pub(crate) content: u64,
    pub(crate) moved: Option<&'a Moved>,
}

impl Order<'_> {
    /// The first member that `usable` accepts.
    #[inline]
    pub(crate) fn first(self, usable: impl Fn(u32) -> bool) -> Option<u32> {
        let if_moved = self
            .moved
            .and_then(|_| self.ranked().find(|&it| usable(it)));
        if_moved.or_else(|| self.line.first(self.content, usable))
    }

    /// The member that has won the content, if that is in service.
    pub(crate) fn winner(self) -> Option<u32> {
        (self.moved?.winner).filter(|&winner| self.line.cells_of(winner) > 0)
    }

    /// Whether a member that is no stand-in may hold copies.
    pub(crate) fn takes_copies(self, member: u32) -> bool {
        self.members[member as usize].phase != Phase::Warming && !self.is_former_owner(member)
    }

    fn is_former_owner(self, member: u32) -> bool {
        (self.moved).is_some_and(|moved| moved.former_owners.contains(&member))
    }

    /// The owner, and then the other candidates but for former owners.
    pub(crate) fn ranked(self) -> impl Iterator<Item = u32> {
        let winner = self.winner();
        let others = (self.line.candidates(self.content))
            .filter(move |&member| Some(member) != winner && !self.is_former_owner(member));
        winner.into_iter().chain(others)
    }

    /// The owner and its stand-ins.
    pub(crate) fn front(self) -> ArrayVec<u32, { 1 + MAX_STAND_INS }> {
        self.ranked().take(1 + MAX_STAND_INS).collect()
    }

    /// The members that may hold copies. Those that would be the last to stand in come first.
    pub(crate) fn copy_holders(self) -> impl Iterator<Item = u32> {
        let mut rest = self.ranked();
        let front: ArrayVec<u32, { 1 + MAX_STAND_INS }> =
            rest.by_ref().take(1 + MAX_STAND_INS).collect();
        (rest.chain(front.into_iter().skip(2).rev())).filter(move |&it| self.takes_copies(it))
    }
}
