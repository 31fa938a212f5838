//! One request of a log, as the caches get it.

use hitlane_logs::Logged;
use hitlane_routing::{Key, Millis};

use crate::lru::Object;

#[derive(Clone, Copy)]
pub(super) struct Request {
    pub key: Key,
    /// Caches ignore what the pool's key does, but know nothing of groups.
    pub object: Object,
    pub bytes: u64,
    /// Since the first request.
    pub at: Millis,
    pub logged: Option<Logged>,
    /// URLs that are alike have one class.
    pub class: u8,
    /// Whether it is the last stripe of a logged request, or all of one.
    pub is_last: bool,
}
