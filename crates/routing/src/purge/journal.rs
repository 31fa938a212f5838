//! Which member owes which purges, and so who is held back.
//!
//! A member owes one run of the log, from the first purge that it missed to the last. It may have had
//! some of those between, and purging twice does no harm.

use std::{collections::BTreeMap, ops::Range};

use super::holds::member_of;
use super::log::{Entry, Log};
use super::{DeliveryStatus, PurgeRecord, Receipt, mark};
use crate::{Address, Millis, settings::Purge};

pub(super) mod backlog;
pub(super) mod ledger;
pub(super) mod replay;
pub(super) mod roster;

use ledger::{Ledger, PendingPurges, Present};

/// One pool's journal.
#[derive(Default)]
pub struct Journal {
    log: Log,
    ledger: Ledger,
    /// The members that have an address.
    present: BTreeMap<String, Present>,
}

impl Journal {
    /// Carries on from what was stored. `entries` are numbered from `first`. A member that owes one which
    /// is not among them is treated as after an overflow.
    pub fn resume(mut ledger: Ledger, first: u64, entries: Vec<Entry>) -> Self {
        let mut log = Log::starting_at(first.min(u64::MAX / 2));
        entries.into_iter().for_each(|entry| _ = log.push(entry));
        let kept = log.numbers();
        for pending in ledger.queues.values_mut() {
            (pending.owed)
                .take_if(|it| it.is_empty() || it.start < kept.start || it.end > kept.end);
        }
        let mut journal = Self {
            log,
            ledger,
            present: BTreeMap::new(),
        };
        journal.trim();
        journal
    }

    /// What must be stored beside the purges.
    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// The numbers of the purges that must be stored.
    pub fn numbers(&self) -> Range<u64> {
        self.log.numbers()
    }

    /// The purges from this number on.
    pub fn entries(&self, from: u64) -> impl Iterator<Item = &Entry> {
        (from..).map_while(|number| self.log.get(number))
    }

    /// The size of all its purges.
    pub fn bytes(&self) -> usize {
        self.log.bytes()
    }

    /// Where a member listens.
    pub fn address(&self, member: &str) -> Option<&Address> {
        Some(&self.present.get(member)?.address)
    }

    /// Where the members are that owe nothing, and so are not known to be away.
    pub fn clear_addresses(&self) -> impl Iterator<Item = &Address> {
        let clear = self
            .present
            .iter()
            .filter(|it| !self.ledger.queues.contains_key(it.0));
        clear.map(|(_, member)| &member.address)
    }

    /// Queues a purge for each member that has not had it, within `max_bytes` in all. Gives its number,
    /// and those members.
    pub fn record(
        &mut self,
        purge: &PurgeRecord,
        settings: &Purge,
        max_bytes: usize,
        now: Millis,
    ) -> (u64, Vec<String>) {
        let has_had = |mark: u64| purge.settled.binary_search(&mark).is_ok();
        let present = self.present.iter().filter(|(_, it)| !has_had(it.mark));
        // One that has just left may still have been in the sidecar's table.
        let absent = self.awaited().filter(|name| {
            let address = self
                .ledger
                .keepers
                .get(*name)
                .and_then(|it| it.address.as_ref());
            !address.is_some_and(|address| has_had(mark(member_of(name), address)))
        });
        let missed = present.map(|(name, _)| name).chain(absent);
        let missed: Vec<_> = missed.cloned().collect();
        let entry = Entry {
            request: purge.request.clone(),
            is_authorized: purge.is_authorized,
            at: now,
        };
        let number = self.place(entry, &missed, max_bytes);
        for member in &missed {
            let is_accepted = settings.accept_queued || !self.present.contains_key(member);
            let pending = self.charge(member, number, now);
            pending.is_unpromised &=
                !(is_accepted && purge.is_authorized) || pending.is_last_resort;
        }
        (number.unwrap_or(0), missed)
    }

    /// The number that a purge has in the log, if anybody can be given it.
    fn place(&mut self, entry: Entry, missed: &[String], max_bytes: usize) -> Option<u64> {
        let is_queued = |number: &u64| {
            let awaits = |pending: &PendingPurges| pending.owes(*number) && *number >= pending.sent;
            (missed.iter()).all(|name| self.ledger.queues.get(name).is_some_and(awaits))
        };
        let is_lost = |queues: &BTreeMap<String, PendingPurges>, name: &String| {
            queues
                .get(name)
                .is_some_and(|pending| pending.owed.is_none())
        };
        if let Some(number) = self.log.find(&entry).filter(is_queued) {
            return Some(number);
        }
        while !missed.iter().all(|it| is_lost(&self.ledger.queues, it)) {
            if self.log.has_room(&entry, max_bytes) {
                return Some(self.log.push(entry));
            }
            // The member that is furthest behind pays for the room.
            let owed = self
                .ledger
                .queues
                .values_mut()
                .map(|pending| &mut pending.owed);
            let oldest = (owed.filter(|it| it.is_some()))
                .min_by_key(|it| it.as_ref().map(|owed| owed.start))?;
            *oldest = None;
            self.trim();
        }
        None
    }

    /// Adds a purge to a member's pending purges. With `None`, it is one that is lost.
    fn charge(&mut self, member: &str, number: Option<u64>, now: Millis) -> &mut PendingPurges {
        let present = self.present.get(member);
        let stale_in = match present {
            Some(it) => it.has_served.then(|| it.store.clone()),
            None => self.ledger.keepers.get(member).map(|it| it.store.clone()),
        };
        let pending = self
            .ledger
            .queues
            .entry(member.into())
            .or_insert(PendingPurges {
                owed: number.map(|number| number..number),
                since: now,
                stale_in: None,
                is_last_resort: false,
                is_unpromised: true,
                is_spared: present.is_some_and(|it| it.up_since.is_some()),
                sent: 0,
                replay_error: None,
            });
        pending.stale_in = stale_in;
        let extend = |(owed, number): (Range<u64>, u64)| owed.start..owed.end.max(number + 1);
        pending.owed = pending.owed.take().zip(number).map(extend);
        pending
    }

    /// What has become of a purge that [`Self::record`] gave this number and these members for, if all
    /// of that were stored and published.
    pub fn receipt(&self, number: u64, missed: &[String]) -> Receipt {
        let delivery =
            |name: &String| match self.ledger.queues.get(name).filter(|it| it.owes(number)) {
                None if (self.present.get(name)).is_some_and(|it| it.refused.contains(&number)) => {
                    DeliveryStatus::Refused
                }
                None => DeliveryStatus::Replayed,
                Some(PendingPurges { owed: None, .. }) => DeliveryStatus::Overflowed,
                Some(_) if self.present.contains_key(name) => DeliveryStatus::Queued,
                Some(_) => DeliveryStatus::QueuedForReturn,
            };
        missed.iter().map(|it| (it.clone(), delivery(it))).collect()
    }

    /// The absent members that purges are still kept for.
    fn awaited(&self) -> impl Iterator<Item = &String> {
        let is_lost = |name| (self.ledger.queues.get(name)).is_some_and(|it| it.owed.is_none());
        let absent = (self.ledger.keepers.iter()).filter(|(_, it)| it.absent_since.is_some());
        absent.map(|(name, _)| name).filter(move |it| !is_lost(*it))
    }

    fn trim(&mut self) {
        let starts = (self.ledger.queues.values()).filter_map(|it| Some(it.owed.as_ref()?.start));
        self.log.drop_before(starts.min().unwrap_or(u64::MAX));
    }
}
