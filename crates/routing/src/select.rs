//! Which member gets a request, and whether the client may have the response of one that is not the owner.
//!
//! ```text
//! scope (zone, steer) ─► redirect (trial, hot, demand) ─► inspect (versions, fetches, trial, moves)
//! ```

mod demand;
mod fetches;
mod hot;
mod inspect;
mod moves;
mod redirect;
mod scope;
mod selector;
mod steer;
mod trial;
pub(crate) mod version;
mod versions;

pub(crate) use scope::Scopes;
pub(crate) use selector::Selector;
