//! Compares secrets.

use ring::digest::{SHA256, digest};

/// Comparing digests takes no longer for a secret that is nearly right.
pub(crate) fn is_same_secret(wanted: &[u8], shown: &[u8]) -> bool {
    digest(&SHA256, wanted).as_ref() == digest(&SHA256, shown).as_ref()
}
