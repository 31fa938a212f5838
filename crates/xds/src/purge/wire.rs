//! The messages by which sidecars hand purges to the operator. The stream is a [`Hello`], and then
//! one [`Receipts`] for each [`Batch`].

use bytes::{Buf, BufMut, Bytes};
use hitlane_routing::purge::{MAX_REQUEST, PurgeRecord, Receipt};

use crate::wire::WireError;

/// The longest batch.
pub(crate) const MAX_BATCH_BYTES: usize = 1 << 20;

/// Keeps a batch's receipts small, where many members are absent.
const MAX_BATCH: usize = 256;

/// The fixed part of a purge in a batch.
const PREFIX: usize = 17;

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Hello {
    #[prost(string, tag = "1")]
    pub pool: String,
    /// Set by a follower, which has checked its own client.
    #[prost(bool, tag = "2")]
    pub is_relayed: bool,
}

/// For each purge: whether it is authorized, its age, its two lengths, its request and its marks. As a
/// repeated message, two bytes could stand for a structure of a hundred.
#[derive(Clone, PartialEq, prost::Message)]
#[prost(skip_debug)]
pub(crate) struct Batch {
    #[prost(bytes = "bytes", tag = "1")]
    purges: Bytes,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Receipts {
    /// One for each purge of the batch, as JSON. It is `null` for one that is not taken.
    #[prost(string, tag = "1")]
    json: String,
}

/// How many of these purges make the next batch. It is at least one of them.
pub fn batch_length<'a>(purges: impl Iterator<Item = &'a PurgeRecord>) -> usize {
    let mut bytes = 16;
    let fits = |purge: &&PurgeRecord| {
        bytes += PREFIX + purge.request.len() + 8 * purge.settled.len();
        bytes <= MAX_BATCH_BYTES
    };
    purges.take(MAX_BATCH).take_while(fits).count().max(1)
}

impl Batch {
    pub fn new(purges: &[PurgeRecord]) -> Self {
        let mut bytes = Vec::new();
        for purge in purges {
            bytes.put_u8(purge.is_authorized.into());
            bytes.put_u64(purge.age);
            bytes.put_u32(purge.request.len() as u32);
            bytes.put_u32(purge.settled.len() as u32);
            bytes.put_slice(&purge.request);
            purge.settled.iter().for_each(|&mark| bytes.put_u64(mark));
        }
        Self {
            purges: bytes.into(),
        }
    }

    pub fn read(mut self) -> Result<Vec<PurgeRecord>, WireError> {
        let mut purges = Vec::new();
        while self.purges.has_remaining() {
            let purge = read_one(&mut self.purges).filter(|_| purges.len() < MAX_BATCH);
            purges.push(purge.ok_or_else(|| WireError::field("purges", "malformed or too many"))?);
        }
        Ok(purges)
    }
}

fn read_one(bytes: &mut Bytes) -> Option<PurgeRecord> {
    (bytes.len() >= PREFIX).then_some(())?;
    let is_authorized = bytes.get_u8() != 0;
    let age = bytes.get_u64();
    let length = bytes.get_u32() as usize;
    let marks = bytes.get_u32() as usize;
    (length <= MAX_REQUEST && marks <= bytes.len().checked_sub(length)? / 8).then_some(())?;
    let request = bytes.split_to(length)[..].into();
    let mut settled: Vec<_> = (0..marks).map(|_| bytes.get_u64()).collect();
    settled.sort_unstable();
    Some(PurgeRecord {
        request,
        is_authorized,
        settled,
        age,
    })
}

impl Receipts {
    pub fn new(receipts: &[Option<Receipt>]) -> Self {
        Self {
            json: serde_json::to_string(receipts).unwrap_or_default(),
        }
    }

    pub fn read(&self, count: usize) -> Result<Vec<Option<Receipt>>, WireError> {
        let receipts = serde_json::from_str::<Vec<_>>(&self.json).ok();
        (receipts.filter(|receipts| receipts.len() == count))
            .ok_or_else(|| WireError::field("receipts", "not one for each purge"))
    }
}
