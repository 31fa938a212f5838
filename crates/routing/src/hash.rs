//! The hash functions behind every key's owner. They are a format: clients of different releases
//! run side by side and must agree, so tests pin their results.

/// Hashes `bytes`, continuing from `seed`.
pub(crate) fn bytes(bytes: &[u8], seed: u64) -> u64 {
    xxhash_rust::xxh3::xxh3_64_with_seed(bytes, seed)
}

/// Value number `index` of the SplitMix64 stream that starts at `seed`.
#[inline]
pub(crate) fn stream(seed: u64, index: u64) -> u64 {
    let mut x = seed.wrapping_add(index.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}
