//! The memory for stripes that are read ahead.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::pool::state::Pool;

const BLOCK_BYTES: usize = 256 << 10;

/// The bytes of all leases in the process.
static LEASED: AtomicU64 = AtomicU64::new(0);

/// Blocks are used again, as new ones would cost a page fault for every 4 KiB. None is made while one
/// is spare, so the leases bound these too.
static SPARE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// The right to hold some of a stripe's bytes, be it here or in a socket's buffer.
pub(super) struct Lease {
    pool: Arc<Pool>,
    bytes: u64,
    block_bytes: usize,
}

impl Lease {
    /// `None` if the process would then have over `limit` bytes leased.
    pub(super) fn take(pool: &Arc<Pool>, bytes: u64, limit: u64) -> Option<Self> {
        let block_bytes = bytes.min(BLOCK_BYTES as u64);
        let bytes = bytes.next_multiple_of(block_bytes);
        let add = |leased: u64| Some(leased + bytes).filter(|&sum| sum <= limit);
        LEASED.fetch_update(Relaxed, Relaxed, add).ok()?;
        pool.metrics.stripes.read_ahead.inc_by(bytes as i64);
        Some(Self {
            pool: pool.clone(),
            bytes,
            block_bytes: block_bytes as usize,
        })
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        (self.pool.metrics.stripes.read_ahead).dec_by(self.bytes as i64);
        if LEASED.fetch_sub(self.bytes, Relaxed) == self.bytes {
            SPARE.lock().clear();
        }
    }
}

/// It keeps its lease until hyper has written it.
pub(super) struct Block {
    pub(super) bytes: Vec<u8>,
    lease: Lease,
}

impl Block {
    /// Takes its share out of a stripe's lease.
    pub(super) fn new(whole: &mut Lease) -> Self {
        let lease = Lease {
            pool: whole.pool.clone(),
            bytes: whole.bytes.min(whole.block_bytes as u64),
            ..*whole
        };
        whole.bytes -= lease.bytes;
        let spare = (lease.block_bytes == BLOCK_BYTES).then(|| SPARE.lock().pop());
        Self {
            bytes: (spare.flatten()).unwrap_or_else(|| Vec::with_capacity(lease.block_bytes)),
            lease,
        }
    }

    pub(super) fn room(&self) -> usize {
        self.lease.block_bytes - self.bytes.len()
    }

    pub(super) fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Block {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        if self.lease.block_bytes == BLOCK_BYTES {
            self.bytes.clear();
            SPARE.lock().push(std::mem::take(&mut self.bytes));
        }
    }
}
