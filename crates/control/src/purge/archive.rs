//! Stores a journal so that a write costs the same however long it is: full segments never change.

use std::{collections::BTreeMap, io, ops::Range};

use hitlane_routing::purge::{Entry, Journal, Ledger};

use super::format::{Head, Segment, pack, unpack};

/// The name of the part that lists the others.
pub const HEAD: &str = "head";

/// With one purge more, that is well within a Secret's 1 MiB even if it does not compress.
const SEGMENT_BYTES: usize = 128 << 10;

/// Where one pool's journal lasts. Readers of the pool must not see it. A pool that has had no purge is
/// stored too, so that a member which leaves while nobody plans the pool is still known.
pub trait Storage: Send + Sync {
    /// Every part.
    fn load(&self) -> impl Future<Output = Result<Stored, StorageError>> + Send;

    /// Writes a part, in place of the one of that `version`, or with `None` a new one. Gives its version.
    fn write(
        &self,
        name: &str,
        bytes: Vec<u8>,
        version: Option<&str>,
    ) -> impl Future<Output = Result<String, StorageError>> + Send;

    /// Removes a part, if it is there.
    fn remove(&self, name: &str) -> impl Future<Output = Result<(), StorageError>> + Send;
}

/// What a [`Storage`] holds.
#[derive(Clone, Default)]
pub struct Stored {
    /// By name.
    pub parts: BTreeMap<String, Vec<u8>>,
    /// That of the [`HEAD`].
    pub version: Option<String>,
}

/// Why a journal cannot be read or written.
#[derive(Debug, thiserror::Error)]
pub enum StorageError {
    /// Another has written it meanwhile.
    #[error("the journal was changed by another writer")]
    Conflict,
    /// With the cause.
    #[error("{0}")]
    Failed(String),
    /// Its head cannot be read.
    #[error("it is damaged: delete it, and then empty and admit the members that are held back")]
    Damaged,
}

impl From<io::Error> for StorageError {
    fn from(error: io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

/// What is in storage.
#[derive(Default)]
pub struct Archive {
    segments: Vec<Segment>,
    version: Option<String>,
    /// `None` if the head must be written, whatever it has.
    written: Option<(Ledger, Range<u64>)>,
    garbage: Vec<String>,
    writer: u32,
}

/// What a journal has that an [`Archive`] lacks.
pub struct Snapshot {
    ledger: Ledger,
    numbers: Range<u64>,
    /// The purges that are in no segment.
    tail: Vec<Entry>,
}

impl Archive {
    /// Reads a journal. A segment that is missing or damaged takes those before it along.
    pub fn open(mut stored: Stored) -> Result<(Self, Journal), StorageError> {
        let head = stored.parts.remove(HEAD);
        let (mut head, mut entries): (Head, _) = match &head {
            Some(head) => unpack(head).ok_or(StorageError::Damaged)?,
            None => Default::default(),
        };
        let mut first = head.first;
        let mut segments = Vec::new();
        let mut earlier = Vec::new();
        while let Some(segment) = head.segments.pop_if(|it| it.end == first)
            && let Some(((), older)) = stored.parts.get(&segment.name).and_then(|it| unpack(it))
        {
            stored.parts.remove(&segment.name);
            first = first.saturating_sub(older.len() as u64);
            earlier.push(older);
            segments.insert(0, segment);
        }
        entries.splice(..0, earlier.into_iter().rev().flatten());
        let archive = Self {
            // A first write makes any that an earlier leader still tries a conflict.
            written: stored.version.is_none().then(Default::default),
            version: stored.version,
            writer: rand::random(),
            garbage: stored.parts.into_keys().collect(),
            segments,
        };
        Ok((archive, Journal::resume(head.ledger, first, entries)))
    }

    /// `None` if nothing has changed.
    pub fn snapshot(&self, journal: &Journal) -> Option<Snapshot> {
        let ledger = journal.ledger();
        let numbers = journal.numbers();
        let is_written =
            (self.written.as_ref()).is_some_and(|it| (&it.0, &it.1) == (ledger, &numbers));
        let sealed = self.segments.last().map_or(0, |last| last.end);
        (!is_written).then(|| Snapshot {
            ledger: ledger.clone(),
            tail: journal
                .entries(sealed.max(numbers.start))
                .cloned()
                .collect(),
            numbers,
        })
    }

    pub async fn save(
        &mut self,
        new: Snapshot,
        storage: &impl Storage,
    ) -> Result<(), StorageError> {
        let spent = self
            .segments
            .extract_if(.., |it| it.end <= new.numbers.start);
        self.garbage.extend(spent.map(|segment| segment.name));
        let mut tail = &new.tail[..];
        while let Some(count) = segment_length(tail) {
            let (full, rest) = tail.split_at(count);
            // No other writer takes the same name.
            let name = format!("{:016x}", rand::random::<u64>());
            storage.write(&name, pack(&(), full)?, None).await?;
            let end = new.numbers.end - rest.len() as u64;
            self.segments.push(Segment { name, end });
            tail = rest;
        }
        let head = Head {
            ledger: new.ledger,
            writer: self.writer,
            segments: self.segments.clone(),
            first: new.numbers.end - tail.len() as u64,
        };
        let written = storage.write(HEAD, pack(&head, tail)?, self.version.as_deref());
        self.version = Some(written.await?);
        self.written = Some((head.ledger, new.numbers));
        Ok(())
    }

    /// Removes one part that the stored head does not list. Says whether to go on.
    pub async fn tidy(&mut self, storage: &impl Storage) -> bool {
        let Some(name) = self.garbage.last() else {
            return false;
        };
        storage.remove(name).await.is_ok() && self.garbage.pop().is_some()
    }
}

/// How many of `entries` fill a segment, if they do.
fn segment_length(entries: &[Entry]) -> Option<usize> {
    let mut bytes = 0;
    let last = entries.iter().position(|entry| {
        bytes += entry.request.len();
        bytes >= SEGMENT_BYTES
    });
    last.map(|last| last + 1)
}
