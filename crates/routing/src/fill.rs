//! Peer fill: a member that misses asks one that has the object, and not the origin.
//!
//! ```text
//! client ── request + Hint ─► member ── miss ─► fill listener ─► the owner, or a former owner
//!                               └─ no hint, or nobody has it ─► origin
//! ```
//!
//! The operator keeps a [`State`] in the table. From that a client's router makes a [`Hint`], and the
//! member's response names the [`Outcome`]. The listener's own decisions are in [`gate`], [`raw`] and
//! [`visitor`].

use arrayvec::ArrayVec;
use http::{HeaderMap, HeaderName};
use serde::{Deserialize, Serialize};

use crate::MemberId;

pub mod gate;
pub mod raw;
mod stale;
mod state;
pub mod visitor;

pub(crate) use stale::StaleCopies;
pub use state::State;
pub(crate) use state::{MAX_FORMER_LINES, MAX_LISTED_LACKS};

/// Carries a hint on a request, and an [`Outcome`] on its response.
pub const HEADER: HeaderName = HeaderName::from_static("hitlane-fill");

/// The most former owners in one hint. Each is one more request on a miss.
pub const MAX_FORMER_OWNERS: usize = 3;

/// Who else should hold what a request asks for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hint {
    /// Set for a member that only keeps a copy. The owner is asked first, and fetches the object if nobody
    /// holds it. A hint to an owner never has this, so members that have one table never wait for each other.
    pub owner: Option<MemberId>,
    /// Those that had the key before, the latest first. They give only what they hold.
    pub former_owners: ArrayVec<MemberId, MAX_FORMER_OWNERS>,
}

/// What a member says has come of a hint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Another member held the object.
    Filled,
    /// Another member held it, and this one has only stored it. Asked again, it delivers a hit.
    Stored,
    /// The owner fetched it from the origin.
    Fetched,
    /// It is a hit on an object that is still arriving from another member.
    Filling,
    /// Nobody gave it. Asked again with no hint, the member takes its usual way to the origin.
    Declined,
}

impl Outcome {
    /// Its word in [`HEADER`].
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Filled => "filled",
            Self::Stored => "stored",
            Self::Fetched => "fetched",
            Self::Filling => "filling",
            Self::Declined => "declined",
        }
    }

    /// What a response says, if anything.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let word = headers.get(HEADER)?;
        let all = [
            Self::Filled,
            Self::Stored,
            Self::Fetched,
            Self::Filling,
            Self::Declined,
        ];
        all.into_iter().find(|outcome| word == outcome.as_str())
    }
}

/// Why a member can neither fill nor be filled from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Unavailable {
    /// No fill listener reports on it.
    Listener,
    /// Its listener runs, and the cache does not pass checks on to that, or cannot name its keys.
    Configuration,
}

/// The part of a [`crate::Report`] that is about fill.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Report {
    /// Whether all of the client's reads could have a hint. Those of Envoy's picker cannot.
    pub gives_hints: bool,
    /// The misses at an owner that had a former owner to ask.
    pub searches: u64,
    /// Of those, the fills.
    pub finds: u64,
    /// Set if this is no client's report, but a fill listener's: the members beside it, and whether
    /// each is configured.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checks: Option<Vec<(String, bool)>>,
}
