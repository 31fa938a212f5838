//! Purges that last: a member that misses one gets it replayed before it serves again.
//!
//! ```text
//! client ─► sidecar ─► every member in its table
//!              └─ PurgeRecord ─► operator: Journal ─► replay to those that missed it
//!                   Receipt ◄─┘            └─ Holds, in the table: who is held back
//! ```
//!
//! Every purge is handed over, since only the operator knows whether a sidecar's table has every member.

mod copies;
mod holds;
mod journal;
mod log;
mod outcome;
mod path;
mod record;
mod request;
mod selection;

pub use copies::{CopyFetch, CopyFetches, Repeats};
pub use holds::Holds;
pub use journal::Journal;
pub use journal::backlog::Backlog;
pub use journal::ledger::{Ledger, ReplayError, Store};
pub use journal::replay::Batch;
pub use journal::roster::Cache;
pub use log::{Entry, MAX_BYTES, MAX_PURGES};
pub use outcome::{PurgeResult, PurgedMember, Reply, record, status};
pub(crate) use path::has_prefix;
pub use record::{DeliveryStatus, PurgeRecord, Receipt, mark};
pub use request::{MAX_BODY, MAX_REQUEST, is_purge};
pub use selection::{Scope, Selection, TAG_HEADERS, has_any, tags_of};
