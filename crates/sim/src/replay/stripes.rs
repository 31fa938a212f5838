//! The stripes that a logged response was made of.

use hitlane_logs::Body;
use hitlane_routing::{Key, Request, RequestKind};

/// A longer response is cut off, which bounds what one line can cost.
const MAX_STRIPES: usize = 65_536;

/// Where a response begins, and the least that its object has.
pub(super) fn extent(body: Body, sent: u64) -> (u64, u64) {
    match body {
        Body::Part(Some(range)) => {
            let end = range.first.saturating_add(sent);
            (range.first, range.total.unwrap_or(0).max(end))
        }
        _ => (0, sent),
    }
}

/// Each stripe of `size` that was sent: its index, its length, and what was sent of it.
pub(super) fn sent(body: Body, sent: u64, size: u64) -> impl Iterator<Item = (u64, u64, u64)> {
    let (first, length) = extent(body, sent);
    let end = first.saturating_add(sent);
    let indexes = first / size..=end.saturating_sub(1).max(first) / size;
    indexes.take(MAX_STRIPES).map(move |index| {
        let (start, stop) = (index * size, (index * size).saturating_add(size));
        (
            index,
            stop.min(length) - start,
            stop.min(end) - start.max(first),
        )
    })
}

pub(super) fn key(whole: Key, index: u64) -> Key {
    let request = Request::of_key(whole, RequestKind::Copyable);
    request.for_stripe(index, false).key()
}
