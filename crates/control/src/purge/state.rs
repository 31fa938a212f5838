//! What a keeper's tasks share.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use hitlane_routing::Settings;
use hitlane_routing::purge::{Backlog, DeliveryStatus, Holds, Journal, Receipt, Repeats};

use super::archive::{Archive, HEAD, StorageError, Stored};

/// The most bytes in all journals of this process.
const MAX_TOTAL_BYTES: usize = 256 << 20;
static TOTAL_BYTES: AtomicUsize = AtomicUsize::new(0);

/// What a journal means for a pool's table and status.
#[derive(Clone, Debug, Default)]
pub struct JournalStatus {
    /// To publish with the table. Its members that are held must be down there.
    pub state: Holds,
    /// By member.
    pub backlogs: BTreeMap<String, Backlog>,
    /// Why the journal cannot be read or written.
    pub problem: Option<String>,
}

#[derive(Default)]
pub struct Shared {
    /// `None` until it has been read.
    pub journal: Option<Journal>,
    /// With the journal, until the task that stores it takes this.
    pub archive: Option<Archive>,
    /// Set once the journal knows the pool's members.
    pub settings: Option<Arc<Settings>>,
    pub repeats: Repeats,
    pub holds: JournalStatus,
    /// The members that are held back both in the published table and in the next.
    pub announced: BTreeSet<String>,
    /// Counts the batches that have added to the journal.
    pub added: u64,
    /// The last of them that is stored, and the last that failed to be.
    pub stored: u64,
    pub unstored: u64,
    /// Whether there was no journal to read. That is a loss if the last table says that purges were owed.
    pub was_missing: bool,
    /// How often the journal has been read.
    pub readings: u64,
    /// Its part of the total.
    counted: usize,
}

impl Shared {
    pub fn open(&mut self, stored: Stored) -> Result<(), StorageError> {
        self.was_missing = !stored.parts.contains_key(HEAD);
        let (archive, journal) = Archive::open(stored)?;
        self.archive = Some(archive);
        self.journal = Some(journal);
        self.holds.problem = None;
        Ok(())
    }

    /// The bytes that this journal may grow to.
    pub fn byte_limit(&mut self) -> usize {
        let bytes = self.journal.as_ref().map_or(0, Journal::bytes);
        TOTAL_BYTES.fetch_add(bytes, Relaxed);
        let total = TOTAL_BYTES.fetch_sub(self.counted, Relaxed) - self.counted;
        self.counted = bytes;
        MAX_TOTAL_BYTES.saturating_sub(total.saturating_sub(bytes))
    }

    /// The receipt for a purge of this batch, with [`DeliveryStatus::Unsecured`] for what is not safe yet.
    pub fn receipt(&self, batch: u64, number: u64, missed: &[String]) -> Option<Receipt> {
        let mut receipt = self.journal.as_ref()?.receipt(number, missed);
        for (name, delivery) in &mut receipt {
            let is_out = *delivery != DeliveryStatus::Queued || self.announced.contains(name);
            if *delivery != DeliveryStatus::Replayed && !(is_out && self.stored >= batch) {
                *delivery = DeliveryStatus::Unsecured;
            }
        }
        Some(receipt)
    }

    /// Whether waiting can still secure a purge of this batch for this member.
    pub fn may_secure(&self, batch: u64, member: &str) -> bool {
        let backlog = self.holds.backlogs.get(member);
        (self.stored >= batch || self.unstored < batch)
            && !backlog.is_some_and(|it| it.is_last_resort)
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        TOTAL_BYTES.fetch_sub(self.counted, Relaxed);
    }
}
