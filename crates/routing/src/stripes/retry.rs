//! What is done about a stripe that cannot be used.

use crate::{CacheStatus, MemberId};

/// The most requests in a row for one stripe that bring the client nothing.
const MAX_TRIES: usize = 4;

/// What is wrong with a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// Its body broke off, or stalled.
    Broken,
    /// It is of another version than the download.
    OtherVersion,
    /// It is an error, or not the bytes that were asked for.
    Unusable,
}

impl Trouble {
    /// Their words in labels, in the variants' order.
    pub const NAMES: [&str; 3] = ["broken", "other_version", "unusable"];
}

/// Where a stripe is asked for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Next {
    /// Wherever it is routed.
    #[default]
    Routed,
    /// At the same member, which is to fetch it again.
    Refresh(MemberId),
    /// At the first candidate that is none of these, if there is one.
    Besides(Vec<MemberId>),
}

/// One stripe's requests so far.
#[derive(Debug, Default)]
pub struct Retries {
    /// Where the next goes.
    pub next: Next,
    failed: Vec<MemberId>,
    tries: usize,
    /// Whether the origin has been seen to have another version than the download.
    is_superseded: bool,
}

impl Retries {
    /// Notes that the client has got bytes. A slow client can outlast any number of connections.
    pub fn progressed(&mut self) {
        self.tries = 0;
    }

    /// Takes in the trouble with a response of `member`'s. Says whether to ask again.
    pub fn note(
        &mut self,
        trouble: Trouble,
        member: Option<MemberId>,
        cache_status: CacheStatus,
    ) -> bool {
        // An error is most likely the origin's, so one other member is enough to ask.
        self.tries += if trouble == Trouble::Unusable { 2 } else { 1 };
        let is_stored = cache_status.is_stored() || cache_status == CacheStatus::Unknown;
        let is_refresh = matches!(self.next, Next::Refresh(_));
        self.is_superseded = trouble == Trouble::OtherVersion
            && (!is_stored || (cache_status == CacheStatus::Unknown && self.tries >= MAX_TRIES));
        self.next = match member {
            Some(member) if trouble == Trouble::OtherVersion && !is_refresh => {
                Next::Refresh(member)
            }
            // A cache that does not heed the refresh keeps its copy. The next candidate has none.
            _ => {
                if self.failed.len() == MAX_TRIES {
                    self.failed.remove(0);
                }
                self.failed.extend(member);
                Next::Besides(self.failed.clone())
            }
        };
        !self.is_superseded && self.tries < MAX_TRIES
    }

    /// Whether it is the download that is out of date, and not this stripe.
    pub fn is_superseded(&self) -> bool {
        self.is_superseded
    }
}
