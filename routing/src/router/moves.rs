//! A client's part in moving a key to its winner: proposing that, and withdrawing a winner whose copy
//! may be older than the owner's.

use super::{Route, Router};
use crate::{
    Millis, Table,
    moves::{MAX_PROPOSALS, Proposal},
};

/// Keys share these slots. A write to another key then only costs a winner.
const SLOTS: usize = 8192;

/// A key that was written within this time is taken to have been written during its trial.
const REMEMBERED_SECONDS: u32 = 60 * 60;

/// What a client knows against winners.
#[derive(Default)]
pub(super) struct Writes {
    /// Until which second a write is remembered. It takes its memory at the first.
    until: Vec<u32>,
    /// The moves in the table whose winners have to go, each with its time.
    withdrawn: Vec<(u64, Millis)>,
}

impl Writes {
    pub(super) fn note(&mut self, case: u64, now: Millis) {
        self.until.resize(SLOTS, 0);
        self.until[case as usize % SLOTS] = second(now).saturating_add(REMEMBERED_SECONDS);
    }

    fn includes(&self, case: u64, now: Millis) -> bool {
        (self.until.get(case as usize % SLOTS)).is_some_and(|&until| second(now) < until)
    }
}

fn second(now: Millis) -> u32 {
    (now / 1000).try_into().unwrap_or(u32::MAX - 1)
}

impl Router {
    /// Whether a trial has moved a request's key for every client.
    pub fn has_moved(&self, route: &Route) -> bool {
        self.table.moved(route.case).is_some()
    }

    /// Takes in the moves of the next table. A winner never saw the writes that went to the owner.
    pub(super) fn follow_moves(&mut self, next: &Table) {
        let stands = |table: &Table, case, at| table.moved(case).is_some_and(|it| it.at == at);
        (self.writes.withdrawn).retain(|&(case, at)| stands(next, case, at));
        for (case, moved) in next.moves() {
            if !stands(&self.table, *case, moved.at) {
                self.trials.restart(*case);
                if moved.winner.is_some() && self.writes.includes(*case, self.now) {
                    self.writes.withdrawn.push((*case, moved.at));
                }
            }
        }
    }

    /// Takes in that a new owner holds another version than the last one gave.
    #[cold]
    pub(super) fn withdraw_winner(&mut self, route: &Route) {
        let home = self.table.position(route.home).map(|place| place as u32);
        if let Some(moved) = self.table.moved(route.case)
            && home.is_some_and(|home| moved.winner == Some(home))
            && !self.writes.withdrawn.contains(&(route.case, moved.at))
        {
            self.writes.withdrawn.push((route.case, moved.at));
        }
    }

    /// A withdrawal is repeated until the table shows it.
    pub(super) fn take_proposals(&mut self) -> Vec<Proposal> {
        let table = &*self.table;
        let withdrawals = self.writes.withdrawn.iter().filter_map(|&(key, after)| {
            let winner = table.moved(key)?.winner?;
            Some(Proposal {
                key,
                after,
                from: table.members()[winner as usize].name.clone(),
                to: None,
            })
        });
        let name = |member| Some(table.member(member)?.name.clone());
        let rulings = self.trials.take_rulings().filter_map(|(key, ruling)| {
            Some(Proposal {
                key,
                after: table.moved(key).map_or(0, |moved| moved.at),
                from: name(ruling.from)?,
                to: ruling.to.map_or(Some(None), |to| name(to).map(Some))?,
            })
        });
        withdrawals.chain(rulings).take(MAX_PROPOSALS).collect()
    }
}
