//! The size to recommend.

/// A member is worth having if it saves this share of requests from the origin.
pub const MIN_GAIN: f64 = 0.01;

/// Of some sizes in ascending order, each with its origin load, the smallest past which another member saves less than
/// `min_gain`. Members that pay only together, as when a whole loop comes to fit, count by their mean.
pub fn advise(loads: impl Iterator<Item = (u32, f64)>, min_gain: f64) -> Option<u32> {
    let cost = |it: &(u32, f64)| it.1 + min_gain * f64::from(it.0);
    Some(loads.min_by(|a, b| cost(a).total_cmp(&cost(b)))?.0)
}
