//! Peer fill: a member that misses asks one that has the object, and not the origin.
//!
//! ```text
//! client ── request + Hint ─► member ── miss ─► fill listener ─► the owner, or a former owner
//!                               └─ no hint, or nobody has it ─► origin
//! ```
//!
//! The operator keeps a [`History`] in the table. From that a client's router makes a [`Hint`], and the
//! member's response names the [`Outcome`]. The listener's own decisions are in [`gate`], [`raw`] and
//! [`visitor`].

mod former_owners;
pub mod gate;
mod hint;
mod hinting;
mod history;
pub mod raw;
mod readiness;
mod report;
mod stale;
mod tally;
pub mod visitor;

pub use hint::{HEADER, Hint, MAX_FORMER_OWNERS, Outcome};
pub(crate) use hinting::{Hinting, Sequel};
pub use history::{History, Unavailable};
pub(crate) use history::{MAX_FORMER_LINES, MAX_LISTED_UNAVAILABLE};
pub(crate) use readiness::Readiness;
pub use report::{Checks, Searches};
pub(crate) use tally::Tally;
