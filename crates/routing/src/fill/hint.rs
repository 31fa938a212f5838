//! A hint, and what a member says has come of it.

use arrayvec::ArrayVec;
use http::{HeaderMap, HeaderName};

use crate::MemberId;

/// Its first word on a response is an [`Outcome`].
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
    /// Nobody holds it, and nginx cannot have the owner fetch it. The member's agent passes the request on.
    Through,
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
            Self::Through => "through",
        }
    }

    /// What a response says, if anything.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let line = headers.get(HEADER)?.as_bytes();
        let word = line.split(|&byte| byte == b' ').next()?;
        let all = [
            Self::Filled,
            Self::Stored,
            Self::Fetched,
            Self::Filling,
            Self::Declined,
            Self::Through,
        ];
        all.into_iter()
            .find(|outcome| word == outcome.as_str().as_bytes())
    }
}
