//! Keeps a pool's journal of purges, in the operator and in `hitlane local` alike.
//!
//! ```text
//!  sidecars ─► Keeper::hand_over ─► Journal ─► replay ─► members
//!  planner ◄── Keeper::follow ◄───────┘ └────► store ─► archive ─► Storage: Secrets, or files
//! ```
//!
//! A sidecar is told "queued" only once the purge is stored and the table that holds its member back
//! has been published. So nothing that was promised depends on this process.

mod agents;
mod archive;
mod explain;
mod format;
mod keeper;
mod replay;
mod state;
mod store;
#[cfg(test)]
mod tests;

pub use archive::{HEAD, Storage, StorageError, Stored};
pub use explain::{ADMIT_ANNOTATION, explain};
pub use keeper::Keeper;

pub use state::JournalStatus;
