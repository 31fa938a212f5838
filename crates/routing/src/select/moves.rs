//! A client's part in moving a key to its winner: proposing that, and withdrawing a new owner whose copy
//! may be older than the last one's.

use super::trial::Ruling;
use crate::table::moves::{MAX_MOVES, MAX_PROPOSALS, Proposal};
use crate::{Millis, Route, Table};

/// Keys share these slots. A write to another key then only costs a winner.
const SLOTS: usize = 8192;

/// A key that was written within this time is taken to have been written during its trial.
const REMEMBERED_SECONDS: u32 = 60 * 60;

/// What a client knows against winners.
#[derive(Default)]
pub(super) struct Writes {
    /// Until which second a write is remembered. It takes its memory at the first.
    until: Vec<u32>,
    /// The owners that have to go, the latest last.
    withdrawals: Vec<Proposal>,
}

impl Writes {
    pub(super) fn note(&mut self, case: u64, now: Millis) {
        self.until.resize(SLOTS, 0);
        self.until[case as usize % SLOTS] = second(now).saturating_add(REMEMBERED_SECONDS);
    }

    fn withdraw(&mut self, table: &Table, case: u64, owner: usize) {
        self.withdrawals.retain(|it| it.key != case);
        if self.withdrawals.len() == MAX_MOVES {
            self.withdrawals.remove(0);
        }
        self.withdrawals.push(Proposal {
            key: case,
            after: moved_at(table, case),
            from: table.members()[owner].name.clone(),
            to: None,
        });
    }

    /// Takes in the moves of the next table, and names each key that has a new owner. A winner never saw
    /// the writes that went to the owner.
    pub(super) fn follow(
        &mut self,
        last: &Table,
        next: &Table,
        now: Millis,
        mut on_move: impl FnMut(u64),
    ) {
        (self.withdrawals).retain(|it| moved_at(next, it.key) == it.after);
        for &(case, ref moved) in next.moves() {
            if moved_at(last, case) != moved.at {
                on_move(case);
                if let Some(winner) = moved.winner.filter(|_| self.includes(case, now)) {
                    self.withdraw(next, case, winner as usize);
                }
            }
        }
    }

    /// Takes in that a new owner holds another version than the last one gave. It has to go if it has that
    /// from a trial, or as a copy.
    #[cold]
    pub(super) fn contradicted(&mut self, table: &Table, route: &Route, had_a_copy: bool) {
        let winner = table.moved(route.case).and_then(|moved| moved.winner);
        if let Some(home) = table.position(route.home)
            && (had_a_copy || winner == Some(home as u32))
        {
            self.withdraw(table, route.case, home);
        }
    }

    /// A withdrawal is repeated until the table shows it.
    pub(super) fn proposals(
        &self,
        table: &Table,
        rulings: impl Iterator<Item = (u64, Ruling)>,
    ) -> Vec<Proposal> {
        let withdrawals = self.withdrawals.iter().rev().cloned();
        let name = |member| Some(table.member(member)?.name.clone());
        let rulings = rulings.filter_map(|(key, ruling)| {
            Some(Proposal {
                key,
                after: moved_at(table, key),
                from: name(ruling.from)?,
                to: ruling.to.map_or(Some(None), |to| name(to).map(Some))?,
            })
        });
        withdrawals.chain(rulings).take(MAX_PROPOSALS).collect()
    }

    fn includes(&self, case: u64, now: Millis) -> bool {
        (self.until.get(case as usize % SLOTS)).is_some_and(|&until| second(now) < until)
    }
}

fn moved_at(table: &Table, case: u64) -> Millis {
    table.moved(case).map_or(0, |moved| moved.at)
}

fn second(now: Millis) -> u32 {
    (now / 1000).try_into().unwrap_or(u32::MAX - 1)
}
