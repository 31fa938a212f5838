//! Peer fill: a member that misses asks one that has the object, and not the origin.
//!
//! ```text
//! client ── request + Hint ─► member ── miss ─► its agent ─► the agent of the owner, or of a former owner
//!    │                          └─ no hint, or nobody has it ─► origin
//!    └── Note ─► the member's agent ── Invalidation ─► every other agent
//! ```
//!
//! The operator keeps a [`History`] in the table. From that a client's router makes a [`Hint`], and the
//! member's response names the [`Outcome`]. Clients' [`note`]s tell an agent what its cache holds. The
//! agent's own decisions are in [`gate`], [`invalidation`], [`overlap`] and [`transfer`].

mod blob;
mod former_owners;
pub mod gate;
mod head;
mod hint;
mod hinting;
mod history;
pub mod invalidation;
pub mod note;
pub mod overlap;
mod readiness;
mod report;
mod stale;
mod tally;
pub mod transfer;
mod url;

pub use blob::Blob;
pub use head::RequestHead;
pub use hint::{HEADER, Hint, MAX_FORMER_OWNERS, Outcome};
pub(crate) use hinting::{Hinting, Sequel};
pub use history::{History, Unavailable};
pub(crate) use history::{MAX_FORMER_LINES, MAX_LISTED_UNAVAILABLE};
pub(crate) use readiness::Readiness;
pub use report::{Ability, AgentReport, ConfigReport, Problem, Refusal, Searches};
pub(crate) use tally::Tally;
pub use url::Url;
