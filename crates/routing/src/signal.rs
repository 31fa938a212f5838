//! Reads from an answer's headers whether the member held the body.
//!
//! Caches append to these headers, so the last value is that of the cache nearest the client.

mod forms;
mod headers;
mod judge;
mod learn;
mod read;
mod status;
mod storing;

pub(crate) use headers::has_passed_varnish;
pub use judge::Heads;
pub(crate) use judge::Reader;
pub use learn::Source;
pub(crate) use learn::Votes;
pub(crate) use read::{Staleness, said, staleness, storable};
pub use read::{outlives_client, read};
pub use status::CacheStatus;
pub(crate) use storing::is_only_setting_a_cookie;
