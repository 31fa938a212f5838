//! A journal's parts as they are stored. This is a format, and `fixtures/` pins it.
//!
//! A part is gzip. It holds a line of JSON and then purges, each as its time (8 bytes), whether it is
//! authorized (1), its length (4) and its request. The JSON is a [`Head`], or in a segment `null`.

use std::io::{self, Read, Write};

use flate2::{Compression, read::GzDecoder, write::GzEncoder};
use hitlane_routing::purge::{Entry, Ledger};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

/// More than the ledger of the largest pool.
const MAX_UNPACKED: u64 = 16 << 20;

/// The one part that is rewritten. It also holds the newest purges.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Head {
    pub ledger: Ledger,
    /// The parts with the earlier purges, in order.
    pub segments: Vec<Segment>,
    /// The number of its own first purge.
    pub first: u64,
    /// Differs for each writer. The API server keeps an object's version if a write changes nothing.
    #[serde(default)]
    pub writer: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    pub name: String,
    /// The number after that of its last purge.
    pub end: u64,
}

pub fn pack(header: &impl Serialize, entries: &[Entry]) -> io::Result<Vec<u8>> {
    let mut bytes = serde_json::to_vec(header)?;
    bytes.push(b'\n');
    for entry in entries {
        bytes.extend(entry.at.to_be_bytes());
        bytes.push(entry.is_authorized.into());
        bytes.extend((entry.request.len() as u32).to_be_bytes());
        bytes.extend_from_slice(&entry.request);
    }
    let mut packer = GzEncoder::new(Vec::new(), Compression::fast());
    packer.write_all(&bytes)?;
    packer.finish()
}

/// `None` if it is damaged. No error says more, as it could quote a secret.
pub fn unpack<T: DeserializeOwned>(part: &[u8]) -> Option<(T, Vec<Entry>)> {
    let mut bytes = Vec::new();
    (GzDecoder::new(part)
        .take(MAX_UNPACKED)
        .read_to_end(&mut bytes))
    .ok()?;
    let (header, mut rest) = bytes.split_at(bytes.iter().position(|&byte| byte == b'\n')? + 1);
    let mut entries = Vec::new();
    while !rest.is_empty() {
        let at = u64::from_be_bytes(rest.split_off(..8)?.try_into().ok()?);
        let is_authorized = *rest.split_off_first()? != 0;
        let length = u32::from_be_bytes(rest.split_off(..4)?.try_into().ok()?);
        entries.push(Entry {
            request: rest.split_off(..length as usize)?.into(),
            is_authorized,
            at,
        });
    }
    Some((serde_json::from_slice(header).ok()?, entries))
}
