//! What to send a member next, and what its replies mean.

use http::StatusCode;

use super::Journal;
use super::ledger::{PendingPurges, Present};
use crate::purge::{Entry, ReplayError, Reply};
use crate::settings::Purge;
use crate::{Address, Millis};

/// The most purges in one turn. Progress is stored between turns.
const BATCH: usize = 512;

/// Purges to send to a member now.
pub struct Batch {
    /// Where it listens.
    pub address: Address,
    /// They may be sent in any order.
    pub entries: Vec<Entry>,
    first: u64,
    began: Millis,
}

impl Journal {
    /// The members that can be sent purges.
    pub fn members_behind(&self) -> impl Iterator<Item = &String> {
        let owing = self
            .ledger
            .queues
            .iter()
            .filter(|(_, it)| it.owed.is_some());
        (owing.map(|(name, _)| name)).filter(|name| self.present.contains_key(*name))
    }

    /// Begins a turn, if the member owes anything. After a failure, one purge tests the way.
    pub fn next_batch(&mut self, member: &str, now: Millis) -> Option<Batch> {
        let pending = self.ledger.queues.get_mut(member)?;
        let owed = pending.owed.clone()?;
        let address = self.present.get(member)?.address.clone();
        let most = if pending.replay_error.is_some() {
            1
        } else {
            BATCH
        };
        let entries = owed.clone().take(most).map_while(|it| self.log.get(it));
        let entries: Vec<_> = entries.cloned().collect();
        pending.sent = owed.start + entries.len() as u64;
        Some(Batch {
            address,
            entries,
            first: owed.start,
            began: now,
        })
    }

    /// The members that only emptying can clear: they have lost purges, or refuse one.
    pub fn members_stuck(&self, settings: &Purge) -> impl Iterator<Item = &String> {
        let is_stuck = |it: &PendingPurges| match &it.replay_error {
            Some((ReplayError::Status(status), _))
                if Reply::of(*status, settings) == Reply::Refused =>
            {
                true
            }
            _ => it.owed.is_none(),
        };
        let stuck = (self.ledger.queues.iter()).filter(move |(_, pending)| is_stuck(pending));
        (stuck.map(|(name, _)| name)).filter(|name| self.present.contains_key(*name))
    }

    /// Notes that the cache at `address` has been emptied, while `member` was held back.
    pub fn emptied(&mut self, member: &str, address: &Address) {
        if self.address(member) == Some(address) {
            self.ledger.queues.remove(member);
            self.trim();
        }
    }

    /// Ends a turn. `replies` are for its first purges, in order. Gives how many were dropped, because
    /// no member had authorized them and this one refused them.
    pub fn end_batch(
        &mut self,
        member: &str,
        batch: &Batch,
        replies: Vec<Result<StatusCode, String>>,
        settings: &Purge,
    ) -> Result<usize, ReplayError> {
        let mut paid = 0;
        let mut dropped = 0;
        let mut replay_error = None;
        for (entry, reply) in batch.entries.iter().zip(replies) {
            replay_error = match reply.map(|status| (Reply::of(status, settings), status)) {
                Ok((Reply::Done, _)) => None,
                Ok((Reply::Refused, _)) if !entry.is_authorized => {
                    if let Some(Present { refused, .. }) = self.present.get_mut(member) {
                        let number = batch.first + paid;
                        *refused = batch.first..number + 1;
                    }
                    dropped += 1;
                    None
                }
                Ok((_, status)) => Some(ReplayError::Status(status)),
                Err(why) => Some(ReplayError::Unanswered(why)),
            };
            if replay_error.is_some() {
                break;
            }
            paid += 1;
        }
        // The address may have passed to another cache meanwhile.
        let is_same = self.address(member) == Some(&batch.address);
        if let Some(pending) = self.ledger.queues.get_mut(member) {
            (pending.sent, pending.replay_error) =
                (0, replay_error.clone().map(|it| (it, batch.began)));
            if let Some(owed) =
                (pending.owed.as_mut()).filter(|it| is_same && it.start == batch.first)
            {
                owed.start += paid;
                if owed.is_empty() {
                    self.ledger.queues.remove(member);
                }
            }
        }
        self.trim();
        replay_error.map_or(Ok(dropped), Err)
    }
}
